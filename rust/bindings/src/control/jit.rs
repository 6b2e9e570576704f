//! Python bindings for `maxplus_core::control::jit`.

use maxplus_core::control::jit::{
    Cause, Deadline, Departure, Floor, Headway, HeadwayBand, Link, Outcome, Peak, Problem, Stop,
};
use maxplus_core::runtime::memory::try_collect;
use numpy::{IntoPyArray, PyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use crate::call::{run_attached, run_detached};

/// A problem as tables with one row per item. The stub lists their columns.
#[derive(FromPyObject)]
struct Tables<'py> {
    rule_count: u32,
    headways: Vec<(u32, Vec<(i64, i64)>)>,
    stops: PyReadonlyArray2<'py, i64>,
    links: PyReadonlyArray2<'py, i64>,
    deadlines: PyReadonlyArray2<'py, i64>,
    floors: PyReadonlyArray2<'py, i64>,
    peaks: PyReadonlyArray2<'py, i64>,
}

/// Converts each row of `table`, which must be contiguous with `N` columns, by calling `item`.
fn convert_rows<const N: usize, T>(
    table: &PyReadonlyArray2<'_, i64>,
    item: impl Fn([i64; N]) -> T,
) -> PyResult<Vec<T>> {
    let rows = table.as_slice()?.as_chunks::<N>().0;
    run_attached(table.py(), || try_collect(rows.iter().copied().map(item)))
}

/// Builds a [`Departure`] from two table cells, without a range check.
fn make_departure(stop: i64, index: i64) -> Departure {
    Departure {
        stop: stop as u32,
        index: index as u32,
    }
}

/// Converts a rule index and its (start date, gap) bands to a [`Headway`].
fn to_headway((rule, bands): (u32, Vec<(i64, i64)>)) -> Headway {
    let bands = bands
        .into_iter()
        .map(|(start, gap)| HeadwayBand { start, gap })
        .collect();
    Headway { rule, bands }
}

impl Tables<'_> {
    /// Converts the tables to an unvalidated [`Problem`]. A negative headway index means no
    /// headway.
    fn into_problem(self) -> PyResult<Problem> {
        let headways = self.headways.into_iter();
        Ok(Problem {
            rule_count: self.rule_count,
            headways: headways.map(to_headway).collect(),
            stops: convert_rows(
                &self.stops,
                |[departure_count, min_headway, max_headway]| Stop {
                    departure_count: departure_count as u32,
                    min_headway: min_headway.try_into().ok(),
                    max_headway: max_headway.try_into().ok(),
                },
            )?,
            links: convert_rows(
                &self.links,
                |[rule, source, from, target, to, count, weight]| Link {
                    rule: rule as u32,
                    source: make_departure(source, from),
                    target: make_departure(target, to),
                    count: count as u32,
                    weight,
                },
            )?,
            deadlines: convert_rows(&self.deadlines, |[rule, stop, index, date]| Deadline {
                rule: rule as u32,
                departure: make_departure(stop, index),
                date,
            })?,
            floors: convert_rows(&self.floors, |[rule, stop, index, date]| Floor {
                rule: rule as u32,
                departure: make_departure(stop, index),
                date,
            })?,
            peaks: convert_rows(&self.peaks, |[rule, stop, departure_count, start, end]| {
                Peak {
                    rule: rule as u32,
                    stop: stop as u32,
                    departure_count: departure_count as u32,
                    start,
                    end,
                }
            })?,
        })
    }
}

/// Returns the dates, or else the rules of a conflict.
#[pyfunction]
fn solve_latest<'py>(
    py: Python<'py>,
    tables: Tables<'py>,
) -> PyResult<(Bound<'py, PyArray1<f64>>, Vec<u32>)> {
    let problem = tables.into_problem()?;
    let (dates, conflict) = match run_detached(py, || problem.solve_latest())? {
        Outcome::Latest(dates) => (dates, Vec::new()),
        Outcome::Conflict(rules) => (Vec::new(), rules),
    };
    Ok((dates.into_pyarray(py), conflict))
}

/// Returns each step of the chain as (stop, departure, kind of cause, row of that cause).
#[pyfunction]
fn explain_date(
    py: Python<'_>,
    tables: Tables<'_>,
    stop: u32,
    index: u32,
) -> PyResult<Vec<(u32, u32, &'static str, u32)>> {
    let problem = tables.into_problem()?;
    run_detached(py, || {
        let chain = problem.explain_date(Departure { stop, index })?;
        try_collect(chain.into_iter().map(|(departure, cause)| {
            let (kind, row) = match cause {
                Cause::Unbounded => ("unbounded", 0),
                Cause::MinHeadway => ("min_headway", 0),
                Cause::MaxHeadway => ("max_headway", 0),
                Cause::Link(row) => ("link", row),
                Cause::Deadline(row) => ("deadline", row),
                Cause::Peak(row) => ("peak", row),
            };
            (departure.stop, departure.index, kind, row)
        }))
    })
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(solve_latest, module)?)?;
    module.add_function(wrap_pyfunction!(explain_date, module)?)
}
