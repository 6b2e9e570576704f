//! Python bindings for `maxplus_core::control::plans`. Input times are in minutes. Event times are
//! returned in fine ticks, which later calls accept unchanged.

use maxplus_core::control::plans;
use pyo3::prelude::*;

use model::PyModel;

mod arguments;
mod closed_loop;
mod convert;
mod cyclic;
mod lists;
mod model;
mod routes;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("FINE_TICKS_PER_MINUTE", plans::FINE_TICKS_PER_MINUTE)?;
    module.add_class::<PyModel>()?;
    cyclic::register(module)?;
    closed_loop::register(module)?;
    routes::register(module)?;
    lists::register(module)
}
