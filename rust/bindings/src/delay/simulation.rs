//! Bindings for the simulation and its tallies.

use std::iter::zip;
use std::sync::Arc;

use maxplus_core::delay::simulation::{
    ChangeTable, Distribution, MAX_DELAY, MAX_MEAN, MAX_PERIODS, MAX_THRESHOLDS, RecordCounts,
    Role, SimulationConfig, Simulator, TABLE_SIZE, Tally, TrainModel, fit_table, hash_name,
};
use maxplus_core::runtime::memory::{allocate_filled, try_collect};
use maxplus_core::{Error, runtime};
use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use super::types::{Column, PyTimetable, PyWaitingRule};
use crate::call::{run_attached, run_detached};

#[derive(FromPyObject)]
enum DistributionArgument<'py> {
    Recorded(PyReadonlyArray1<'py, i16>),
    Table(PyReadonlyArray1<'py, i64>, PyReadonlyArray1<'py, f64>),
    /// The probability, the mean, and whether the mean is a fraction of the minimum.
    Exponential(f64, f64, bool),
    Probabilistic(f64),
}

impl DistributionArgument<'_> {
    /// Copies the argument into a [`Distribution`]. Fails if a change table has the wrong size.
    fn to_distribution(&self, py: Python<'_>) -> PyResult<Distribution> {
        Ok(match *self {
            DistributionArgument::Recorded(ref entries) => {
                let entries = entries.as_slice()?;
                Distribution::Recorded(Arc::new(run_attached(py, || ChangeTable::new(entries))?))
            }
            DistributionArgument::Probabilistic(probability) => {
                Distribution::Probabilistic(probability)
            }
            DistributionArgument::Exponential(probability, share, true) => {
                Distribution::Proportional { probability, share }
            }
            DistributionArgument::Exponential(probability, mean, false) => {
                Distribution::Exponential { probability, mean }
            }
            DistributionArgument::Table(ref values, ref weights) => {
                let (values, weights) = (values.as_array(), weights.as_array());
                Distribution::Table(zip(values.iter().copied(), weights.iter().copied()).collect())
            }
        })
    }
}

/// The attributes of the Python class `DelayModel`.
#[derive(FromPyObject)]
struct DelayModel<'py> {
    distributions: Vec<DistributionArgument<'py>>,
    distribution_indices: PyReadonlyArray1<'py, u32>,
    floor: PyReadonlyArray1<'py, i64>,
    start_distribution_indices: PyReadonlyArray1<'py, u32>,
    start_offset: PyReadonlyArray1<'py, i64>,
    offset: PyReadonlyArray1<'py, i64>,
    enforces_minimum: PyReadonlyArray1<'py, bool>,
    shared: PyReadonlyArray1<'py, u64>,
}

/// The attributes of the Python class `Job`.
#[derive(FromPyObject)]
struct Job<'py> {
    model: DelayModel<'py>,
    role: PyReadonlyArray1<'py, u8>,
    minimum: PyReadonlyArray1<'py, i64>,
    keys: PyReadonlyArray1<'py, u64>,
    group_count: usize,
    membership: PyReadonlyArray1<'py, u32>,
    thresholds: Vec<i64>,
    warmup: u32,
    periods: u32,
    seed: u64,
}

#[derive(IntoPyObject)]
struct SummaryColumns<'py> {
    event_counts: Column<'py, u32>,
    means: Column<'py, f64>,
    errors: Column<'py, f64>,
    own: Column<'py, f64>,
    quantiles: Column<'py, f64>,
    by_period: Column<'py, f64>,
    missed: Column<'py, u32>,
    missed_error: f64,
}

#[pyclass(frozen, name = "Simulator", module = "maxplus._core.delay")]
pub struct PySimulator(pub Simulator);

#[pymethods]
impl PySimulator {
    #[new]
    fn new(
        py: Python<'_>,
        timetable: &PyTimetable,
        waiting: &PyWaitingRule,
        job: Job,
    ) -> PyResult<Self> {
        let model = &job.model;
        let distributions = model
            .distributions
            .iter()
            .map(|argument| argument.to_distribution(py));
        let distributions = distributions.collect::<PyResult<Vec<_>>>()?;
        let role =
            |&code: &u8| [Role::NewTrip, Role::SameTrip, Role::OtherTrain][usize::from(code) % 3];
        let roles: Vec<_> = job.role.as_slice()?.iter().map(role).collect();
        let config = SimulationConfig {
            distributions: &distributions,
            distribution_indices: model.distribution_indices.as_slice()?,
            trains: TrainModel {
                floor: model.floor.as_slice()?,
                start_distribution_indices: model.start_distribution_indices.as_slice()?,
                start_offset: model.start_offset.as_slice()?,
                role: &roles,
                offset: model.offset.as_slice()?,
                enforces_minimum: model.enforces_minimum.as_slice()?,
                shared: model.shared.as_slice()?,
            },
            minimum: job.minimum.as_slice()?,
            keys: job.keys.as_slice()?,
            waiting: &waiting.0,
            group_count: job.group_count,
            membership: job.membership.as_slice()?.as_chunks().0,
            thresholds: &job.thresholds,
            warmup: job.warmup,
            periods: job.periods,
            seed: job.seed,
        };
        run_detached(py, || Simulator::new(&timetable.0, &config).map(Self))
    }

    #[getter]
    fn undelayed_count(&self) -> usize {
        self.0.undelayed_count()
    }

    // Fails if `runs` × counted periods is 2³² or more.
    fn check_runs(&self, py: Python<'_>, runs: u64) -> PyResult<()> {
        run_detached(py, || self.0.check_runs(runs))
    }

    // Returns an empty tally for this simulation.
    fn create_tally(&self, py: Python<'_>) -> PyResult<PyTally> {
        run_detached(py, || self.0.create_tally().map(PyTally))
    }

    // Simulates the runs `start..stop` and adds them to `tally`, on all threads if `threaded`.
    fn run_simulations(
        &self,
        py: Python<'_>,
        start: u64,
        stop: u64,
        threaded: bool,
        mut tally: PyRefMut<PyTally>,
    ) -> PyResult<()> {
        let tally = &mut tally.0;
        run_detached(py, || self.0.run_simulations(start..stop, threaded, tally))
    }

    // Simulates a single day `runs` times. Returns each event's delay quantiles in ticks at the
    // ascending `probabilities`, flattened by event, and for each activity the number of runs in
    // which it was missed.
    fn forecast_quantiles<'py>(
        &self,
        py: Python<'py>,
        runs: u32,
        probabilities: Vec<f64>,
    ) -> PyResult<(Column<'py, i32>, Column<'py, u32>)> {
        let forecast = run_detached(py, || self.0.forecast_quantiles(runs, &probabilities))?;
        Ok((
            forecast.quantiles.into_pyarray(py),
            forecast.missed.into_pyarray(py),
        ))
    }

    // Returns the statistics of `tally` as flat arrays, with the events before the groups, times in
    // ticks and quantiles at `probabilities`.
    fn summarize_tally<'py>(
        &self,
        py: Python<'py>,
        tally: PyRef<PyTally>,
        probabilities: Vec<f64>,
    ) -> PyResult<SummaryColumns<'py>> {
        let tally = &tally.0;
        let summary = run_detached(py, || self.0.summarize_tally(tally, &probabilities))?;
        Ok(SummaryColumns {
            event_counts: summary.event_counts.into_pyarray(py),
            means: summary.means.into_pyarray(py),
            errors: summary.errors.into_pyarray(py),
            own: summary.own.into_pyarray(py),
            quantiles: summary.quantiles.into_pyarray(py),
            by_period: summary.by_period.into_pyarray(py),
            missed: summary.missed.into_pyarray(py),
            missed_error: summary.missed_error,
        })
    }
}

#[pyclass(name = "Tally", module = "maxplus._core.delay")]
struct PyTally(Tally);

#[pymethods]
impl PyTally {
    // Adds the runs in `encoded`, the output of `encode` for a tally of the same simulation.
    fn merge_encoded(&mut self, py: Python<'_>, encoded: &[u8]) -> PyResult<()> {
        run_detached(py, || self.0.merge_encoded(encoded))
    }

    // Serializes the tally for `merge_encoded` in another process.
    fn encode<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        let bytes = run_detached(py, || self.0.encode())?;
        PyBytes::new_with(py, bytes.len(), |buffer| {
            buffer.copy_from_slice(&bytes);
            Ok(())
        })
    }
}

// Returns a random key for each of `names`, which depends only on that name.
#[pyfunction]
fn hash_names(py: Python<'_>, names: Vec<String>) -> PyResult<Bound<'_, PyArray1<u64>>> {
    Ok(
        run_detached(py, || try_collect(names.iter().map(|name| hash_name(name))))?
            .into_pyarray(py),
    )
}

/// Fits one change table for each of `segments`, which are (first cell, end cell, waits, odds).
/// `cells` holds the lateness, change and count columns.
#[pyfunction]
fn fit_tables<'py>(
    py: Python<'py>,
    cells: (
        PyReadonlyArray1<i32>,
        PyReadonlyArray1<i32>,
        PyReadonlyArray1<u32>,
    ),
    segments: Vec<(usize, usize, bool, f64)>,
) -> PyResult<Column<'py, i16>> {
    let (lateness, change, count) = (
        cells.0.as_slice()?,
        cells.1.as_slice()?,
        cells.2.as_slice()?,
    );
    let tables = run_detached(py, || {
        let mut tables = allocate_filled(segments.len() * TABLE_SIZE, 0)?;
        let items = zip(&segments, tables.chunks_mut(TABLE_SIZE));
        runtime::for_each(items, |(&(first, end, waits, odds), entries)| {
            runtime::check_interrupt()?;
            let cells = first..end;
            let (Some(lateness), Some(change), Some(count)) = (
                lateness.get(cells.clone()),
                change.get(cells.clone()),
                count.get(cells),
            ) else {
                return Err(Error::Invalid(
                    "a segment's range of cells is out of bounds".into(),
                ));
            };
            fit_table(
                RecordCounts {
                    lateness,
                    change,
                    count,
                },
                waits,
                odds,
                entries,
            )
        })?;
        Ok(tables)
    })?;
    Ok(tables.into_pyarray(py))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("MAX_DELAY", MAX_DELAY)?;
    module.add("MAX_MEAN", MAX_MEAN)?;
    module.add("MAX_PERIODS", MAX_PERIODS)?;
    module.add("MAX_THRESHOLDS", MAX_THRESHOLDS)?;
    module.add("TABLE_SIZE", TABLE_SIZE)?;
    module.add_function(wrap_pyfunction!(fit_tables, module)?)?;
    module.add_class::<PySimulator>()?;
    module.add_class::<PyTally>()?;
    module.add_function(wrap_pyfunction!(hash_names, module)?)
}
