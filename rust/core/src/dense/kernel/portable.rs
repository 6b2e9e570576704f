//! The portable kernel: 16-byte arrays, which the compiler maps to the target's baseline SIMD.

use std::array::from_fn;

use super::routines::KernelVariant;
use super::vector::{MIN_PAIR, load_lanes, store_lanes};
use crate::dense::float::Float;

/// Returns the lane-wise maximum, and `current` in the lanes where `candidate` is NaN.
#[inline(always)]
fn max_lanes<T: Copy + PartialOrd, const N: usize>(candidate: [T; N], current: [T; N]) -> [T; N] {
    from_fn(|i| {
        if candidate[i] > current[i] {
            candidate[i]
        } else {
            current[i]
        }
    })
}

/// Returns the lane-wise minimum.
#[inline(always)]
pub(super) fn min_lanes<T: Float, const N: usize>(a: [T; N], b: [T; N]) -> [T; N] {
    from_fn(|i| if a[i] < b[i] { a[i] } else { b[i] })
}

/// Returns the lane-wise product.
#[inline(always)]
pub(super) fn multiply_lanes<T: Float, const N: usize>(a: [T; N], b: [T; N]) -> [T; N] {
    from_fn(|i| a[i] * b[i])
}

/// Returns a mask of the lanes in which `a` equals `b`. Lane 0 is the lowest bit.
#[inline(always)]
fn compare_lanes<T: PartialEq, const N: usize>(a: [T; N], b: [T; N]) -> u32 {
    (0..N).fold(0, |bits, i| bits | u32::from(a[i] == b[i]) << i)
}

vector! {
    F64x2([f64; 2]): [f64; 2], min f64::NEG_INFINITY,
    splat |value| [value; 2],
    add_signed |a, b, sign| from_fn(|i| a[i] * sign[i] + b[i]),
    max max_lanes,
    multiply multiply_lanes,
    min min_lanes,
    compare_equal |a, b| compare_lanes(a, b),
    select_if_greater |a, b, if_true, if_false|
        from_fn(|i| if a[i] > b[i] { if_true[i] } else { if_false[i] }),
    load |from, count| load_lanes(from, count),
    store |a, to, count| store_lanes(a, to, count),
}
vector! {
    F32x4([f32; 4]): [f32; 4], min f32::NEG_INFINITY,
    splat |value| [value; 4],
    add_signed |a, b, sign| from_fn(|i| a[i] * sign[i] + b[i]),
    max max_lanes,
    multiply multiply_lanes,
    min min_lanes,
    compare_equal |a, b| compare_lanes(a, b),
    select_if_greater |a, b, if_true, if_false|
        from_fn(|i| if a[i] > b[i] { if_true[i] } else { if_false[i] }),
    load |from, count| load_lanes(from, count),
    store |a, to, count| store_lanes(a, to, count),
}
vector! {
    I32x4([i32; 4]): [i32; 4], min i32::MIN,
    splat |value| [value; 4],
    add_signed |a, b, _| from_fn(|i| a[i].wrapping_add(b[i])),
    max max_lanes,
}
vector! {
    I16x8([i16; 8]): [i32; 4], min MIN_PAIR,
    splat |pair| std::mem::transmute::<[i32; 4], [i16; 8]>([pair; 4]),
    add_signed |a, b, _| from_fn(|i| a[i].wrapping_add(b[i])),
    max max_lanes,
}

pub(super) static PORTABLE: KernelVariant = variant! {
    "portable" if true,
    vectors [F64x2, F32x4, I32x4, I16x8],
    tile 4 x [1, 2],
    block 240 << 10,
};
