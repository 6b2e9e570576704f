//! Bindings for `maxplus_core::sparse`. Python owns the arrays of each matrix.

use maxplus_core::graph::{Arcs, CircuitRule};
use maxplus_core::sparse::{self, Csr, CsrView, system};
use numpy::{
    Element, IntoPyArray, PyArray1, PyArrayMethods, PyReadonlyArray1, PyReadwriteArray1,
    PyUntypedArray,
};
use pyo3::prelude::*;

use crate::call::run_detached;

type Array<'py> = Bound<'py, PyUntypedArray>;
type Indices<'py> = PyReadonlyArray1<'py, u32>;

/// The column count, the row offsets, and the column index and value of each entry.
#[derive(FromPyObject)]
struct CsrArgument<'py>(usize, Indices<'py>, Indices<'py>, Array<'py>);

/// Whether a positive circuit gives ⊤ instead of an error, and the relative tolerance of weights.
#[derive(FromPyObject)]
pub struct RuleArgument(bool, Option<f64>);

impl From<RuleArgument> for CircuitRule {
    fn from(RuleArgument(complete, tolerance): RuleArgument) -> Self {
        Self {
            complete,
            tolerance,
        }
    }
}

pub type CsrTuple<'py> = (
    usize,
    Bound<'py, PyArray1<u32>>,
    Bound<'py, PyArray1<u32>>,
    Bound<'py, PyAny>,
);

/// Moves `matrix` into (column count, row offsets, column indices, values), without copying.
pub fn convert_csr<T: Element>(py: Python<'_>, matrix: Csr<T>) -> CsrTuple<'_> {
    (
        matrix.column_count,
        matrix.row_offsets.into_pyarray(py),
        matrix.column_indices.into_pyarray(py),
        matrix.values.into_pyarray(py).into_any(),
    )
}

/// Borrows `array` for reading. Fails unless it is one-dimensional with elements of type `T`.
fn borrow_array<'py, T: Element>(array: &Array<'py>) -> PyResult<PyReadonlyArray1<'py, T>> {
    Ok(array.cast::<PyArray1<T>>()?.try_readonly()?)
}

/// Borrows `array` for writing. Fails unless it is writeable and one-dimensional with elements of
/// type `T`.
fn borrow_array_mut<'py, T: Element>(array: &Array<'py>) -> PyResult<PyReadwriteArray1<'py, T>> {
    Ok(array.cast::<PyArray1<T>>()?.try_readwrite()?)
}

/// Evaluates `$body` with `T` as the element type of `$prototype`, and each named matrix as a view.
macro_rules! with_views {
    ($prototype:expr, [$($matrix:ident),*], $body:expr) => {
        if $prototype.cast::<PyArray1<f32>>().is_ok() {
            with_views!(@as f32, [$($matrix),*], $body)
        } else {
            with_views!(@as f64, [$($matrix),*], $body)
        }
    };
    (@as $type:ty, [$($matrix:ident),*], $body:expr) => {{
        type T = $type;
        $(
            let value = borrow_array::<T>(&$matrix.3)?;
            let $matrix = CsrView {
                column_count: $matrix.0,
                row_offsets: $matrix.1.as_slice()?,
                column_indices: $matrix.2.as_slice()?,
                values: value.as_slice()?,
            };
        )*
        $body
    }};
}

// Builds the matrix with `value[k]` at (`row[k]`, `column[k]`). Duplicates are combined with ⊕.
#[pyfunction]
fn from_triplets<'py>(
    py: Python<'py>,
    shape: (usize, usize),
    row: Indices<'py>,
    column: Indices<'py>,
    value: Array<'py>,
) -> PyResult<CsrTuple<'py>> {
    let (row, column) = (row.as_slice()?, column.as_slice()?);
    with_views!(value, [], {
        let value = borrow_array::<T>(&value)?;
        let value = value.as_slice()?;
        run_detached(py, || sparse::from_triplets(shape, row, column, value))
            .map(|matrix| convert_csr(py, matrix))
    })
}

// Builds the sparse form of the row-major entries `flat`, omitting ε.
#[pyfunction]
fn from_dense<'py>(
    py: Python<'py>,
    shape: (usize, usize),
    flat: Array<'py>,
) -> PyResult<CsrTuple<'py>> {
    with_views!(flat, [], {
        let flat = borrow_array::<T>(&flat)?;
        let flat = flat.as_slice()?;
        run_detached(py, || sparse::from_dense(shape, flat)).map(|matrix| convert_csr(py, matrix))
    })
}

// Returns the transpose of `a`.
#[pyfunction]
fn transpose<'py>(py: Python<'py>, a: CsrArgument<'py>) -> PyResult<CsrTuple<'py>> {
    with_views!(
        a.3,
        [a],
        run_detached(py, || sparse::transpose(a)).map(|matrix| convert_csr(py, matrix))
    )
}

// Returns the entrywise maximum of `a` and `b`.
#[pyfunction]
fn oplus<'py>(
    py: Python<'py>,
    a: CsrArgument<'py>,
    b: CsrArgument<'py>,
) -> PyResult<CsrTuple<'py>> {
    with_views!(
        a.3,
        [a, b],
        run_detached(py, || sparse::oplus(a, b)).map(|matrix| convert_csr(py, matrix))
    )
}

// Returns the max-plus product of `a` and `b`.
#[pyfunction]
fn matmul<'py>(
    py: Python<'py>,
    a: CsrArgument<'py>,
    b: CsrArgument<'py>,
) -> PyResult<CsrTuple<'py>> {
    with_views!(
        a.3,
        [a, b],
        run_detached(py, || sparse::matmul(a, b)).map(|matrix| convert_csr(py, matrix))
    )
}

/// Writes A ⊗ X to `out`, where X has `vector_count` columns. If `is_dense_left`, it writes X ⊗ A,
/// where X has `vector_count` rows.
#[pyfunction]
fn matmul_mixed<'py>(
    py: Python<'py>,
    a: CsrArgument<'py>,
    x: Array<'py>,
    vector_count: usize,
    is_dense_left: bool,
    out: Array<'py>,
) -> PyResult<()> {
    with_views!(a.3, [a], {
        let (x, mut out) = (borrow_array::<T>(&x)?, borrow_array_mut::<T>(&out)?);
        let (x, out) = (x.as_slice()?, out.as_slice_mut()?);
        run_detached(py, || match is_dense_left {
            true => sparse::multiply_dense_sparse(x, vector_count, a, out),
            false => sparse::multiply_sparse_dense(a, x, vector_count, out),
        })
    })
}

// Returns the Kleene star of `a`, whose entry (i, j) is the longest path weight from j to i.
#[pyfunction]
fn star<'py>(py: Python<'py>, a: CsrArgument<'py>, rule: RuleArgument) -> PyResult<CsrTuple<'py>> {
    with_views!(
        a.3,
        [a],
        run_detached(py, || sparse::star(a, rule)).map(|matrix| convert_csr(py, matrix))
    )
}

// Returns the least X with X = A ⊗ X ⊕ B, for a sparse B.
#[pyfunction]
fn solve<'py>(
    py: Python<'py>,
    a: CsrArgument<'py>,
    b: CsrArgument<'py>,
    rule: RuleArgument,
) -> PyResult<CsrTuple<'py>> {
    with_views!(
        a.3,
        [a, b],
        run_detached(py, || sparse::solve(a, b, rule)).map(|matrix| convert_csr(py, matrix))
    )
}

// Replaces each vector b in the concatenated `vectors` by A* ⊗ b.
#[pyfunction]
fn solve_dense<'py>(
    py: Python<'py>,
    a: CsrArgument<'py>,
    vectors: Array<'py>,
    rule: RuleArgument,
) -> PyResult<()> {
    with_views!(a.3, [a], {
        let mut vectors = borrow_array_mut::<T>(&vectors)?;
        let vectors = vectors.as_slice_mut()?;
        run_detached(py, || sparse::solve_dense(a, vectors, rule))
    })
}

// Returns the nodes of a longest path between the (from, to) `endpoints`, or `None` if there is no
// path. `tolerance` is the relative error of a non-integer weight.
#[pyfunction]
fn find_longest_path(
    py: Python<'_>,
    a: CsrArgument<'_>,
    endpoints: (u32, u32),
    tolerance: Option<f64>,
) -> PyResult<Option<Vec<usize>>> {
    with_views!(
        a.3,
        [a],
        run_detached(py, || sparse::find_longest_path(a, endpoints, tolerance))
    )
}

// Rounds each residual x = A \ b in place, so that the computed A ⊗ x does not exceed b. `bounds`
// and `x` hold the concatenated vectors b and x.
#[pyfunction]
fn round_residuals<'py>(
    py: Python<'py>,
    a: CsrArgument<'py>,
    bounds: Array<'py>,
    x: Array<'py>,
) -> PyResult<()> {
    with_views!(a.3, [a], {
        let (bounds, mut x) = (borrow_array::<T>(&bounds)?, borrow_array_mut::<T>(&x)?);
        let (bounds, x) = (bounds.as_slice()?, x.as_slice_mut()?);
        run_detached(py, || sparse::round_residuals(a, bounds, x))
    })
}

// Returns the number of strongly connected components of the graph of the square matrix `a`.
#[pyfunction]
fn count_components(py: Python<'_>, a: CsrArgument<'_>) -> PyResult<usize> {
    with_views!(a.3, [a], run_detached(py, || sparse::count_components(a)))
}

// Returns, for each row, the index in the values of `a` of its entry in a permutation of maximum
// weight, or `None` if every permutation contains ε.
#[pyfunction]
fn solve_assignment<'py>(
    py: Python<'py>,
    a: CsrArgument<'py>,
) -> PyResult<Option<Bound<'py, PyArray1<usize>>>> {
    let slots = with_views!(@as f64, [a], run_detached(py, || sparse::solve_assignment(a)))?;
    Ok(slots.map(|slots| slots.into_pyarray(py)))
}

// Runs the recursion of `a` = `[A₀ A₁ …]` in place. `x` has one row of `state_count` states per
// period: `initial_count` rows of initial values, followed by lower bounds.
#[pyfunction]
fn simulate_states(
    py: Python<'_>,
    a: CsrArgument<'_>,
    state_count: usize,
    initial_count: usize,
    mut x: PyReadwriteArray1<'_, f64>,
) -> PyResult<()> {
    let x = x.as_slice_mut()?;
    with_views!(@as f64, [a], {
        run_detached(py, || system::simulate_states(a, state_count, initial_count, x))
    })
}

// Writes M(k) ⊗ x(k) to row k of `out`. `matrices` stacks the M(k), of `height` rows each, which
// are used cyclically.
#[pyfunction]
fn apply_matrices(
    py: Python<'_>,
    matrices: CsrArgument<'_>,
    height: usize,
    x: PyReadonlyArray1<'_, f64>,
    mut out: PyReadwriteArray1<'_, f64>,
) -> PyResult<()> {
    let (x, out) = (x.as_slice()?, out.as_slice_mut()?);
    with_views!(@as f64, [matrices], {
        run_detached(py, || system::apply_matrices(matrices, height, x, out))
    })
}

// Returns, for each state, whether it is reachable from a circuit or from a `driven` state.
// `source` and `target` are indexed by arc, and `driven` by state.
#[pyfunction]
fn find_persistent_states<'py>(
    py: Python<'py>,
    source: Indices<'py>,
    target: Indices<'py>,
    driven: PyReadonlyArray1<'py, bool>,
) -> PyResult<Bound<'py, PyArray1<bool>>> {
    let (source, target, driven) = (source.as_slice()?, target.as_slice()?, driven.as_slice()?);
    let arcs = || Arcs::new(driven.len(), source, target);
    Ok(run_detached(py, || system::find_persistent_states(arcs()?, driven))?.into_pyarray(py))
}

// Returns, for each row of `a`, the index of the first row with the same entries.
#[pyfunction]
fn find_first_equal_rows<'py>(
    py: Python<'py>,
    a: CsrArgument<'py>,
) -> PyResult<Bound<'py, PyArray1<u32>>> {
    let rows = with_views!(@as f64, [a], run_detached(py, || system::find_first_equal_rows(a)))?;
    Ok(rows.into_pyarray(py))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(apply_matrices, module)?)?;
    module.add_function(wrap_pyfunction!(solve_assignment, module)?)?;
    module.add_function(wrap_pyfunction!(count_components, module)?)?;
    module.add_function(wrap_pyfunction!(find_first_equal_rows, module)?)?;
    module.add_function(wrap_pyfunction!(from_dense, module)?)?;
    module.add_function(wrap_pyfunction!(from_triplets, module)?)?;
    module.add_function(wrap_pyfunction!(find_persistent_states, module)?)?;
    module.add_function(wrap_pyfunction!(find_longest_path, module)?)?;
    module.add_function(wrap_pyfunction!(matmul_mixed, module)?)?;
    module.add_function(wrap_pyfunction!(oplus, module)?)?;
    module.add_function(wrap_pyfunction!(matmul, module)?)?;
    module.add_function(wrap_pyfunction!(round_residuals, module)?)?;
    module.add_function(wrap_pyfunction!(simulate_states, module)?)?;
    module.add_function(wrap_pyfunction!(solve, module)?)?;
    module.add_function(wrap_pyfunction!(solve_dense, module)?)?;
    module.add_function(wrap_pyfunction!(star, module)?)?;
    module.add_function(wrap_pyfunction!(transpose, module)?)
}
