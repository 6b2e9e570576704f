//! Bindings for `maxplus_core::spectral::matrix` and `schedule`.

use maxplus_core::Result;
use maxplus_core::graph::{Arcs, NONE};
use maxplus_core::runtime::memory::{allocate_filled, try_collect};
use maxplus_core::spectral::matrix::{self, Method, Problem};
use maxplus_core::spectral::{self, Rationals, Tokens, Weights};
use num_bigint::BigInt;
use num_rational::BigRational;
use numpy::prelude::*;
use numpy::{Element, PyArray1, PyArray2, PyReadonlyArray1};
use pyo3::prelude::*;

use crate::call::{run_attached, run_detached};
use crate::sparse::{CsrTuple, convert_csr};

type Array<'py, T> = Bound<'py, PyArray1<T>>;
type Indices<'py> = PyReadonlyArray1<'py, u32>;

/// Numerators and their common denominator.
#[derive(FromPyObject)]
struct RationalsArgument(Vec<BigInt>, BigInt);

impl From<RationalsArgument> for Rationals {
    fn from(RationalsArgument(numerators, denominator): RationalsArgument) -> Self {
        Self {
            numerators,
            denominator,
        }
    }
}

/// The node count; the source, target, weight and tokens of each arc; whether the weights were
/// float32; and the exact weights, if they were rational.
#[derive(FromPyObject)]
struct GraphArgument<'py>(
    usize,
    Indices<'py>,
    Indices<'py>,
    PyReadonlyArray1<'py, f64>,
    Indices<'py>,
    bool,
    Option<RationalsArgument>,
);

impl GraphArgument<'_> {
    /// Calls `solve` on this graph with the interpreter released, using the exact weights if
    /// present.
    fn run_solver<T: Send>(
        &self,
        py: Python<'_>,
        solve: impl FnOnce(Problem) -> Result<T> + Send,
    ) -> PyResult<T> {
        let (node_count, source, target) = (self.0, self.1.as_slice()?, self.2.as_slice()?);
        let (weights, tokens, is_single_precision) =
            (self.3.as_slice()?, self.4.as_slice()?, self.5);
        let exact = self.6.as_ref();
        run_detached(py, || {
            solve(Problem {
                arcs: Arcs::new(node_count, source, target)?,
                weights: exact.map_or(Weights::Float(weights), |exact| Weights::Big(&exact.0)),
                denominator: exact.map(|exact| &exact.1),
                tokens,
                is_single_precision,
            })
        })
    }
}

/// The eigenvalue, the circuit, and [eigenvector, cycle times, generalised eigenvector].
type EigenTuple<'py> = (Option<BigRational>, Array<'py, usize>, [Array<'py, f64>; 3]);

// Returns the largest eigenvalue, the arc indices of a critical circuit, and three vectors indexed
// by node. `method` is "karp", "power", or Howard's algorithm for any other value.
#[pyfunction]
fn compute_eigen<'py>(
    py: Python<'py>,
    graph: GraphArgument<'py>,
    method: &str,
) -> PyResult<EigenTuple<'py>> {
    let method = match method {
        "karp" => Method::Karp,
        "power" => Method::Power,
        _ => Method::Howard,
    };
    let result = graph.run_solver(py, |problem| matrix::compute_eigen(problem, method))?;
    let vectors = [result.vector, result.cycle_times, result.generalized_vector];
    Ok((
        result.value,
        result.circuit.into_pyarray(py),
        vectors.map(|vector| vector.into_pyarray(py)),
    ))
}

/// Up to this size, validation and conversion in Python would take as long as the computation.
const MAX_SMALL_ROWS: usize = 32;

/// The fields of Python's `EigenTuple`.
type SmallEigenTuple<'py> = (
    f64,
    Option<BigRational>,
    Array<'py, f64>,
    Array<'py, f64>,
    Array<'py, isize>,
    Array<'py, f64>,
);

/// The fast path of `compute_eigen` for a small float64 or int64 array. It returns `None` for any
/// other input and for errors, and the caller then uses the general path with validation.
#[pyfunction]
fn compute_small_eigen<'py>(
    py: Python<'py>,
    matrix: &Bound<'py, PyAny>,
) -> Option<SmallEigenTuple<'py>> {
    fn read_entries<T: Element + Copy>(
        matrix: &Bound<PyAny>,
        to_float: fn(T) -> f64,
    ) -> Option<(usize, Vec<f64>)> {
        let matrix = matrix.cast_exact::<PyArray2<T>>().ok()?;
        let size = matrix.shape()[0];
        let matrix = (matrix.shape()[1] == size && size <= MAX_SMALL_ROWS && matrix.is_aligned())
            .then(|| matrix.try_readonly())?
            .ok()?;
        Some((
            size,
            matrix
                .as_array()
                .iter()
                .map(|&entry| to_float(entry))
                .collect(),
        ))
    }
    let integer_to_float = |entry: i64| {
        if entry.unsigned_abs() < 1 << 53 {
            entry as f64
        } else {
            f64::NAN
        }
    };
    let (size, mut weights) = read_entries(matrix, |entry: f64| entry)
        .or_else(|| read_entries(matrix, integer_to_float))?;
    let present = (0..weights.len()).filter(|&index| weights[index] != f64::NEG_INFINITY);
    let mut endpoints = (
        Vec::with_capacity(size * size),
        Vec::with_capacity(size * size),
    );
    endpoints.extend(present.map(|index| ((index % size) as u32, (index / size) as u32)));
    weights.retain(|&weight| weight != f64::NEG_INFINITY);
    let problem = Problem {
        arcs: Arcs::new(size, &endpoints.0, &endpoints.1).ok()?,
        weights: Weights::Float(&weights),
        tokens: &[1; MAX_SMALL_ROWS * MAX_SMALL_ROWS][..weights.len()],
        is_single_precision: false,
        denominator: None,
    };
    let result = run_attached(py, || matrix::compute_eigen(problem, Method::Howard)).ok()?;
    let value = result
        .cycle_times
        .iter()
        .fold(f64::NEG_INFINITY, |max, &time| max.max(time));
    // The general path replaces a cycle time by an entry that is within rounding error of it.
    let is_near = |time: &f64| {
        weights.iter().any(|weight| {
            weight != time
                && (weight - time).abs() <= 4.0 * f64::EPSILON * time.abs()
                && time.is_finite()
        })
    };
    let vectors = [
        &result.vector,
        &result.cycle_times,
        &result.generalized_vector,
    ];
    if result.cycle_times.iter().any(is_near)
        || vectors.iter().any(|vector| vector.contains(&f64::INFINITY))
    {
        return None;
    }
    let circuit = result.circuit.iter().map(|&arc| endpoints.0[arc] as isize);
    Some((
        value,
        problem.weights.is_integer().then_some(result.value?),
        result.vector.into_pyarray(py),
        result.cycle_times.into_pyarray(py),
        PyArray1::from_iter(py, circuit),
        result.generalized_vector.into_pyarray(py),
    ))
}

type SpectrumTuple<'py> = (Vec<(BigRational, usize)>, Option<CsrTuple<'py>>);

// Returns each eigenvalue with the dimension of its eigenspace, largest first, and the basis
// vectors as sparse rows if `with_basis`.
#[pyfunction]
fn compute_spectrum<'py>(
    py: Python<'py>,
    graph: GraphArgument<'py>,
    with_basis: bool,
) -> PyResult<SpectrumTuple<'py>> {
    let result = graph.run_solver(py, |problem| matrix::compute_spectrum(problem, with_basis))?;
    Ok((
        result.values,
        result.basis.map(|basis| convert_csr(py, basis)),
    ))
}

/// The eigenvalue, the mask of critical arcs, each node's component, and their cyclicities.
type CriticalGraphTuple<'py> = (
    Option<BigRational>,
    Array<'py, bool>,
    Array<'py, u32>,
    Vec<u64>,
);

// Returns the union of the circuits that attain the largest eigenvalue.
#[pyfunction]
fn compute_critical_graph<'py>(
    py: Python<'py>,
    graph: GraphArgument<'py>,
) -> PyResult<CriticalGraphTuple<'py>> {
    let result = graph.run_solver(py, matrix::compute_critical_graph)?;
    let (arcs, component) = (result.arcs, result.component.into_pyarray(py));
    Ok((
        result.value,
        arcs.into_pyarray(py),
        component,
        result.cyclicities,
    ))
}

// Returns each arc's weight in A − λ, reduced by a potential, and whether all are integers. Returns
// `None` if the components have different cycle ratios.
#[pyfunction]
fn normalize_weights<'py>(
    py: Python<'py>,
    graph: GraphArgument<'py>,
) -> PyResult<Option<(Array<'py, f64>, bool)>> {
    let result = graph.run_solver(py, matrix::normalize_weights)?;
    Ok(result.map(|result| (result.weights.into_pyarray(py), result.is_integer)))
}

// Returns the numerators and the common denominator of fractions within rounding error of `values`,
// or `None` if the values are integers or no small denominator matches.
#[pyfunction]
fn recover_fractions<'py>(
    py: Python<'py>,
    values: PyReadonlyArray1<'py, f64>,
    is_single_precision: bool,
) -> PyResult<Option<(Array<'py, i64>, i64)>> {
    let values = Weights::Float(values.as_slice()?);
    let result = run_detached(py, || {
        matrix::recover_fractions(values, is_single_precision)
    })?;
    Ok(result.map(|(numerators, denominator)| (numerators.into_pyarray(py), denominator)))
}

#[derive(FromPyObject)]
enum TokensArgument<'py> {
    Counts(Indices<'py>),
    Rational(RationalsArgument),
}

/// The ratio, its circuit, the potential as floats, the scaled potential, and its unit.
type CycleRatioTuple<'py> = (
    BigRational,
    Vec<usize>,
    Array<'py, f64>,
    Vec<BigInt>,
    BigRational,
);

// Returns the exact maximum cycle ratio with its certificate, or `None` if no circuit has tokens.
// The (source, target) `endpoints`, `weights` and `tokens` are indexed by arc.
#[pyfunction]
fn compute_rational_ratio<'py>(
    py: Python<'py>,
    node_count: usize,
    endpoints: (Indices<'py>, Indices<'py>),
    weights: RationalsArgument,
    tokens: TokensArgument<'py>,
) -> PyResult<Option<CycleRatioTuple<'py>>> {
    let (source, target) = (endpoints.0.as_slice()?, endpoints.1.as_slice()?);
    let (counts, rationals);
    let tokens = match tokens {
        TokensArgument::Counts(argument) => {
            counts = argument;
            Tokens::Counts(counts.as_slice()?)
        }
        TokensArgument::Rational(argument) => {
            rationals = argument.into();
            Tokens::Rational(&rationals)
        }
    };
    let result = run_detached(py, || {
        let arcs = Arcs::new(node_count, source, target)?;
        let Some(result) = spectral::compute_rational_ratio(arcs, &weights.into(), tokens)? else {
            return Ok(None);
        };
        let floats = result
            .scaled_potential
            .to_floats(0..node_count, &result.unit)?;
        let integers = try_collect((0..node_count).map(|node| result.scaled_potential.get(node)))?;
        Ok(Some((result.critical, floats, integers, result.unit)))
    })?;
    Ok(result.map(|(critical, floats, integers, unit)| {
        (
            critical.ratio,
            critical.circuit,
            floats.into_pyarray(py),
            integers,
            unit,
        )
    }))
}

/// The period, the critical circuit and the relief of one component.
type ScheduleTuple = (BigRational, Vec<usize>, Option<(usize, BigRational)>);

/// Returns the schedule of each component, and each route's component and first departure. A route
/// between components has `NONE` and NaN.
#[pyfunction]
fn compute_schedules<'py>(
    py: Python<'py>,
    station_count: usize,
    source: Indices<'py>,
    target: Indices<'py>,
    time: PyReadonlyArray1<'py, i64>,
    vehicles: Indices<'py>,
) -> PyResult<(Vec<ScheduleTuple>, Array<'py, u32>, Array<'py, f64>)> {
    let (source, target) = (source.as_slice()?, target.as_slice()?);
    let (time, vehicles) = (time.as_slice()?, vehicles.as_slice()?);
    let (schedules, labels, first_departures) = run_detached(py, || {
        let routes = Arcs::new(station_count, source, target)?;
        let schedules = spectral::schedule::compute_schedules(routes, time, vehicles)?;
        let (mut labels, mut first_departures) = (
            allocate_filled(time.len(), NONE)?,
            allocate_filled(time.len(), f64::NAN)?,
        );
        for (index, schedule) in (0..).zip(&schedules) {
            for (&route, &departure) in schedule.routes.iter().zip(&schedule.departures) {
                (labels[route], first_departures[route]) = (index, departure);
            }
        }
        Ok((schedules, labels, first_departures))
    })?;
    let schedules = schedules
        .into_iter()
        .map(|schedule| (schedule.period, schedule.circuit, schedule.relief));
    Ok((
        schedules.collect(),
        labels.into_pyarray(py),
        first_departures.into_pyarray(py),
    ))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(compute_critical_graph, module)?)?;
    module.add_function(wrap_pyfunction!(compute_eigen, module)?)?;
    module.add_function(wrap_pyfunction!(recover_fractions, module)?)?;
    module.add_function(wrap_pyfunction!(normalize_weights, module)?)?;
    module.add_function(wrap_pyfunction!(compute_rational_ratio, module)?)?;
    module.add_function(wrap_pyfunction!(compute_schedules, module)?)?;
    module.add_function(wrap_pyfunction!(compute_small_eigen, module)?)?;
    module.add_function(wrap_pyfunction!(compute_spectrum, module)?)
}
