//! The operation ⊗ on vectors, over which the tile and the loops are generic. ⊕ is always max.
//!
//! # Safety
//!
//! Each unsafe function requires a CPU with the features of `V`.

use num_traits::Zero;

use super::vector::{FloatVector, Vector};
use crate::dense::float::Float;
use crate::dense::semiring::Semiring;

/// The ⊗ of one semiring, for vectors of type `V`.
pub(super) trait Otimes<V: Vector> {
    const SEMIRING: Semiring;

    /// Returns a word that is at most every term, which for floats is ε.
    #[inline(always)]
    fn get_epsilon() -> V::Word {
        V::MIN
    }

    /// Returns (`left` · `sign`) ⊗ `right`. `sign` is 1, or in max-plus also −1. ε ⊗ ⊤ may be NaN.
    unsafe fn apply(left: V, right: V, sign: V) -> V;

    /// Returns the value of [`apply`](Self::apply), possibly from other execution units. A tile
    /// alternates between the two.
    #[inline(always)]
    unsafe fn apply_alternate(left: V, right: V, sign: V) -> V {
        // SAFETY: the caller guarantees the CPU features.
        unsafe { Self::apply(left, right, sign) }
    }

    /// Replaces −0 by 0 in `terms`, if ⊗ can return −0 for a `right` that is not −0.
    #[inline(always)]
    unsafe fn normalize_zeros(terms: V) -> V {
        terms
    }
}

/// The ⊗ of max-plus.
pub(super) struct Plus;
/// The ⊗ of max-times.
pub(super) struct Times;
/// The ⊗ of max-min.
pub(super) struct Min;

impl<V: Vector> Otimes<V> for Plus {
    const SEMIRING: Semiring = Semiring::MaxPlus;

    #[inline(always)]
    unsafe fn apply(left: V, right: V, sign: V) -> V {
        // SAFETY: the caller guarantees the CPU features.
        unsafe { left.add_signed(right, sign) }
    }
}

impl<T: Float, V: FloatVector<Word = T>> Otimes<V> for Times {
    const SEMIRING: Semiring = Semiring::MaxTimes;

    #[inline(always)]
    fn get_epsilon() -> T {
        T::zero()
    }

    #[inline(always)]
    unsafe fn apply(left: V, right: V, _: V) -> V {
        // SAFETY: the caller guarantees the CPU features.
        unsafe { left.multiply(right) }
    }

    #[inline(always)]
    unsafe fn normalize_zeros(terms: V) -> V {
        // SAFETY: the caller guarantees the CPU features.
        unsafe { add_zero(terms) }
    }
}

impl<T: Float, V: FloatVector<Word = T>> Otimes<V> for Min {
    const SEMIRING: Semiring = Semiring::MaxMin;

    #[inline(always)]
    unsafe fn apply(left: V, right: V, _: V) -> V {
        // SAFETY: the caller guarantees the CPU features.
        unsafe { left.min(right) }
    }

    #[inline(always)]
    unsafe fn apply_alternate(left: V, right: V, sign: V) -> V {
        // SAFETY: the caller guarantees the CPU features.
        unsafe { left.min_alternate(right, sign) }
    }

    #[inline(always)]
    unsafe fn normalize_zeros(terms: V) -> V {
        // SAFETY: the caller guarantees the CPU features.
        unsafe { add_zero(terms) }
    }
}

/// Returns `values` + 0, which differs from `values` only for −0.
#[inline(always)]
unsafe fn add_zero<T: Float, V: FloatVector<Word = T>>(values: V) -> V {
    // SAFETY: the caller guarantees the CPU features.
    unsafe { values.add_signed(V::splat(T::zero()), V::splat(T::one())) }
}

/// Returns a mask of the lanes of `entries` that are valid: not NaN, and in max-times not negative.
#[inline(always)]
pub(super) unsafe fn find_valid_lanes<V: FloatVector<Word: Float>, O: Otimes<V>>(
    entries: V,
) -> u32 {
    // SAFETY: the caller guarantees the CPU features.
    unsafe {
        match O::SEMIRING {
            Semiring::MaxTimes => entries.max(V::splat(Zero::zero())).compare_equal(entries),
            _ => entries.compare_equal(entries),
        }
    }
}
