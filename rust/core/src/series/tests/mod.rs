//! Property tests. The reference is a dater evaluated by its definition on the unsorted terms.

mod matrices;
mod scalars;
mod support;
