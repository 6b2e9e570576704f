//! The entry point for all calls into the core. It releases the interpreter, polls for Ctrl-C and
//! converts errors and panics to Python exceptions.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use maxplus_core::{Error, Result, runtime};
use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;

thread_local! {
    /// The exception that a signal handler raised during the current call.
    static SIGNAL_ERROR: Cell<Option<PyErr>> = const { Cell::new(None) };
}

/// Runs Python's pending signal handlers, and returns whether one raised an exception.
fn check_signals() -> bool {
    match Python::try_attach(|py| py.check_signals()) {
        Some(Err(error)) => {
            SIGNAL_ERROR.set(Some(error));
            true
        }
        _ => false,
    }
}

/// Runs `task` with the interpreter released, until it returns or a signal handler raises.
pub fn run_detached<T: Send>(
    py: Python<'_>,
    task: impl FnOnce() -> Result<T> + Send,
) -> PyResult<T> {
    let result = run_attached(py, || {
        py.detach(|| runtime::run_interruptible(check_signals, task))
    });
    SIGNAL_ERROR.take().map_or(result, Err)
}

/// Runs a `task` of a few microseconds, for which releasing the interpreter would cost too much.
pub fn run_attached<T>(py: Python<'_>, task: impl FnOnce() -> Result<T>) -> PyResult<T> {
    match catch_unwind(AssertUnwindSafe(task)) {
        Ok(result) => result.map_err(|error| convert_error(py, error)),
        Err(panic) => {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied());
            let message = format!(
                "internal error in maxplus: {}",
                text.unwrap_or("no details")
            );
            Err(make_exception(py, "MaxPlusError", message, None))
        }
    }
}

/// Converts `error` to the Python exception for its variant, with the circuit if it has one.
fn convert_error(py: Python<'_>, error: Error) -> PyErr {
    let message = error.to_string();
    let (class, circuit) = match error {
        Error::Invalid(_) => ("InputError", None),
        Error::Deadlock { circuit } => ("DeadlockError", Some(circuit)),
        Error::PositiveCircuit { circuit } => ("PositiveCircuitError", Some(circuit)),
        Error::Overflow(_) => ("IntegerOverflowError", None),
        Error::Limit(_) => ("LimitError", None),
        Error::Memory(_) => ("OutOfMemoryError", None),
        Error::Interrupted => return PyKeyboardInterrupt::new_err(()),
    };
    make_exception(py, class, message, circuit)
}

/// Instantiates the exception named `class` in `maxplus._utils.errors`. If that fails, it returns
/// the error of the failure instead.
fn make_exception(
    py: Python<'_>,
    class: &str,
    message: String,
    circuit: Option<Vec<usize>>,
) -> PyErr {
    let class = py
        .import("maxplus._utils.errors")
        .and_then(|errors| errors.getattr(class));
    let value = class.and_then(|class| match circuit {
        Some(circuit) => class.call1((message, circuit)),
        None => class.call1((message,)),
    });
    value.map_or_else(|error| error, PyErr::from_value)
}
