//! The blocked product in floats. B is packed into panels, and A is read in place.

use super::blocks::{BLOCK_DEPTH, Buffer, Workspace, for_each_strip, split_range};
use super::float::{Float, select_max};
use super::kernel::{ProductTask, Routines, StridedView, StridedViewMut, Tile};
use crate::Result;

/// A block of B, packed into panels.
pub(super) struct Panels<'a, T> {
    words: &'a [T],
    /// The row stride within a panel, in words.
    pub pitch: usize,
    /// The words per panel.
    panel_size: usize,
}

impl<'a, T: Float> Panels<'a, T> {
    /// Packs the block `b` into `buffer` with its sign applied, or fails if an entry is invalid.
    /// `strip_buffer` is scratch space for rows that are not contiguous.
    #[inline(always)]
    pub fn new(
        kernel: &Routines<T>,
        b: StridedView<T>,
        buffer: &'a mut Buffer<T>,
        strip_buffer: &mut Buffer<T>,
    ) -> Result<Self> {
        let ((depth, columns), tiles) = (b.dim(), &kernel.tiles);
        let pitch = tiles.pad_columns(columns).min(tiles.width);
        let panel_size = depth * pitch;
        let words = buffer.get_slice(panel_size * split_range(columns, pitch).count())?;
        for_each_strip(
            b,
            if b.has_contiguous_rows() { depth } else { 8 },
            strip_buffer,
            |rows, range| {
                kernel
                    .pack_panels(
                        &mut words[range.start * pitch..],
                        (pitch, panel_size),
                        &rows,
                    )
                    .map(|()| true)
            },
        )?;
        Ok(Self {
            words,
            pitch,
            panel_size,
        })
    }

    /// Returns the words of the panel with index `panel`, whose rows start `pitch` apart.
    #[inline(always)]
    pub fn get_panel(&self, panel: usize) -> &'a [T] {
        &self.words[panel * self.panel_size..][..self.panel_size]
    }
}

/// Fails if `view`, whose rows must be contiguous, has an invalid entry.
#[inline(always)]
pub(super) fn check_entries<T: Float>(kernel: &Routines<T>, view: StridedView<T>) -> Result<()> {
    let view = view.flattened();
    for row in 0..view.dim().0 {
        kernel.check_entries(view.get_row(row))?;
    }
    Ok(())
}

/// Returns whether every entry of `view`, whose rows must be contiguous, is ε.
#[inline(always)]
pub(super) fn is_all_epsilon<T: Float>(kernel: &Routines<T>, view: StridedView<T>) -> bool {
    let epsilon = kernel.epsilon() * view.sign;
    view.get_entry(0, 0) == epsilon
        && (0..view.dim().0).all(|row| view.get_row(row).iter().all(|&entry| entry == epsilon))
}

/// Computes `product`, which must have no zero dimension.
pub(super) fn multiply_floats<T: Float>(
    kernel: &Routines<T>,
    product: &mut ProductTask<T>,
    workspace: &mut Workspace<T>,
) -> Result<()> {
    let (tiles, (m, _, n)) = (&kernel.tiles, product.dim());
    // A thin product is memory-bound, so its large operand is read in long contiguous runs.
    let depth = match (m, n) {
        (_, ..=128) => 4 * BLOCK_DEPTH,
        (..=16, _) => BLOCK_DEPTH / 8,
        _ => BLOCK_DEPTH,
    };
    let sizes = (depth, tiles.block / size_of::<T>(), tiles.width);
    product.for_each_block(sizes, |block, _| multiply_block(kernel, block, workspace))
}

/// Computes one cache-sized `block` of a product tile by tile, or fails if an entry is invalid.
fn multiply_block<T: Float>(
    kernel: &Routines<T>,
    block: &mut ProductTask<T>,
    workspace: &mut Workspace<T>,
) -> Result<()> {
    let (tiles, (_, k, n), overwrite) = (&kernel.tiles, block.dim(), block.overwrite);
    let panels = Panels::new(
        kernel,
        block.b,
        &mut workspace.panels,
        &mut workspace.strips,
    )?;
    // Skip strips and panels that are entirely ε, as is common in triangular and block matrices.
    let (epsilon, mut nonempty_panels) = (kernel.epsilon(), 0u64);
    for (panel, columns) in split_range(n, tiles.width).enumerate() {
        let has_weight = |row: &[T]| row[..columns.len()].iter().any(|&entry| entry > epsilon);
        let words = panels.get_panel(panel);
        let starts_with_weight = words[0] > epsilon;
        nonempty_panels |=
            u64::from(starts_with_weight || words.chunks_exact(panels.pitch).any(has_weight))
                << panel;
    }
    for_each_strip(block.a, tiles.height, &mut workspace.strips, |a, rows| {
        let nonempty_panels = if is_all_epsilon(kernel, a) {
            0
        } else {
            nonempty_panels
        };
        for (panel, columns) in split_range(n, tiles.width).enumerate() {
            let (b, pitch) = (panels.get_panel(panel), panels.pitch);
            let (width, padded_width) = (columns.len(), tiles.pad_columns(columns.len()));
            let mut c = block.c.slice_block(rows.clone(), columns);
            if nonempty_panels >> panel & 1 == 0 {
                if overwrite {
                    c.fill(epsilon);
                }
            } else if padded_width == width {
                tiles.run_tile(&mut Tile {
                    a,
                    b,
                    pitch,
                    c,
                    overwrite,
                    prefetch_regions: None,
                });
            } else {
                let edge = workspace.tile.get_slice(rows.len() * padded_width)?;
                let edge_view = StridedViewMut::new(edge, (rows.len(), padded_width), padded_width);
                tiles.run_tile(&mut Tile {
                    a,
                    b,
                    pitch,
                    c: edge_view,
                    overwrite: true,
                    prefetch_regions: None,
                });
                for row in 0..rows.len() {
                    for (current, &candidate) in
                        c.get_row(row).iter_mut().zip(&edge[row * padded_width..])
                    {
                        *current = if overwrite {
                            candidate
                        } else {
                            select_max(candidate, *current)
                        };
                    }
                }
            }
        }
        // The validation comes last, when the tiles have loaded the strip into the cache.
        if !block.is_validated {
            check_entries(kernel, a)?;
        }
        workspace.poller.step(k * n / 8 + 1).map(|()| true)
    })?;
    Ok(())
}
