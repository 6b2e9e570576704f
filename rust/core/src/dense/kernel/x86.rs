//! The kernels for AVX2 with FMA, and for AVX-512.
//!
//! On AMD Zen, add and max share two pipes while FMA has two others, so a sum computed as `a · sign
//! + b` is faster than an add. `max` returns its second operand if either is NaN, which discards ε
//! ⊗ ⊤ at no cost. Integers are added without saturation, because on Intel the saturating add
//! shares its only port with `max`.
//!
//! On Zen, `min` also shares the pipes of `max`. With AVX2, half of a max-min tile selects the
//! minimum by the sign of `a − b`, which uses the FMA pipes. That difference is zero or NaN only if
//! the operands are equal.

use std::arch::x86_64::*;

use super::routines::KernelVariant;
use super::vector::MIN_PAIR;

/// Returns a mask of the first `count` of eight 32-bit lanes.
#[inline]
#[target_feature(enable = "avx2")]
fn make_lane_mask(count: usize) -> __m256i {
    let lanes = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7);
    _mm256_cmpgt_epi32(_mm256_set1_epi32(count as i32), lanes)
}

vector! {
    F64x4(__m256d): [f64; 4], min f64::NEG_INFINITY,
    splat _mm256_set1_pd,
    add_signed |a, b, sign| _mm256_fmadd_pd(a, sign, b),
    max _mm256_max_pd,
    multiply _mm256_mul_pd,
    min _mm256_min_pd,
    min_alternate |a, b, one| _mm256_blendv_pd(b, a, _mm256_fnmadd_pd(b, one, a)),
    compare_equal |a, b| _mm256_movemask_pd(_mm256_cmp_pd::<_CMP_EQ_OQ>(a, b)) as u32,
    select_if_greater |a, b, if_true, if_false|
        _mm256_blendv_pd(if_false, if_true, _mm256_cmp_pd::<_CMP_GT_OQ>(a, b)),
    load |from, count| _mm256_maskload_pd(from, make_lane_mask(2 * count)),
    store |a, to, count| _mm256_maskstore_pd(to, make_lane_mask(2 * count), a),
}
vector! {
    F32x8(__m256): [f32; 8], min f32::NEG_INFINITY,
    splat _mm256_set1_ps,
    add_signed |a, b, sign| _mm256_fmadd_ps(a, sign, b),
    max _mm256_max_ps,
    multiply _mm256_mul_ps,
    min _mm256_min_ps,
    min_alternate |a, b, one| _mm256_blendv_ps(b, a, _mm256_fnmadd_ps(b, one, a)),
    compare_equal |a, b| _mm256_movemask_ps(_mm256_cmp_ps::<_CMP_EQ_OQ>(a, b)) as u32,
    select_if_greater |a, b, if_true, if_false|
        _mm256_blendv_ps(if_false, if_true, _mm256_cmp_ps::<_CMP_GT_OQ>(a, b)),
    load |from, count| _mm256_maskload_ps(from, make_lane_mask(count)),
    store |a, to, count| _mm256_maskstore_ps(to, make_lane_mask(count), a),
}
vector! {
    I32x8(__m256i): [i32; 8], min i32::MIN,
    splat _mm256_set1_epi32,
    add_signed |a, b, _| _mm256_add_epi32(a, b),
    max _mm256_max_epi32,
}
vector! {
    I16x16(__m256i): [i32; 8], min MIN_PAIR,
    splat _mm256_set1_epi32,
    add_signed |a, b, _| _mm256_add_epi16(a, b),
    max _mm256_max_epi16,
}

/// Of the 16 registers, ten hold the tile, three the operands, one the sign and two the sums.
pub(super) static AVX2: KernelVariant = variant! {
    "avx2" if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma"),
    vectors [F64x4, F32x8, I32x8, I16x16],
    tile 5 x [1, 2],
    block 240 << 10,
    #[target_feature(enable = "avx2,fma")]
};

vector! {
    F64x8(__m512d): [f64; 8], min f64::NEG_INFINITY,
    splat _mm512_set1_pd,
    add_signed |a, b, sign| _mm512_fmadd_pd(a, sign, b),
    max _mm512_max_pd,
    multiply _mm512_mul_pd,
    min _mm512_min_pd,
    compare_equal |a, b| _mm512_cmp_pd_mask::<_CMP_EQ_OQ>(a, b).into(),
    select_if_greater |a, b, if_true, if_false|
        _mm512_mask_blend_pd(_mm512_cmp_pd_mask::<_CMP_GT_OQ>(a, b), if_false, if_true),
    load |from, count| _mm512_maskz_loadu_pd((1 << count) - 1, from),
    store |a, to, count| _mm512_mask_storeu_pd(to, (1 << count) - 1, a),
}
vector! {
    F32x16(__m512): [f32; 16], min f32::NEG_INFINITY,
    splat _mm512_set1_ps,
    add_signed |a, b, sign| _mm512_fmadd_ps(a, sign, b),
    max _mm512_max_ps,
    multiply _mm512_mul_ps,
    min _mm512_min_ps,
    compare_equal |a, b| _mm512_cmp_ps_mask::<_CMP_EQ_OQ>(a, b).into(),
    select_if_greater |a, b, if_true, if_false|
        _mm512_mask_blend_ps(_mm512_cmp_ps_mask::<_CMP_GT_OQ>(a, b), if_false, if_true),
    load |from, count| _mm512_maskz_loadu_ps((1 << count) - 1, from),
    store |a, to, count| _mm512_mask_storeu_ps(to, (1 << count) - 1, a),
}
vector! {
    I32x16(__m512i): [i32; 16], min i32::MIN,
    splat _mm512_set1_epi32,
    add_signed |a, b, _| _mm512_add_epi32(a, b),
    max _mm512_max_epi32,
}
vector! {
    I16x32(__m512i): [i32; 16], min MIN_PAIR,
    splat _mm512_set1_epi32,
    add_signed |a, b, _| _mm512_add_epi16(a, b),
    max _mm512_max_epi16,
}

pub(super) static AVX512: KernelVariant = variant! {
    "avx512" if is_x86_feature_detected!("avx512f")
        && is_x86_feature_detected!("avx512bw")
        && is_x86_feature_detected!("avx512dq")
        && is_x86_feature_detected!("avx512vl"),
    vectors [F64x8, F32x16, I32x16, I16x32],
    tile 6 x [1, 2, 3, 4],
    block 512 << 10,
    #[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl")]
};
