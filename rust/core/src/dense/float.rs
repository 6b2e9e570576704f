//! The scalar operations on `f64` and `f32`.

use std::fmt::Debug;

/// `f64` or `f32`.
pub trait Float: num_traits::Float + Into<f64> + Debug + Send + Sync + 'static {
    /// Rounds `value` to the nearest number of this type.
    fn from_f64(value: f64) -> Self;

    /// Returns the next larger number of this type if `is_upward`, and otherwise the next smaller.
    fn next_float(self, is_upward: bool) -> Self;
}

impl Float for f64 {
    #[inline(always)]
    fn from_f64(value: f64) -> Self {
        value
    }

    fn next_float(self, is_upward: bool) -> Self {
        if is_upward {
            self.next_up()
        } else {
            self.next_down()
        }
    }
}

impl Float for f32 {
    #[inline(always)]
    fn from_f64(value: f64) -> Self {
        value as Self
    }

    fn next_float(self, is_upward: bool) -> Self {
        if is_upward {
            self.next_up()
        } else {
            self.next_down()
        }
    }
}

/// Returns `current` ⊕ `candidate`. A NaN `candidate`, which is ε ⊗ ⊤, is ignored.
#[inline(always)]
pub(crate) fn select_max<T: Float>(candidate: T, current: T) -> T {
    if candidate > current {
        candidate
    } else {
        current
    }
}
