//! The NEON kernel. Its `max` instruction propagates NaN, so it uses `maxnm`, which returns the
//! other operand and thus discards ε ⊗ ⊤.

use std::arch::aarch64::*;
use std::mem::transmute;

use super::routines::KernelVariant;
use super::vector::{MIN_PAIR, load_lanes, store_lanes};

vector! {
    F64x2(float64x2_t): [f64; 2], min f64::NEG_INFINITY,
    splat vdupq_n_f64,
    add_signed |a, b, sign| vaddq_f64(vmulq_f64(a, sign), b),
    max vmaxnmq_f64,
    multiply vmulq_f64,
    min vminq_f64,
    compare_equal |a, b| vaddvq_u64(vandq_u64(vceqq_f64(a, b), vld1q_u64([1, 2].as_ptr()))) as u32,
    select_if_greater |a, b, if_true, if_false| vbslq_f64(vcgtq_f64(a, b), if_true, if_false),
    load |from, count| vld1q_f64(load_lanes::<_, 2>(from, count).as_ptr()),
    store |a, to, count| store_lanes(transmute::<float64x2_t, [f64; 2]>(a), to, count),
}
vector! {
    F32x4(float32x4_t): [f32; 4], min f32::NEG_INFINITY,
    splat vdupq_n_f32,
    add_signed |a, b, sign| vaddq_f32(vmulq_f32(a, sign), b),
    max vmaxnmq_f32,
    multiply vmulq_f32,
    min vminq_f32,
    compare_equal |a, b| vaddvq_u32(vandq_u32(vceqq_f32(a, b), vld1q_u32([1, 2, 4, 8].as_ptr()))),
    select_if_greater |a, b, if_true, if_false| vbslq_f32(vcgtq_f32(a, b), if_true, if_false),
    load |from, count| vld1q_f32(load_lanes::<_, 4>(from, count).as_ptr()),
    store |a, to, count| store_lanes(transmute::<float32x4_t, [f32; 4]>(a), to, count),
}
vector! {
    I32x4(int32x4_t): [i32; 4], min i32::MIN,
    splat vdupq_n_s32,
    add_signed |a, b, _| vaddq_s32(a, b),
    max vmaxq_s32,
}
vector! {
    I16x8(int16x8_t): [i32; 4], min MIN_PAIR,
    splat |pair| vreinterpretq_s16_s32(vdupq_n_s32(pair)),
    add_signed |a, b, _| vaddq_s16(a, b),
    max vmaxq_s16,
}

pub(super) static NEON: KernelVariant = variant! {
    "neon" if std::arch::is_aarch64_feature_detected!("neon"),
    vectors [F64x2, F32x4, I32x4, I16x8],
    tile 5 x [1, 2, 3, 4],
    block 240 << 10,
    #[target_feature(enable = "neon")]
};
