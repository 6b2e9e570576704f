//! Dense matrices of `f64` or `f32`, as `ndarray` views with arbitrary strides.
//!
//! ε ⊗ ⊤ = ε. A NaN in the input is an [`Error::Invalid`](crate::Error::Invalid), as is a negative
//! entry in max-times. Results contain no NaN, and products, powers and stars no −0. They are
//! row-major, and independent of the kernel and the number of threads.
//!
//! Products, powers and stars support every [`Semiring`]; the rest require max-plus or min-plus.

mod argmax;
mod blocks;
mod divergence;
mod float;
mod floyd_warshall;
mod kernel;
mod narrow;
mod operand;
mod packed;
mod product;
mod residual;
mod rounding;
mod selection;
mod self_test;
mod semiring;
mod stack;
mod star;
#[cfg(test)]
mod tests;

pub use float::Float;
pub(crate) use float::select_max;
pub use floyd_warshall::{MAX_BLOCK_PIVOTS, MAX_UNBLOCKED_ORDER, PathMatrix, close_block};
pub use kernel::{Kernel, KernelFloat, LaneWidth, MAX_EXACT_MAGNITUDE};
pub use product::{PowerStep, iter_power_steps, matmul, power};
pub use residual::{ldiv, rdiv};
pub(crate) use rounding::ResidualRounder;
pub use selection::{force_kernel, get_current_kernel, iter_available_kernels, run_vectorized};
pub use semiring::{Semiring, make_entry_error};
pub use stack::{matmul_stacks, power_stack, star_stack};
pub use star::{find_longest_path, plus, solve, star, star_with};
