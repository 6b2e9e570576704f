//! The product together with its argmax: the first k that attains each entry.
//!
//! Tracking k in the microkernel would double its work. Instead, the ordinary tile computes the
//! maximum of each chunk of k, and only the first best chunk of an entry is summed again to find k.

use super::blocks::{BLOCK_DEPTH, Workspace, for_each_strip, split_range};
use super::float::Float;
use super::kernel::{ArgmaxTask, CHUNK_TERMS, ProductTask, Routines, StridedViewMut, Tile};
use super::packed::{Panels, check_entries};
use crate::Result;

/// Computes `product` and its `index`, which must be present.
pub(super) fn multiply_with_index<T: Float>(
    kernel: &Routines<T>,
    product: &mut ProductTask<T>,
    workspace: &mut Workspace<T>,
) -> Result<()> {
    let tiles = &kernel.tiles;
    // An entry is searched once per block that improves it, so deep blocks are faster.
    let sizes = (4 * BLOCK_DEPTH, tiles.block / size_of::<T>(), tiles.width);
    product.for_each_block(sizes, |block, first_k| {
        let ((_, k, n), overwrite) = (block.dim(), block.overwrite);
        let index = block.index.as_mut().expect("the product has an index");
        let panels = Panels::new(
            kernel,
            block.b,
            &mut workspace.panels,
            &mut workspace.strips,
        )?;
        let transpose = workspace.transposed_block.copy_view(block.b.transposed())?;
        let maxima = workspace
            .tile
            .get_slice(k.div_ceil(CHUNK_TERMS) * tiles.height * tiles.width)?;
        for_each_strip(block.a, tiles.height, &mut workspace.strips, |a, rows| {
            for (panel, columns) in split_range(n, tiles.width).enumerate() {
                let shape = (rows.len(), tiles.pad_columns(columns.len()));
                let (c, index) = (
                    block.c.slice_block(rows.clone(), columns.clone()),
                    index.slice_block(rows.clone(), columns.clone()),
                );
                for (chunk, inner) in split_range(k, CHUNK_TERMS).enumerate() {
                    let maxima = &mut maxima[chunk * rows.len() * tiles.width..];
                    tiles.run_tile(&mut Tile {
                        b: &panels.get_panel(panel)[inner.start * panels.pitch..],
                        pitch: panels.pitch,
                        a: a.slice_columns(inner),
                        c: StridedViewMut::new(maxima, shape, tiles.width),
                        overwrite: true,
                        prefetch_regions: None,
                    });
                }
                let b = transpose.slice_rows(columns);
                kernel.find_argmax(&mut ArgmaxTask {
                    a,
                    b,
                    maxima,
                    c,
                    index,
                    first_k,
                    overwrite,
                });
            }
            if !block.is_validated {
                check_entries(kernel, a)?;
            }
            workspace.poller.step(k * n / 8 + 1).map(|()| true)
        })?;
        Ok(())
    })
}
