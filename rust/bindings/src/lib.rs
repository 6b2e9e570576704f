//! The private extension module `maxplus._core`. It converts values and contains no algorithms.

use pyo3::prelude::*;

mod call;
mod control;
mod delay;
mod dense;
mod graph;
mod runtime;
mod series;
mod sparse;
mod spectral;
mod table;
mod track;

type RegisterFn = fn(&Bound<'_, PyModule>) -> PyResult<()>;

const SUBMODULES: &[(&str, RegisterFn)] = &[
    ("connections", control::connections::register),
    ("delay", delay::register),
    ("dense", dense::register),
    ("graph", graph::register),
    ("jit", control::jit::register),
    ("plans", control::plans::register),
    ("runtime", runtime::register),
    ("series", series::register),
    ("sparse", sparse::register),
    ("spectral", spectral::register),
    ("table", table::register),
    ("track", track::register),
];

// Creates each of `SUBMODULES` and adds it to `sys.modules`, so that it can be imported by name.
#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    let py = module.py();
    module.setattr("__version__", env!("CARGO_PKG_VERSION"))?;
    let loaded_modules = py.import("sys")?.getattr("modules")?;
    for (name, register) in SUBMODULES {
        let path = format!("maxplus._core.{name}");
        let submodule = PyModule::new(py, &path)?;
        register(&submodule)?;
        module.setattr(name, &submodule)?;
        loaded_modules.set_item(path, submodule)?;
    }
    Ok(())
}
