//! Bindings for the thread count and the memory check.

use maxplus_core::runtime;
use pyo3::prelude::*;

use crate::call::run_attached;

#[pyfunction]
fn get_thread_count() -> usize {
    runtime::get_thread_count()
}

// Sets the number of threads per call, from 1 to `MAX_THREADS`, for the entire process.
#[pyfunction]
fn set_thread_count(py: Python<'_>, thread_count: usize) -> PyResult<()> {
    run_attached(py, || runtime::set_thread_count(thread_count))
}

// Raises `OutOfMemoryError` unless `byte_count` bytes can be allocated now. `description` is the
// subject of the message.
#[pyfunction]
fn require_memory(py: Python<'_>, byte_count: f64, description: String) -> PyResult<()> {
    run_attached(py, || {
        runtime::memory::require_memory(byte_count as u128, || description)
    })
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("MAX_THREADS", runtime::MAX_THREADS)?;
    module.add_function(wrap_pyfunction!(get_thread_count, module)?)?;
    module.add_function(wrap_pyfunction!(set_thread_count, module)?)?;
    module.add_function(wrap_pyfunction!(require_memory, module)?)
}
