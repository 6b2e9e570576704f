//! Bindings for trains with a choice of routes. Times and costs are integers in the problem's
//! units.

use std::time::{Duration, Instant};

use maxplus_core::Error;
use maxplus_core::control::plans::{
    self, CostTerm, Operation, ResourceUse, RoutingResult, Traffic,
};
use numpy::IntoPyArray;
use pyo3::prelude::*;

use super::convert::{Array, to_search_limits};
use crate::call::run_detached;

/// The minimum time between two progress reports with the same cost and bound.
const REPORT_INTERVAL: Duration = Duration::from_millis(200);

/// Duration, earliest and latest start, resources with their release times, and successors.
type OperationRow = (i64, i64, Option<i64>, Vec<(u32, i64)>, Vec<u32>);
/// Train, operation, threshold, rate and step.
type TermRow = (u32, u32, i64, i64, i64);

#[pyclass(frozen, name = "Traffic", module = "maxplus._core.plans")]
struct PyTraffic(Traffic);

/// The flattened (time, train, operation) of each event, the cost, the bound and the steps taken.
type ScheduleTuple<'py> = (Array<'py, i64>, i64, i64, usize);

#[pymethods]
impl PyTraffic {
    // Validates and builds a problem from each train's operations and the cost `terms`.
    #[new]
    fn new(py: Python<'_>, trains: Vec<Vec<OperationRow>>, terms: Vec<TermRow>) -> PyResult<Self> {
        let operation =
            |(duration, earliest, latest, resources, successors): OperationRow| Operation {
                duration,
                earliest,
                latest,
                resources: (resources.into_iter())
                    .map(|(resource, release)| ResourceUse { resource, release })
                    .collect(),
                successors,
            };
        let term = |(train, node, threshold, rate, step)| {
            (
                train,
                CostTerm {
                    node,
                    threshold,
                    rate,
                    step,
                },
            )
        };
        run_detached(py, || {
            let trains = trains
                .into_iter()
                .map(|train| train.into_iter().map(operation).collect());
            let terms: Vec<_> = terms.into_iter().map(term).collect();
            Traffic::new(&trains.collect::<Vec<_>>(), &terms).map(Self)
        })
    }

    /// Returns the best schedule, or else a train that is infeasible even without other trains.
    fn route_trains<'py>(
        &self,
        py: Python<'py>,
        limits: (Option<f64>, Option<usize>),
        seed: u64,
        progress: Py<PyAny>,
    ) -> PyResult<(Option<ScheduleTuple<'py>>, Option<u32>)> {
        let limits = to_search_limits(limits);
        let (mut last_values, mut last_report_time) = ((None, 0), Instant::now());
        let mut callback_error = None;
        let mut report = |cost, bound| {
            if (cost, bound) == last_values && last_report_time.elapsed() < REPORT_INTERVAL {
                return Ok(());
            }
            (last_values, last_report_time) = ((cost, bound), Instant::now());
            callback_error = Python::attach(|py| progress.call1(py, (cost, bound)).err());
            callback_error
                .as_ref()
                .map_or(Ok(()), |_| Err(Error::Interrupted))
        };
        let result = run_detached(py, || {
            plans::route_trains(&self.0, limits, seed, &mut report)
        });
        Ok(match callback_error.map_or(result, Err)? {
            RoutingResult::Infeasible { train } => (None, train),
            RoutingResult::Best {
                events,
                cost,
                bound,
                work,
            } => {
                let flat = events
                    .iter()
                    .flat_map(|start| [start.time, start.train.into(), start.operation.into()]);
                (
                    Some((flat.collect::<Vec<_>>().into_pyarray(py), cost, bound, work)),
                    None,
                )
            }
        })
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<PyTraffic>()
}
