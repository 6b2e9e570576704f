//! A deliberately wrong kernel, which the self-test must reject.

use std::array::from_fn;

use super::portable::{F32x4, I16x8, I32x4, min_lanes, multiply_lanes};
use super::routines::KernelVariant;
use super::vector::{load_lanes, store_lanes};

// Like NEON's `max` instruction, this propagates the NaN of ε ⊗ ⊤.
vector! {
    Faulty([f64; 2]): [f64; 2], min f64::NEG_INFINITY,
    splat |value| [value; 2],
    add_signed |a, b, _| from_fn(|i| a[i] + b[i]),
    max |a: [f64; 2], b: [f64; 2]| from_fn(|i| if a[i] <= b[i] { b[i] } else { a[i] }),
    multiply multiply_lanes,
    min min_lanes,
    compare_equal |a, b| u32::from(a[0] == b[0]) | u32::from(a[1] == b[1]) << 1,
    select_if_greater |a, b, if_true, if_false|
        from_fn(|i| if a[i] > b[i] { if_true[i] } else { if_false[i] }),
    load |from, count| load_lanes(from, count),
    store |a, to, count| store_lanes(a, to, count),
}

pub(super) static FAULTY: KernelVariant = variant! {
    "faulty" if true,
    vectors [Faulty, F32x4, I32x4, I16x8],
    tile 4 x [1],
    block 240 << 10,
};
