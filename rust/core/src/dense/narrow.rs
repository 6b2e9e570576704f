//! The blocked max-plus product of integer-valued matrices, in 16-bit or 32-bit lanes.
//!
//! Each block of B and each strip of A has its own [`IntegerEncoding`], and its range is checked
//! during encoding. Parts that do not fit fall back to the next wider lanes, so only the failed
//! encoding is wasted.

use super::blocks::{BLOCK_DEPTH, Buffer, Workspace, for_each_strip, split_range};
use super::float::Float;
use super::kernel::{
    IntegerEncoding, LaneWidth, PREFETCH_RUN_BYTES, ProductTask, Routines, StridedView,
    StridedViewMut, Tile,
};
use super::packed::{self, is_all_epsilon};
use crate::Result;

/// The number of entries in an operand's first row from which its offset is estimated.
const SAMPLE_COLUMNS: usize = 32;

/// Computes `product` in lanes of `width` where its entries fit, and elsewhere in wider lanes.
pub(super) fn multiply_integers<T: Float>(
    kernel: &Routines<T>,
    product: &mut ProductTask<T>,
    width: LaneWidth,
    workspace: &mut Workspace<T>,
) -> Result<()> {
    let fall_back = |product: &mut ProductTask<T>, workspace: &mut Workspace<T>| match width {
        LaneWidth::Bits16 if size_of::<T>() > 4 => {
            multiply_integers(kernel, product, LaneWidth::Bits32, workspace)
        }
        _ => packed::multiply_floats(kernel, product, workspace),
    };
    let guess_encoding = |source: StridedView<T>| {
        let sample = source
            .slice_rows(0..1)
            .slice_columns(0..source.dim().1.min(SAMPLE_COLUMNS));
        IntegerEncoding::fit_to_entries(sample, width)
    };
    let Some(mut encodings) =
        guess_encoding(product.a).and_then(|a| Some([a, guess_encoding(product.b)?]))
    else {
        return fall_back(product, workspace);
    };
    let (tiles, codes_per_word) = (&kernel.integers[width as usize], width as usize + 1);
    let sizes = (
        BLOCK_DEPTH * codes_per_word,
        tiles.block / 4 * codes_per_word,
        tiles.width,
    );
    product.for_each_block(sizes, |block, _| {
        let ((m, k, n), completed_rows) = (
            block.dim(),
            multiply_block(kernel, block, &mut encodings, workspace)?,
        );
        if completed_rows == m {
            return Ok(());
        }
        fall_back(
            &mut block.slice_block(completed_rows..m, 0..k, 0..n),
            workspace,
        )
    })
}

/// Computes `block` in integer lanes up to the first strip that cannot be encoded, and returns the
/// number of rows computed, which is 0 if B cannot be encoded. The encodings are initial guesses,
/// and are updated for the next block.
fn multiply_block<T: Float>(
    kernel: &Routines<T>,
    block: &mut ProductTask<T>,
    [a_encoding, b_encoding]: &mut [IntegerEncoding; 2],
    workspace: &mut Workspace<T>,
) -> Result<usize> {
    let ((_, k, n), width) = (block.dim(), a_encoding.width);
    let tiles = &kernel.integers[width as usize];
    // Words pair the first half of k with the second. If k is odd, the middle term is repeated.
    let depth = k.div_ceil(width as usize + 1);
    let halves = [(0..depth, false), (k - depth..k, true)];
    let halves = &halves[..=width as usize];

    let panel_size = depth * tiles.width;
    let words = workspace
        .codes
        .get_slice(panel_size * n.div_ceil(tiles.width) + tiles.height * (tiles.width + depth))?;
    let (panels, words) = words.split_at_mut(panel_size * n.div_ceil(tiles.width));
    let (sums, strip) = words.split_at_mut(tiles.height * tiles.width);

    let pack = |encoding, panels: &mut [i32], buffer: &mut Buffer<T>| {
        for (inner, is_upper_half) in halves {
            let half = block.b.slice_rows(inner.clone());
            let completed_rows = for_each_strip(half, 8, buffer, |contiguous, rows| {
                let output = &mut panels[rows.start * tiles.width..];
                Ok(kernel.encode_panels(
                    encoding,
                    output,
                    (tiles.width, panel_size),
                    contiguous,
                    *is_upper_half,
                ))
            })?;
            if completed_rows < depth {
                return Ok(false);
            }
        }
        Ok(true)
    };
    if !encode_or_refit(b_encoding, block.b, |encoding| {
        pack(encoding, panels, &mut workspace.strips)
    })? {
        return Ok(0);
    }

    let (block_a, overwrite) = (block.a, block.overwrite);
    for_each_strip(block_a, tiles.height, &mut workspace.strips, |a, rows| {
        workspace.poller.step(k * n / 32)?;
        if is_all_epsilon(kernel, a) {
            if overwrite {
                block.c.slice_block(rows, 0..n).fill(T::neg_infinity());
            }
            return Ok(true);
        }
        let pack = |encoding| {
            Ok(halves.iter().all(|(inner, is_upper_half)| {
                let half = a.slice_columns(inner.clone());
                kernel.encode_panels(encoding, strip, (depth, 0), half, *is_upper_half)
            }))
        };
        if !encode_or_refit(a_encoding, a, pack)? {
            return Ok(false);
        }
        let offset = a_encoding.offset + b_encoding.offset;
        let a = StridedViewMut::new(strip, (rows.len(), depth), depth).into_shared(1);
        for (panel, columns) in split_range(n, tiles.width).enumerate() {
            let shape = (rows.len(), tiles.pad_columns(columns.len()));
            let c = block.c.slice_block(rows.clone(), columns);
            // Each tile prefetches its part of C and one row of the next strip.
            let next_row = block_a.get_row_address(rows.end + panel.min(tiles.height - 1));
            tiles.run_tile(&mut Tile {
                a,
                b: &panels[panel * panel_size..],
                pitch: tiles.width,
                c: StridedViewMut::new(sums, shape, tiles.width),
                overwrite: true,
                prefetch_regions: Some([(next_row, PREFETCH_RUN_BYTES), c.address()]),
            });
            kernel.decode_tile(IntegerEncoding { width, offset }, sums, c, overwrite);
        }
        Ok(true)
    })
}

/// Calls `encode` with `encoding`. If that fails, it refits `encoding` to `source` and retries.
fn encode_or_refit<T: Float>(
    encoding: &mut IntegerEncoding,
    source: StridedView<T>,
    mut encode: impl FnMut(IntegerEncoding) -> Result<bool>,
) -> Result<bool> {
    if encode(*encoding)? {
        return Ok(true);
    }
    let Some(fitted) = IntegerEncoding::fit_to_entries(source, encoding.width) else {
        return Ok(false);
    };
    *encoding = fitted;
    encode(fitted)
}
