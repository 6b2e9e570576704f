//! Sparse matrices in compressed sparse row format. An absent entry is ε, and a stored 0 is 0.
//!
//! All operations are max-plus; for min-plus, callers negate the entries. No entry is NaN.

mod acyclic;
mod assemble;
mod assignment;
mod build;
mod closure;
mod matrix;
mod mixed;
mod product;
pub mod system;
#[cfg(test)]
mod tests;

pub use assignment::solve_assignment;
pub use build::{from_dense, from_triplets, oplus, transpose};
pub use closure::{count_components, find_longest_path, solve, solve_dense, star};
pub(crate) use matrix::EntryCounter;
pub use matrix::{Csr, CsrView};
pub use mixed::{multiply_dense_sparse, multiply_sparse_dense, round_residuals};
pub use product::matmul;
