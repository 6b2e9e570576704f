//! The Python classes that hold the inputs of every delay computation.

use maxplus_core::delay::{Delay, PrimaryDelays, Timetable, WaitingRule};
use maxplus_core::graph::Arcs;
use maxplus_core::runtime::memory::try_collect;
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use crate::call::{run_attached, run_detached};

pub(super) type Column<'py, T> = Bound<'py, PyArray1<T>>;

#[pyclass(frozen, name = "Timetable", module = "maxplus._core.delay")]
pub struct PyTimetable(pub Timetable);

#[pymethods]
impl PyTimetable {
    // `source`, `target`, `slack` in ticks and `tokens` are indexed by activity.
    #[new]
    fn new(
        py: Python<'_>,
        event_count: usize,
        source: PyReadonlyArray1<u32>,
        target: PyReadonlyArray1<u32>,
        slack: PyReadonlyArray1<i64>,
        tokens: PyReadonlyArray1<u32>,
        periodic: bool,
    ) -> PyResult<Self> {
        let (source, target) = (source.as_slice()?, target.as_slice()?);
        let (slack, tokens) = (slack.as_slice()?, tokens.as_slice()?);
        run_detached(py, || {
            Timetable::new(
                Arcs::new(event_count, source, target)?,
                slack,
                tokens,
                periodic,
            )
            .map(Self)
        })
    }

    // The number of activities with negative slack.
    #[getter]
    fn violation_count(&self) -> usize {
        self.0.violations().len()
    }
}

#[pyclass(frozen, module = "maxplus._core.delay")]
#[pyo3(name = "PrimaryDelays")]
pub struct PyPrimaryDelays(pub PrimaryDelays);

#[pymethods]
impl PyPrimaryDelays {
    // Each entry is (event or activity index, period, delay in ticks).
    #[new]
    fn new(events: Vec<(u32, u32, i64)>, activities: Vec<(u32, u32, i64)>) -> Self {
        let delay = |(index, period, ticks)| Delay {
            index,
            period,
            ticks,
        };
        Self(PrimaryDelays {
            events: events.into_iter().map(delay).collect(),
            activities: activities.into_iter().map(delay).collect(),
        })
    }
}

#[pyclass(frozen, module = "maxplus._core.delay")]
#[pyo3(name = "WaitingRule")]
pub struct PyWaitingRule(pub WaitingRule);

#[pymethods]
impl PyWaitingRule {
    // `limits[activity]` is the waiting limit in ticks. With `foresight`, a train does not wait for
    // a feeder that will exceed it.
    #[new]
    fn new(py: Python<'_>, limits: PyReadonlyArray1<i64>, foresight: bool) -> PyResult<Self> {
        let limits = limits.as_slice()?;
        run_attached(py, || {
            WaitingRule::new(try_collect(limits.iter().copied())?, foresight).map(Self)
        })
    }
}
