//! Python bindings for `maxplus_core::delay`.

use maxplus_core::delay::UNLIMITED;
use pyo3::prelude::*;

pub use types::{PyPrimaryDelays, PyTimetable, PyWaitingRule};

mod propagation;
mod recovery;
mod retiming;
mod simulation;
mod types;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("UNLIMITED", UNLIMITED)?;
    module.add_class::<PyTimetable>()?;
    module.add_class::<PyPrimaryDelays>()?;
    module.add_class::<PyWaitingRule>()?;
    propagation::register(module)?;
    recovery::register(module)?;
    retiming::register(module)?;
    simulation::register(module)
}
