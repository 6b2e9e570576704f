//! Bindings for the analysis of a timed event graph that is passed as arrays over its arcs.

use maxplus_core::graph::{self, Arcs, TerminalEvents};
use maxplus_core::runtime::memory::try_collect;
use maxplus_core::spectral::{self, CriticalCircuit, Integers, Variant, Weights};
use num_rational::BigRational;
use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::call::run_detached;

type CircuitTuple<'py> = (BigRational, Bound<'py, PyArray1<usize>>);

/// Converts `critical` to its exact ratio and an array of its arc indices.
fn convert_circuit(py: Python<'_>, critical: CriticalCircuit) -> CircuitTuple<'_> {
    (critical.ratio, critical.circuit.into_pyarray(py))
}

#[derive(FromPyObject)]
enum WeightArray<'py> {
    Integer(PyReadonlyArray1<'py, i64>),
    Float(PyReadonlyArray1<'py, f64>),
}

/// The critical circuit, the potential as floats and, for integer weights, the scaled potential.
type CycleRatioTuple<'py> = (
    CircuitTuple<'py>,
    Bound<'py, PyArray1<f64>>,
    Option<Bound<'py, PyAny>>,
);

// Returns the maximum of Σ weight ÷ Σ tokens over all circuits with its certificate, or `None` if
// no circuit has tokens. The arrays are indexed by arc.
#[pyfunction]
fn compute_cycle_ratio<'py>(
    py: Python<'py>,
    node_count: usize,
    source: PyReadonlyArray1<'py, u32>,
    target: PyReadonlyArray1<'py, u32>,
    weight: WeightArray<'py>,
    tokens: PyReadonlyArray1<'py, u32>,
) -> PyResult<Option<CycleRatioTuple<'py>>> {
    let (source, target, tokens) = (source.as_slice()?, target.as_slice()?, tokens.as_slice()?);
    let weights = match &weight {
        WeightArray::Integer(array) => Weights::Integer(array.as_slice()?),
        WeightArray::Float(array) => Weights::Float(array.as_slice()?),
    };
    let result = run_detached(py, || {
        let result =
            spectral::compute_cycle_ratio(Arcs::new(node_count, source, target)?, weights, tokens)?;
        let Some(result) = result else {
            return Ok(None);
        };
        let potential = result
            .scaled_potential
            .to_floats(0..node_count, &result.unit)?;
        Ok(Some((result, potential, weights.is_integer())))
    })?;
    let Some((result, potential, is_integer)) = result else {
        return Ok(None);
    };
    let exact = is_integer.then(|| match result.scaled_potential {
        Integers::I64(values) => values.into_pyarray(py).into_bound_py_any(py),
        Integers::I128(values) => values.into_bound_py_any(py),
        Integers::Big(values) => values.into_bound_py_any(py),
    });
    Ok(Some((
        convert_circuit(py, result.critical),
        potential.into_pyarray(py),
        exact.transpose()?,
    )))
}

/// A solved graph that computes the cycle ratios of its variants with a warm start.
#[pyclass(frozen, module = "maxplus._core.graph")]
struct Solver(spectral::Solver);

#[pymethods]
impl Solver {
    #[new]
    fn new(
        py: Python<'_>,
        node_count: usize,
        source: PyReadonlyArray1<u32>,
        target: PyReadonlyArray1<u32>,
        weight: PyReadonlyArray1<i64>,
        tokens: PyReadonlyArray1<u32>,
    ) -> PyResult<Self> {
        let (source, target) = (source.as_slice()?, target.as_slice()?);
        let (weight, tokens) = (weight.as_slice()?, tokens.as_slice()?);
        run_detached(py, || {
            spectral::Solver::new(Arcs::new(node_count, source, target)?, weight, tokens).map(Self)
        })
    }

    // The ratio and arc indices of the original graph's critical circuit, or `None` if no circuit
    // has tokens.
    #[getter]
    fn critical<'py>(&self, py: Python<'py>) -> Option<CircuitTuple<'py>> {
        self.0
            .critical()
            .map(|result| convert_circuit(py, result.clone()))
    }

    // Returns the ratio and arc indices of a variant's critical circuit, or `None` if no circuit
    // has tokens. `minimum` replaces the weights, `tokens` replaces the tokens, and `absent` marks
    // the removed arcs. Each is indexed by arc.
    #[pyo3(signature = (minimum=None, tokens=None, absent=None))]
    fn solve<'py>(
        &self,
        py: Python<'py>,
        minimum: Option<PyReadonlyArray1<i64>>,
        tokens: Option<PyReadonlyArray1<u32>>,
        absent: Option<PyReadonlyArray1<bool>>,
    ) -> PyResult<Option<CircuitTuple<'py>>> {
        let variant = Variant {
            weights: minimum.as_ref().map(|array| array.as_slice()).transpose()?,
            tokens: tokens.as_ref().map(|array| array.as_slice()).transpose()?,
            absent: absent.as_ref().map(|array| array.as_slice()).transpose()?,
        };
        Ok(run_detached(py, || self.0.solve(variant))?.map(|result| convert_circuit(py, result)))
    }
}

/// The bottlenecks, the component of each node, the cycle time of each component, and the margin.
type StabilityTuple<'py> = (
    Vec<CircuitTuple<'py>>,
    Bound<'py, PyArray1<u32>>,
    Vec<(u32, BigRational)>,
    Option<CircuitTuple<'py>>,
);

// Returns the bottlenecks, the weak components with their cycle times and, with a `period` in the
// unit of `weight`, the margin of the `selected` arcs. The arrays are indexed by arc. `solver`, if
// passed, must have been built from the same arrays.
#[pyfunction]
#[pyo3(signature = (
    node_count, source, target, weight, tokens, period, selected, max_bottlenecks, solver=None
))]
#[allow(clippy::too_many_arguments)]
fn analyze_stability<'py>(
    py: Python<'py>,
    node_count: usize,
    source: PyReadonlyArray1<'py, u32>,
    target: PyReadonlyArray1<'py, u32>,
    weight: PyReadonlyArray1<'py, i64>,
    tokens: PyReadonlyArray1<'py, u32>,
    period: Option<i64>,
    selected: PyReadonlyArray1<'py, bool>,
    max_bottlenecks: usize,
    solver: Option<&Solver>,
) -> PyResult<StabilityTuple<'py>> {
    let (source, target, tokens) = (source.as_slice()?, target.as_slice()?, tokens.as_slice()?);
    let (weight, selected) = (weight.as_slice()?, selected.as_slice()?);
    let (labels, result) = run_detached(py, || {
        let arcs = Arcs::new(node_count, source, target)?;
        let solver = match solver {
            Some(solver) => &solver.0,
            None => &spectral::Solver::new(arcs, weight, tokens)?,
        };
        let result = spectral::analyze_stability(
            solver,
            (arcs, weight, tokens),
            period,
            selected,
            max_bottlenecks,
        )?;
        Ok((
            try_collect(result.components.labels().iter().copied())?,
            result,
        ))
    })?;
    Ok((
        result
            .bottlenecks
            .into_iter()
            .map(|critical| convert_circuit(py, critical))
            .collect(),
        labels.into_pyarray(py),
        result
            .component_circuits
            .into_iter()
            .map(|(component, critical)| (component, critical.ratio))
            .collect(),
        result.margin.map(|critical| convert_circuit(py, critical)),
    ))
}

type GroupsAndTimes<'py> = (PyReadonlyArray1<'py, i64>, PyReadonlyArray1<'py, i64>);

/// Returns the (arrival, departure) index pairs as a flat array.
#[pyfunction]
fn match_turnarounds<'py>(
    py: Python<'py>,
    arrivals: GroupsAndTimes<'py>,
    departures: GroupsAndTimes<'py>,
    period: Option<i64>,
) -> PyResult<Bound<'py, PyArray1<usize>>> {
    let arrivals = TerminalEvents {
        groups: arrivals.0.as_slice()?,
        times: arrivals.1.as_slice()?,
    };
    let departures = TerminalEvents {
        groups: departures.0.as_slice()?,
        times: departures.1.as_slice()?,
    };
    let pairs = run_detached(py, || {
        let pairs = graph::match_turnarounds(arrivals, departures, period)?;
        Ok(try_collect(pairs.into_iter().map(<[usize; 2]>::from))?.into_flattened())
    })?;
    Ok(pairs.into_pyarray(py))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Solver>()?;
    module.add_function(wrap_pyfunction!(compute_cycle_ratio, module)?)?;
    module.add_function(wrap_pyfunction!(match_turnarounds, module)?)?;
    module.add_function(wrap_pyfunction!(analyze_stability, module)?)
}
