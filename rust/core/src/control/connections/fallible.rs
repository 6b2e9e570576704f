//! Vector operations that return an error if memory is insufficient.

use crate::Result;
use crate::runtime::memory::{try_collect, try_reserve};

/// Appends `item`, or fails if memory is insufficient.
pub(super) fn try_push<T>(vector: &mut Vec<T>, item: T) -> Result<()> {
    try_reserve(vector, 1)?;
    vector.push(item);
    Ok(())
}

/// Returns a copy of `items`, or fails if memory is insufficient.
pub(super) fn try_copy<T: Copy>(items: &[T]) -> Result<Vec<T>> {
    try_collect(items.iter().copied())
}
