//! Parsing and printing of series.

mod parse;
mod print;

pub use print::Notation;
