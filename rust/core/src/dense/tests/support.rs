//! Random matrices and the reference product.

use ndarray::{Array2, ArrayView2, ShapeBuilder};

use crate::dense::Float;

pub(super) const EPSILON: f64 = f64::NEG_INFINITY;
pub(super) const TOP: f64 = f64::INFINITY;

/// Returns integers from `max_value` − 19 to `max_value`, with the specified percentages of ε and
/// ⊤.
pub(super) fn make_random_matrix<T: Float>(
    shape: (usize, usize),
    seed: u64,
    max_value: f64,
    epsilon_percent: u64,
    top_percent: u64,
) -> Array2<T> {
    let mut state = seed;
    let mut draw = |bound| {
        state = state
            .wrapping_mul(6364136223846793005)
            .wrapping_add(1442695040888963407);
        (state >> 33) % bound
    };
    Array2::from_shape_simple_fn(shape.set_f(seed % 2 == 1), || match draw(100) {
        percentile if percentile < epsilon_percent => T::neg_infinity(),
        percentile if percentile < epsilon_percent + top_percent => T::infinity(),
        _ => T::from_f64(max_value - draw(20) as f64),
    })
}

pub(super) fn compute_reference_product<T: Float>(a: ArrayView2<T>, b: ArrayView2<T>) -> Array2<T> {
    Array2::from_shape_fn((a.nrows(), b.ncols()), |(i, j)| {
        let terms = (0..a.ncols()).map(|k| a[(i, k)] + b[(k, j)]);
        terms
            .filter(|sum| !sum.is_nan())
            .fold(T::neg_infinity(), T::max)
    })
}
