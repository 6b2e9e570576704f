//! Bindings for `maxplus_core::series`.

use pyo3::prelude::*;

mod exponents;
mod matrix;
mod scalar;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<scalar::Series>()?;
    module.add_class::<matrix::Matrix>()?;
    module.add_function(wrap_pyfunction!(matrix::compute_graph_transfer, module)?)
}
