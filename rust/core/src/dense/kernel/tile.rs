//! The microkernel, which computes one tile of the product in registers.

use super::otimes::Otimes;
use super::strided::{StridedView, StridedViewMut};
use super::vector::Vector;

/// The rows of the short tile that every kernel has for the last rows of a product.
pub(in crate::dense) const SHORT_TILE_ROWS: usize = 4;

/// The number of contiguous bytes that a tile prefetches per run.
pub(in crate::dense) const PREFETCH_RUN_BYTES: usize = 512;

/// The operands of c ← c ⊕ a ⊗ b.
pub(in crate::dense) struct Tile<'a, W> {
    /// A view with contiguous rows.
    pub a: StridedView<'a, W>,
    /// One row for each column of `a`, with a stride of `pitch`.
    pub b: &'a [W],
    pub pitch: usize,
    /// A view whose width is a multiple of the vector width.
    pub c: StridedViewMut<'a, W>,
    /// Whether to treat `c` as ε, ignoring its contents.
    pub overwrite: bool,
    /// Two regions to prefetch during the computation, each as a start address and the byte stride
    /// between its runs. They are never dereferenced, so any address is valid.
    pub prefetch_regions: Option<[(*const u8, usize); 2]>,
}

/// Prefetches the cache line at `_address`, which need not be valid. It has no effect except on
/// x86-64.
#[inline(always)]
fn prefetch_line<W>(_address: *const W) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has this instruction, and it never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(_address.cast());
    }
}

/// Computes a tile of up to `ROWS` rows and of `COLUMNS` vectors.
///
/// # Safety
///
/// The CPU must have the features of `V`.
#[inline(always)]
// Index ranges unroll in every build profile; an adaptor that is not inlined spills the tile.
#[allow(clippy::needless_range_loop)]
pub(super) unsafe fn compute_tile<
    V: Vector,
    O: Otimes<V>,
    const ROWS: usize,
    const COLUMNS: usize,
>(
    tile: &mut Tile<V::Word>,
) {
    let ((rows, depth), width, pitch) = (tile.a.dim(), COLUMNS * V::LANES, tile.pitch);
    assert!(
        (1..=ROWS).contains(&rows) && tile.c.dim() == (rows, width) && tile.a.has_contiguous_rows()
    );
    assert!(depth > 0 && (depth - 1).saturating_mul(pitch).saturating_add(width) <= tile.b.len());
    // SAFETY: the caller guarantees the CPU features. By the assertions, each of the first `rows`
    // rows has `depth` words in `a` and `width` in `c`, and each of `depth` rows of `b` has
    // `width`.
    unsafe {
        let (mut a, mut b) = ([tile.a.pointer; ROWS], tile.b.as_ptr());
        for row in 0..ROWS {
            // A tile with fewer than `ROWS` rows repeats its last row.
            let last = row.min(rows - 1) as isize;
            a[row] = a[row].offset(last * tile.a.row_stride);
        }
        let sign = V::splat(tile.a.sign);
        let mut best = [[V::splat(O::get_epsilon()); COLUMNS]; ROWS];
        macro_rules! step {
            ($step:expr) => {
                let mut right = [sign; COLUMNS];
                for column in 0..COLUMNS {
                    right[column] = V::load(b.add(column * V::LANES));
                }
                b = b.wrapping_add(pitch);
                for row in 0..ROWS {
                    let (left, mut sums) = (V::splat(*a[row].add($step)), right);
                    for column in 0..COLUMNS {
                        sums[column] = match column % 2 {
                            0 => O::apply(left, right[column], sign),
                            _ => O::apply_alternate(left, right[column], sign),
                        };
                    }
                    for column in 0..COLUMNS {
                        best[row][column] = sums[column].max(best[row][column]);
                    }
                }
            };
        }
        let mut completed = 0;
        // Unrolling does not speed up a large tile. With integers, the compiler would reassociate
        // the maxima of several steps and spill registers.
        if const { V::IS_FLOAT && ROWS * COLUMNS <= 16 } {
            for group in 0..depth / 4 {
                step!(4 * group);
                step!(4 * group + 1);
                step!(4 * group + 2);
                step!(4 * group + 3);
            }
            completed = depth / 4 * 4;
        }
        while completed < depth {
            let mut end = depth;
            if let Some(prefetch_regions) = &tile.prefetch_regions {
                // Each step prefetches 16 bytes of each region.
                let (run, offset) = (
                    16 * completed / PREFETCH_RUN_BYTES,
                    16 * completed % PREFETCH_RUN_BYTES,
                );
                for line in 0..4 {
                    prefetch_line(
                        prefetch_regions[0]
                            .0
                            .wrapping_add(run * prefetch_regions[0].1 + offset + 64 * line),
                    );
                    prefetch_line(
                        prefetch_regions[1]
                            .0
                            .wrapping_add(run * prefetch_regions[1].1 + offset + 64 * line),
                    );
                }
                end = depth.min(completed + 16);
            }
            for step in completed..end {
                step!(step);
            }
            completed = end;
        }
        let (c, row_stride) = (tile.c.pointer, tile.c.row_stride);
        if !tile.overwrite {
            for row in 0..ROWS {
                for column in 0..COLUMNS {
                    let address = c.add(row.min(rows - 1) * row_stride + column * V::LANES);
                    best[row][column] = best[row][column].max(V::load(address));
                    // The next tile is the one to the right.
                    prefetch_line(address.wrapping_add(width));
                }
            }
        }
        for row in 0..ROWS {
            for column in 0..COLUMNS {
                O::normalize_zeros(best[row][column])
                    .store(c.add(row.min(rows - 1) * row_stride + column * V::LANES));
            }
        }
    }
}
