//! The microkernels. This module contains all `unsafe` code of the dense algorithms.
//!
//! A kernel is a set of vector types with a few operations (the `Vector` trait) and a tile shape.
//! The loops are written once, and compiled for each kernel with its CPU features enabled.
#![allow(unsafe_code)]

#[macro_use]
mod routines;
#[macro_use]
mod vector;

mod encoding;
#[cfg(test)]
mod faulty;
mod loops;
#[cfg(target_arch = "aarch64")]
mod neon;
mod otimes;
mod portable;
mod registry;
mod strided;
mod task;
mod tile;
#[cfg(target_arch = "x86_64")]
mod x86;

pub(super) use encoding::IntegerEncoding;
pub use encoding::{LaneWidth, MAX_EXACT_MAGNITUDE};
pub use registry::{Kernel, KernelFloat};
pub(super) use routines::{Routines, TileSet};
pub(super) use strided::{StridedView, StridedViewMut};
pub(super) use task::{ArgmaxTask, CHUNK_TERMS, ProductTask};
pub(super) use tile::{PREFETCH_RUN_BYTES, SHORT_TILE_ROWS, Tile};
pub(super) use vector::MAX_LANES;
