//! Allocation that returns an error instead of aborting or triggering the OOM killer.

use std::fs::read_to_string;

use crate::{Error, Result};

/// Smaller requests are not compared with the available memory, which is slow to query.
const MIN_CHECKED_BYTES: u128 = 32 << 20;

/// Fails with [`Error::Memory`] unless `bytes` can be allocated now.
///
/// A computation with many allocations calls this first, with their total. `describe` returns the
/// subject of the error message, such as "a 9000 × 9000 product".
pub fn require_memory(bytes: u128, describe: impl FnOnce() -> String) -> Result<()> {
    if bytes < MIN_CHECKED_BYTES {
        return Ok(());
    }
    // The probe detects limits on the address space without touching any page.
    let can_reserve = |bytes| {
        let mut probe = Vec::<u8>::new();
        let is_reserved = probe.try_reserve_exact(bytes).is_ok();
        std::hint::black_box(&probe);
        is_reserved
    };
    if query_available_memory().is_none_or(|available_bytes| bytes <= available_bytes)
        && usize::try_from(bytes).is_ok_and(can_reserve)
    {
        return Ok(());
    }
    Err(make_memory_error(bytes, &describe()))
}

/// Returns an empty vector with capacity for `len` items.
pub fn try_with_capacity<T>(len: usize) -> Result<Vec<T>> {
    let mut vector = Vec::new();
    try_reserve(&mut vector, len)?;
    Ok(vector)
}

/// Returns a vector of `len` copies of `value`.
pub fn allocate_filled<T: Clone>(len: usize, value: T) -> Result<Vec<T>> {
    let mut vector = try_with_capacity(len)?;
    vector.resize(len, value);
    Ok(vector)
}

/// Collects `items` into a vector with a single allocation.
pub fn try_collect<T>(items: impl ExactSizeIterator<Item = T>) -> Result<Vec<T>> {
    let mut vector = try_with_capacity(items.len())?;
    vector.extend(items);
    Ok(vector)
}

/// Reserves capacity for `additional` items, growing geometrically as [`Vec::reserve`] does.
#[inline]
pub fn try_reserve<T>(vector: &mut Vec<T>, additional: usize) -> Result<()> {
    if vector.capacity() - vector.len() >= additional {
        return Ok(());
    }
    grow_vector(vector, additional.max(vector.len()))
}

/// Reserves capacity for `additional` more items, or fails if they exceed the available memory.
#[cold]
fn grow_vector<T>(vector: &mut Vec<T>, additional: usize) -> Result<()> {
    let bytes = additional as u128 * size_of::<T>() as u128;
    let describe = || format!("an array of {additional} items");
    if bytes >= MIN_CHECKED_BYTES
        && query_available_memory().is_some_and(|available_bytes| bytes > available_bytes)
    {
        return Err(make_memory_error(bytes, &describe()));
    }
    (vector.try_reserve_exact(additional)).map_err(|_| make_memory_error(bytes, &describe()))?;
    #[cfg(target_os = "linux")]
    advise_huge_pages(vector.spare_capacity_mut());
    Ok(())
}

/// Requests 2 MiB pages for the aligned part of `memory`, as NumPy does. Each small page costs a
/// page fault, and most reads of a large graph then miss the TLB, which takes a seventh of the time
/// of its analysis.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn advise_huge_pages<T>(memory: &mut [T]) {
    use std::ffi::{c_int, c_void};
    unsafe extern "C" {
        fn madvise(start: *mut c_void, length: usize, advice: c_int) -> c_int;
    }
    const MADV_HUGEPAGE: c_int = 14;
    const HUGE_PAGE_BYTES: usize = 2 << 20;
    let start = memory.as_mut_ptr().cast::<u8>();
    let offset = start.align_offset(HUGE_PAGE_BYTES);
    let length = size_of_val(memory).saturating_sub(offset) / HUGE_PAGE_BYTES * HUGE_PAGE_BYTES;
    if length > 0 {
        // SAFETY: the range lies within `memory`, and this advice changes no content.
        unsafe { madvise(start.wrapping_add(offset).cast(), length, MADV_HUGEPAGE) };
    }
}

/// Returns the [`Error::Memory`] which states that `description` needs `bytes`, shown in GiB.
fn make_memory_error(bytes: u128, description: &str) -> Error {
    let gibibytes = bytes as f64 / f64::from(1 << 30);
    Error::Memory(format!(
        "{description} needs {gibibytes:.2} GiB of memory, which is more than is free"
    ))
}

/// Returns the available bytes on Linux, where overcommit lets oversized allocations succeed.
fn query_available_memory() -> Option<u128> {
    let parse_field = |text: &str, key: &str| -> Option<u128> {
        let rest = text.lines().find_map(|line| line.strip_prefix(key))?;
        rest.split_whitespace().next()?.parse().ok()
    };
    let meminfo = read_to_string("/proc/meminfo").ok()?;
    let host_bytes = 1024
        * (parse_field(&meminfo, "MemAvailable:")?
            + parse_field(&meminfo, "SwapFree:").unwrap_or(0));
    let query_cgroup = || {
        let limit = parse_field(&read_to_string("/sys/fs/cgroup/memory.max").ok()?, "")?;
        let used = parse_field(&read_to_string("/sys/fs/cgroup/memory.stat").ok()?, "anon ")?;
        Some(limit.saturating_sub(used))
    };
    Some(query_cgroup().map_or(host_bytes, |available_bytes| {
        available_bytes.min(host_bytes)
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn oversized_allocation_returns_memory_error() {
        assert!(matches!(
            allocate_filled(1 << 50, 0u64),
            Err(Error::Memory(_))
        ));
        assert!(matches!(
            allocate_filled(usize::MAX, 0u64),
            Err(Error::Memory(_))
        ));
        let error = require_memory(1 << 70, || "a product".into()).unwrap_err();
        assert!(error.to_string().starts_with("a product needs"));
        assert_eq!(allocate_filled(3, 7), Ok(vec![7; 3]));
    }
}
