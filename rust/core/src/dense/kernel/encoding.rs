//! Encoding of small-range integers, ε and ⊤ as machine integers whose sums cannot overflow.
//!
//! Let H = 2¹⁴ for 16-bit lanes and 2³⁰ for 32-bit lanes. A number minus an offset is a code from 0
//! to H/2 − 1, ε is −H and ⊤ is H − 1. A sum of two codes is then negative if either is ε, and
//! otherwise at least H − 1 if either is ⊤. A finite sum is exact, and is rounded once to the float
//! type. Rounding is monotone, so every maximum is bit-identical to the floating-point result.
//!
//! A word holds two 16-bit codes, for two values of k. A tile processes words like floats, so it
//! computes two maxima for each entry, and decoding takes the greater.

use super::strided::{StridedView, StridedViewMut};
use crate::dense::float::{Float, select_max};

/// Adding this to a small integer-valued float puts the integer in the low bits of the mantissa.
pub(super) const MANTISSA_SHIFT: f64 = (3u64 << 51) as f64;
/// Up to this magnitude of the entries, their offsets and sums are exact.
pub const MAX_EXACT_MAGNITUDE: f64 = (1u64 << 50) as f64;

/// The size of an integer code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LaneWidth {
    /// One code per 32-bit word.
    Bits32,
    /// Two codes per 32-bit word.
    Bits16,
}

impl LaneWidth {
    /// The number H for which the code of ε is −H and the code of ⊤ is H − 1.
    #[inline(always)]
    pub fn half_range(self) -> i32 {
        match self {
            Self::Bits32 => 1 << 30,
            Self::Bits16 => 1 << 14,
        }
    }

    /// The greatest code of a finite entry, and thus the greatest difference between two of them.
    pub fn max_span(self) -> i32 {
        self.half_range() / 2 - 1
    }
}

#[derive(Clone, Copy)]
pub(in crate::dense) struct IntegerEncoding {
    pub width: LaneWidth,
    /// The number whose code is 0.
    pub offset: f64,
}

impl IntegerEncoding {
    /// Returns an encoding whose range is centred on the entries of `source`, or `None` if they are
    /// not all integers within one range.
    pub fn fit_to_entries<T: Float>(source: StridedView<T>, width: LaneWidth) -> Option<Self> {
        let span = f64::from(width.max_span());
        let (mut min, mut max) = (f64::INFINITY, f64::NEG_INFINITY);
        for row in 0..source.dim().0 {
            for column in 0..source.dim().1 {
                let entry: f64 = (source.get_entry(row, column) * source.sign).into();
                if entry.is_infinite() {
                    continue;
                }
                (min, max) = (-select_max(-entry, -min), select_max(entry, max));
                let is_integer = entry + MANTISSA_SHIFT - MANTISSA_SHIFT == entry;
                if !is_integer || entry.abs() > MAX_EXACT_MAGNITUDE || max - min > span {
                    return None;
                }
            }
        }
        let (min, max) = if min <= max { (min, max) } else { (0.0, 0.0) };
        let offset = min - ((span - (max - min)) / 2.0).floor();
        Some(Self { width, offset })
    }

    /// Writes the codes of `source` into panels of `WIDTH` columns that start `panel_stride` apart,
    /// or into a single panel if that is 0. Returns whether every entry has a code. With
    /// `is_upper_half`, the codes go into the upper 16 bits of the words.
    #[inline(always)]
    #[allow(clippy::needless_range_loop)]
    pub fn encode_panels<T: Float, const WIDTH: usize>(
        self,
        output: &mut [i32],
        (pitch, panel_stride): (usize, usize),
        source: StridedView<T>,
        is_upper_half: bool,
    ) -> bool {
        let (half_range, shift) = (self.width.half_range(), MANTISSA_SHIFT - self.offset);
        let (keep_mask, bit_shift) = if is_upper_half { (0xffff, 16) } else { (0, 0) };
        let (epsilon, top) = (
            MANTISSA_SHIFT - f64::from(half_range),
            MANTISSA_SHIFT + f64::from(half_range - 1),
        );
        let mut has_unencodable = false;
        for row in 0..source.dim().0 {
            let width = if panel_stride == 0 {
                source.dim().1
            } else {
                WIDTH
            };
            let (mut rest, mut position) = (source.get_row(row), row * pitch);
            while !rest.is_empty() {
                let entries;
                (entries, rest) = rest.split_at(width.min(rest.len()));
                let words = &mut output[position..][..entries.len()];
                for column in 0..entries.len() {
                    let entry: f64 = (entries[column] * source.sign).into();
                    let shifted = entry + shift;
                    let is_in_range = shifted.to_bits().wrapping_sub(MANTISSA_SHIFT.to_bits())
                        < half_range as u64 / 2;
                    has_unencodable |= !(is_in_range & (shifted - shift == entry)
                        | (entry.abs() == f64::INFINITY));
                    let shifted = select_max(shifted, epsilon);
                    let code = (if shifted < top { shifted } else { top }).to_bits() as i32;
                    words[column] = words[column] & keep_mask | code << bit_shift;
                }
                position += panel_stride;
            }
        }
        !has_unencodable
    }

    /// Computes c ← c ⊕ the decoded `sums`, whose rows start `WIDTH` apart. `self.offset` must be
    /// the sum of both operands' offsets. With `overwrite`, `c` is treated as ε.
    #[inline(always)]
    pub fn decode_tile<T: Float, const WIDTH: usize>(
        self,
        sums: &[i32],
        mut c: StridedViewMut<T>,
        overwrite: bool,
    ) {
        let (top, bit_shift) = (
            self.width.half_range() - 1,
            if self.width == LaneWidth::Bits16 {
                16
            } else {
                0
            },
        );
        let to_float = |word: i32| {
            let code = (word << bit_shift >> bit_shift).max(word >> bit_shift);
            let finite = T::from_f64(f64::from(code) + self.offset);
            let infinite = if code < 0 {
                T::neg_infinity()
            } else {
                T::infinity()
            };
            if (code as u32) < top as u32 {
                finite
            } else {
                infinite
            }
        };
        for row in 0..c.dim().0 {
            let (c, sums) = (c.get_row(row), &sums[row * WIDTH..]);
            if overwrite {
                for (current, &word) in c.iter_mut().zip(sums) {
                    *current = to_float(word);
                }
            } else {
                for (current, &word) in c.iter_mut().zip(sums) {
                    // See `loops::update_row` for the reason for + 0.
                    *current = select_max(to_float(word), *current + T::zero());
                }
            }
        }
    }
}
