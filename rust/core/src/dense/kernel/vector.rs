//! The SIMD interface that each kernel implements.

use crate::dense::float::Float;

/// A register of `LANES` words.
///
/// # Safety
///
/// Every method requires a CPU with the type's features. Pointers must be valid for `LANES` words.
pub(super) trait Vector: Copy + 'static {
    /// A float, or an `i32` that holds one or two integers.
    type Word: Copy;
    const LANES: usize;
    /// A word that is at most every sum.
    const MIN: Self::Word;
    /// Whether it also implements [`FloatVector`].
    const IS_FLOAT: bool;

    unsafe fn splat(value: Self::Word) -> Self;
    unsafe fn load(source: *const Self::Word) -> Self;
    unsafe fn store(self, target: *mut Self::Word);
    /// Returns `self · sign + other`, where `sign` is 1 or −1. Integer vectors ignore `sign`.
    unsafe fn add_signed(self, other: Self, sign: Self) -> Self;
    /// Returns the lane-wise maximum, and `current` in the lanes where `self` is NaN.
    unsafe fn max(self, current: Self) -> Self;
}

/// A register of floats.
pub(super) trait FloatVector: Vector {
    /// The mask with one bit set for each lane.
    const ALL_LANES: u32 = (1 << Self::LANES) - 1;

    /// Returns the lane-wise product.
    unsafe fn multiply(self, other: Self) -> Self;
    /// Returns the lane-wise minimum. Lanes with a NaN have an arbitrary value.
    unsafe fn min(self, other: Self) -> Self;
    /// Returns [`min`](Self::min), up to the sign of a zero, on other execution units than `max` if
    /// the kernel has such a method. `one` is 1, in a form that the compiler cannot fold.
    #[inline(always)]
    unsafe fn min_alternate(self, other: Self, _one: Self) -> Self {
        // SAFETY: the caller guarantees the CPU features.
        unsafe { self.min(other) }
    }
    /// Returns a mask of the lanes in which both are equal. Lane 0 is the lowest bit.
    unsafe fn compare_equal(self, other: Self) -> u32;
    /// Returns `if_true` in the lanes where `self > current`, and `if_false` in the others.
    unsafe fn select_if_greater(self, current: Self, if_true: Self, if_false: Self) -> Self;
    /// Loads `count` < `LANES` words, and sets the other lanes to 0.
    unsafe fn load_masked(source: *const Self::Word, count: usize) -> Self;
    /// Stores `count` < `LANES` words.
    unsafe fn store_masked(self, target: *mut Self::Word, count: usize);

    /// Loads min(`count`, `LANES`) words. Only those need to be valid.
    #[inline(always)]
    unsafe fn load_partial(source: *const Self::Word, count: usize) -> Self {
        // SAFETY: the caller guarantees `count` valid words.
        unsafe {
            if count < Self::LANES {
                Self::load_masked(source, count)
            } else {
                Self::load(source)
            }
        }
    }

    /// Stores min(`count`, `LANES`) words.
    #[inline(always)]
    unsafe fn store_partial(self, target: *mut Self::Word, count: usize) {
        // SAFETY: the caller guarantees `count` valid words.
        unsafe {
            if count < Self::LANES {
                self.store_masked(target, count)
            } else {
                self.store(target)
            }
        }
    }
}

/// The lanes of the widest vector of floats.
pub(in crate::dense) const MAX_LANES: usize = 16;

/// Implements [`FloatVector::load_masked`] on a CPU without masked loads.
#[inline(always)]
pub(super) unsafe fn load_lanes<T: Float, const N: usize>(
    source: *const T,
    count: usize,
) -> [T; N] {
    let mut lanes = [T::zero(); N];
    for (lane, value) in lanes.iter_mut().enumerate().take(count) {
        // SAFETY: the caller guarantees `count` valid words.
        *value = unsafe { *source.add(lane) };
    }
    lanes
}

/// Implements [`FloatVector::store_masked`] on a CPU without masked stores.
#[inline(always)]
pub(super) unsafe fn store_lanes<T: Float, const N: usize>(
    lanes: [T; N],
    target: *mut T,
    count: usize,
) {
    for (lane, value) in lanes.into_iter().enumerate().take(count) {
        // SAFETY: the caller guarantees `count` valid words.
        unsafe { *target.add(lane) = value };
    }
}

/// Two `i16::MIN` values in one word.
pub(super) const MIN_PAIR: i32 = 0x8000_8000_u32 as i32;

/// Declares a [`Vector`] from the expressions of its methods. With `multiply` and the
/// following clauses, it also implements [`FloatVector`].
macro_rules! vector {
    (
        $name:ident($register:ty): [$word:ty; $lanes:literal], min $min:expr,
        splat $splat:expr,
        add_signed |$a:ident, $b:ident, $sign:pat_param| $add_signed:expr,
        max $max:expr
        $(, multiply $multiply:expr,
            min $minimum:expr,
            $(min_alternate |$first:ident, $second:ident, $one:ident| $min_alternate:expr,)?
            compare_equal |$left:ident, $right:ident| $compare_equal:expr,
            select_if_greater |$candidate:ident, $current:ident, $if_true:ident, $if_false:ident|
                $select_if_greater:expr,
            load |$source:ident, $loaded:ident| $load:expr,
            store |$stored:ident, $target:ident, $count:ident| $store:expr
        )? $(,)?
    ) => {
        #[derive(Clone, Copy)]
        pub(super) struct $name($register);

        const _: () = assert!(size_of::<$register>() == size_of::<[$word; $lanes]>());

        // SAFETY, for every block: each method has the same preconditions as its intrinsics, and
        // the assertion above shows that a register has the size of its words.
        #[allow(clippy::undocumented_unsafe_blocks, unused_unsafe)]
        #[allow(clippy::redundant_closure_call)]
        impl $crate::dense::kernel::vector::Vector for $name {
            type Word = $word;
            const LANES: usize = $lanes;
            const MIN: $word = $min;
            const IS_FLOAT: bool = !concat!($(stringify!($left))?).is_empty();

            #[inline(always)]
            unsafe fn splat(value: $word) -> Self {
                Self(unsafe { $splat(value) })
            }

            #[inline(always)]
            unsafe fn load(source: *const $word) -> Self {
                Self(unsafe { source.cast::<$register>().read_unaligned() })
            }

            #[inline(always)]
            unsafe fn store(self, target: *mut $word) {
                unsafe { target.cast::<$register>().write_unaligned(self.0) }
            }

            #[inline(always)]
            unsafe fn add_signed(self, other: Self, sign: Self) -> Self {
                let ($a, $b, $sign) = (self.0, other.0, sign.0);
                Self(unsafe { $add_signed })
            }

            #[inline(always)]
            unsafe fn max(self, current: Self) -> Self {
                Self(unsafe { $max(self.0, current.0) })
            }
        }

        $(
            #[allow(clippy::undocumented_unsafe_blocks, unused_unsafe)]
            #[allow(clippy::redundant_closure_call)]
            impl $crate::dense::kernel::vector::FloatVector for $name {
                #[inline(always)]
                unsafe fn multiply(self, other: Self) -> Self {
                    Self(unsafe { $multiply(self.0, other.0) })
                }

                #[inline(always)]
                unsafe fn min(self, other: Self) -> Self {
                    Self(unsafe { $minimum(self.0, other.0) })
                }

                $(
                    #[inline(always)]
                    unsafe fn min_alternate(self, other: Self, one: Self) -> Self {
                        let ($first, $second, $one) = (self.0, other.0, one.0);
                        Self(unsafe { $min_alternate })
                    }
                )?

                #[inline(always)]
                unsafe fn compare_equal(self, other: Self) -> u32 {
                    let ($left, $right) = (self.0, other.0);
                    unsafe { $compare_equal }
                }

                #[inline(always)]
                unsafe fn select_if_greater(
                    self, current: Self, if_true: Self, if_false: Self,
                ) -> Self {
                    let ($candidate, $current) = (self.0, current.0);
                    let ($if_true, $if_false) = (if_true.0, if_false.0);
                    Self(unsafe { $select_if_greater })
                }

                #[inline(always)]
                unsafe fn load_masked($source: *const $word, $loaded: usize) -> Self {
                    Self(unsafe { $load })
                }

                #[inline(always)]
                unsafe fn store_masked(self, $target: *mut $word, $count: usize) {
                    let $stored = self.0;
                    unsafe { $store }
                }
            }
        )?
    };
}
