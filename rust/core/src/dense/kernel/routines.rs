//! The function tables of a kernel, and safe wrappers around their entries.
//!
//! SAFETY, for every block in this file: a table is reachable only through a
//! [`Kernel`](super::Kernel), which exists only if the CPU has the features of its functions.
#![allow(clippy::undocumented_unsafe_blocks)]

use std::sync::atomic::AtomicU8;

use super::encoding::IntegerEncoding;
use super::strided::{StridedView, StridedViewMut};
use super::task::{ArgmaxTask, ProductTask};
use super::tile::{SHORT_TILE_ROWS, Tile};
use crate::Result;
use crate::dense::float::Float;
use crate::dense::semiring::{Semiring, make_entry_error};

pub(super) type TileFn<W> = unsafe fn(&mut Tile<W>);
/// The row stride within a panel, and the stride between panels, in words.
type PanelLayout = (usize, usize);

/// One compiled kernel.
pub(super) struct KernelVariant {
    pub name: &'static str,
    /// Detects whether the CPU has the kernel's features.
    pub is_supported: fn() -> bool,
    /// The outcome of the self-test, or 0 before it has run. It is an atomic because `fork` could
    /// leave a lock held.
    pub test_status: AtomicU8,
    /// The tables for max-plus, max-times and max-min.
    pub double: [Routines<f64>; 3],
    pub single: [Routines<f32>; 3],
}

/// The tile functions for one word type.
pub(in crate::dense) struct TileSet<W: 'static> {
    /// The rows of the largest tile.
    pub height: usize,
    /// The columns of the largest tile.
    pub width: usize,
    /// The words per vector, a power of two.
    pub lanes: usize,
    /// The bytes of B that fit in the L2 cache.
    pub block: usize,
    /// For each width in vectors, the short tile and the full-height tile.
    pub(super) shapes: &'static [[TileFn<W>; 2]],
}

impl<W: Copy> TileSet<W> {
    /// Rounds `columns` up to a multiple of `lanes`.
    #[inline]
    pub fn pad_columns(&self, columns: usize) -> usize {
        (columns + self.lanes - 1) & !(self.lanes - 1)
    }

    /// Computes `tile` with the microkernel for its shape. It must have at most `height` rows, and
    /// a positive multiple of `lanes` columns up to `width`.
    #[inline]
    pub fn run_tile(&self, tile: &mut Tile<W>) {
        let (rows, columns) = tile.c.dim();
        let vectors = columns >> self.lanes.trailing_zeros();
        unsafe { self.shapes[vectors - 1][usize::from(rows > SHORT_TILE_ROWS)](tile) }
    }
}

/// The function table of one kernel for one float type and one semiring.
#[doc(hidden)]
pub struct Routines<T: 'static> {
    /// A semiring whose ⊕ is max.
    pub(in crate::dense) semiring: Semiring,
    pub(in crate::dense) tiles: TileSet<T>,
    /// The tiles for one 32-bit code per word, and for two 16-bit codes per word. They and the
    /// encoding are always max-plus.
    pub(in crate::dense) integers: &'static [TileSet<i32>; 2],
    pub(super) pack_panels: unsafe fn(&mut [T], PanelLayout, &StridedView<T>) -> bool,
    pub(super) encode_panels:
        unsafe fn(IntegerEncoding, &mut [i32], PanelLayout, StridedView<T>, bool) -> bool,
    pub(super) decode_tile: unsafe fn(IntegerEncoding, &[i32], StridedViewMut<T>, bool),
    pub(super) find_argmax: unsafe fn(&mut ArgmaxTask<T>),
    /// The versions without and with an argmax index.
    pub(super) multiply_direct: [unsafe fn(&mut ProductTask<T>) -> bool; 2],
    pub(super) multiply_vector: unsafe fn(&mut [T], &StridedView<T>, &[T]) -> bool,
    pub(super) update_row: unsafe fn(&mut [T], T, &[T]),
    pub(super) has_invalid: unsafe fn(&[T]) -> bool,
}

impl<T: Float> Routines<T> {
    /// The ε of the table's semiring.
    #[inline(always)]
    pub(in crate::dense) fn epsilon(&self) -> T {
        self.semiring.epsilon()
    }

    /// Fails with the error for an invalid entry unless `is_valid`.
    #[inline(always)]
    fn require_valid(&self, is_valid: bool) -> Result<()> {
        if is_valid {
            Ok(())
        } else {
            Err(make_entry_error(self.semiring))
        }
    }

    /// See [`loops::pack_panels`](super::loops::pack_panels).
    #[inline]
    pub(in crate::dense) fn pack_panels(
        &self,
        output: &mut [T],
        layout: PanelLayout,
        source: &StridedView<T>,
    ) -> Result<()> {
        self.require_valid(unsafe { (self.pack_panels)(output, layout, source) })
    }

    /// See [`IntegerEncoding::encode_panels`].
    #[inline]
    pub(in crate::dense) fn encode_panels(
        &self,
        codes: IntegerEncoding,
        output: &mut [i32],
        layout: PanelLayout,
        source: StridedView<T>,
        is_upper_half: bool,
    ) -> bool {
        unsafe { (self.encode_panels)(codes, output, layout, source, is_upper_half) }
    }

    /// See [`IntegerEncoding::decode_tile`].
    #[inline]
    pub(in crate::dense) fn decode_tile(
        &self,
        codes: IntegerEncoding,
        sums: &[i32],
        c: StridedViewMut<T>,
        overwrite: bool,
    ) {
        unsafe { (self.decode_tile)(codes, sums, c, overwrite) }
    }

    /// See [`loops::find_argmax`](super::loops::find_argmax).
    #[inline]
    pub(in crate::dense) fn find_argmax(&self, task: &mut ArgmaxTask<T>) {
        unsafe { (self.find_argmax)(task) }
    }

    /// See [`loops::multiply_direct`](super::loops::multiply_direct).
    #[inline]
    pub(in crate::dense) fn multiply_direct(&self, product: &mut ProductTask<T>) -> Result<()> {
        self.require_valid(unsafe {
            self.multiply_direct[usize::from(product.index.is_some())](product)
        })
    }

    /// See [`loops::multiply_vector`](super::loops::multiply_vector).
    #[inline]
    pub(in crate::dense) fn multiply_vector(
        &self,
        c: &mut [T],
        a: &StridedView<T>,
        x: &[T],
    ) -> Result<()> {
        self.require_valid(unsafe { (self.multiply_vector)(c, a, x) })
    }

    /// c ← c ⊕ scalar ⊗ row.
    #[inline]
    pub(in crate::dense) fn update_row(&self, c: &mut [T], scalar: T, row: &[T]) {
        unsafe { (self.update_row)(c, scalar, row) }
    }

    /// Fails if any of `values` is NaN, or in max-times negative.
    #[inline]
    pub(in crate::dense) fn check_entries(&self, values: &[T]) -> Result<()> {
        self.require_valid(!unsafe { (self.has_invalid)(values) })
    }
}

/// Builds a [`KernelVariant`] by compiling the loops for vectors of `f64`, `f32`, `i32` and pairs
/// of `i16`, under the attribute that enables the kernel's CPU features. `tile` gives the rows of a
/// tile and its possible widths in vectors. `block` gives the bytes of B that fit in the L2 cache.
macro_rules! variant {
    (
        $name:literal if $is_supported:expr,
        vectors [$double:ty, $single:ty, $integer:ty, $integer_pair:ty],
        tile $rows:literal x [$($columns:literal),+],
        block $block:expr,
        $(#[$features:meta])?
    ) => {{
        use $crate::dense::float::Float;
        use $crate::dense::kernel::encoding::IntegerEncoding;
        use $crate::dense::kernel::loops;
        use $crate::dense::kernel::otimes::{Min, Otimes, Plus, Times};
        use $crate::dense::kernel::routines::{Routines, TileFn, TileSet};
        use $crate::dense::kernel::strided::{StridedView, StridedViewMut};
        use $crate::dense::kernel::task::{ProductTask, ArgmaxTask};
        use $crate::dense::kernel::tile::{self, SHORT_TILE_ROWS, Tile};
        use $crate::dense::kernel::vector::{FloatVector, Vector};

        const VECTORS: usize = [$($columns),+].len();
        const fn count_columns<V: Vector>() -> usize {
            VECTORS * V::LANES
        }
        const WORDS: usize = count_columns::<$integer>();

        $(#[$features])?
        fn run_tile<V: Vector, O: Otimes<V>, const ROWS: usize, const COLUMNS: usize>(
            operands: &mut Tile<V::Word>,
        ) {
            // SAFETY: this function is compiled with the CPU features of `V`.
            unsafe { tile::compute_tile::<V, O, ROWS, COLUMNS>(operands) }
        }
        $(#[$features])?
        fn find_argmax<T: Float, V: FloatVector<Word = T>, O: Otimes<V>, const WIDTH: usize>(
            operands: &mut ArgmaxTask<T>,
        ) {
            // SAFETY: as for `run_tile`.
            unsafe { loops::find_argmax::<T, V, O, WIDTH>(operands) }
        }
        $(#[$features])?
        fn has_invalid<T: Float, V: FloatVector<Word = T>, O: Otimes<V>>(values: &[T]) -> bool {
            // SAFETY: as for `run_tile`.
            unsafe { loops::has_invalid::<T, V, O>(values) }
        }
        $(#[$features])?
        fn pack_panels<T: Float, V: FloatVector<Word = T>, O: Otimes<V>, const WIDTH: usize>(
            output: &mut [T], layout: (usize, usize), source: &StridedView<T>,
        ) -> bool {
            // SAFETY: as for `run_tile`.
            unsafe { loops::pack_panels::<T, V, O, WIDTH>(output, layout, source) }
        }
        $(#[$features])?
        fn multiply_direct<T: Float, V: FloatVector<Word = T>, O: Otimes<V>, const INDEX: bool>(
            task: &mut ProductTask<T>,
        ) -> bool {
            // SAFETY: as for `run_tile`.
            unsafe { loops::multiply_direct::<T, V, O, INDEX>(task) }
        }
        $(#[$features])?
        fn multiply_vector<T: Float, V: FloatVector<Word = T>, O: Otimes<V>>(
            c: &mut [T], a: &StridedView<T>, x: &[T],
        ) -> bool {
            // SAFETY: as for `run_tile`.
            unsafe { loops::multiply_vector::<T, V, O>(c, a, x) }
        }
        $(#[$features])?
        fn encode_panels<T: Float>(
            codes: IntegerEncoding, output: &mut [i32], layout: (usize, usize),
            source: StridedView<T>, is_upper_half: bool,
        ) -> bool {
            codes.encode_panels::<T, WORDS>(output, layout, source, is_upper_half)
        }
        $(#[$features])?
        fn decode_tile<T: Float>(
            codes: IntegerEncoding, sums: &[i32], c: StridedViewMut<T>, overwrite: bool,
        ) {
            codes.decode_tile::<T, WORDS>(sums, c, overwrite);
        }
        $(#[$features])?
        fn update_row<T: Float, V: Vector, O: Otimes<V>>(c: &mut [T], scalar: T, row: &[T]) {
            loops::update_row(O::SEMIRING, c, scalar, row);
        }

        const fn make_tile_set<V: Vector, O: Otimes<V>>() -> TileSet<V::Word> {
            let shapes: &[[TileFn<V::Word>; 2]] = const {
                &[$([
                    run_tile::<V, O, SHORT_TILE_ROWS, $columns> as TileFn<_>,
                    run_tile::<V, O, $rows, $columns>,
                ]),+]
            };
            let width = count_columns::<V>();
            TileSet { height: $rows, width, lanes: V::LANES, block: $block, shapes }
        }
        static INTEGERS: [TileSet<i32>; 2] =
            [make_tile_set::<$integer, Plus>(), make_tile_set::<$integer_pair, Plus>()];
        const fn make_routines<
            T: Float, V: FloatVector<Word = T>, O: Otimes<V>, const WIDTH: usize,
        >() -> Routines<T> {
            Routines {
                semiring: O::SEMIRING,
                tiles: make_tile_set::<V, O>(),
                integers: &INTEGERS,
                pack_panels: pack_panels::<T, V, O, WIDTH>,
                encode_panels: encode_panels::<T>,
                decode_tile: decode_tile::<T>,
                find_argmax: find_argmax::<T, V, O, WIDTH>,
                multiply_direct: [
                    multiply_direct::<T, V, O, false>,
                    multiply_direct::<T, V, O, true>,
                ],
                multiply_vector: multiply_vector::<T, V, O>,
                update_row: update_row::<T, V, O>,
                has_invalid: has_invalid::<T, V, O>,
            }
        }
        const fn make_tables<T: Float, V: FloatVector<Word = T>, const WIDTH: usize>(
        ) -> [Routines<T>; 3] {
            [
                make_routines::<T, V, Plus, WIDTH>(),
                make_routines::<T, V, Times, WIDTH>(),
                make_routines::<T, V, Min, WIDTH>(),
            ]
        }
        KernelVariant {
            name: $name,
            is_supported: || $is_supported,
            test_status: std::sync::atomic::AtomicU8::new(0),
            double: make_tables::<f64, $double, { count_columns::<$double>() }>(),
            single: make_tables::<f32, $single, { count_columns::<$single>() }>(),
        }
    }};
}
