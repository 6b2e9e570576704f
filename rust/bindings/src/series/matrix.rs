//! Bindings for matrices of series.

use maxplus_core::Error;
use maxplus_core::graph::Arcs;
use maxplus_core::runtime::memory;
use maxplus_core::series::{self as core, EventGraph, Monomial};
use numpy::PyReadonlyArray1;
use pyo3::prelude::*;

use super::exponents::{extract_exponent, extract_exponents};
use super::scalar::{Series, compute_hash, get_entrywise_operation};
use crate::call::{run_attached, run_detached};

#[pyclass(frozen, eq, module = "maxplus._core.series")]
#[derive(PartialEq)]
pub struct Matrix(core::Matrix);

#[pymethods]
impl Matrix {
    /// Builds a matrix from `entries` in row-major order, which are cycled if there are too few.
    #[staticmethod]
    fn from_entries(
        py: Python<'_>,
        shape: (usize, usize),
        entries: Vec<Py<Series>>,
    ) -> PyResult<Self> {
        let entry =
            |i: usize, j: usize| Ok(entries[(i * shape.1 + j) % entries.len()].get().0.clone());
        run_detached(py, || core::Matrix::from_fn(shape.0, shape.1, entry)).map(Self)
    }

    // Builds the square matrix with `entries` on its diagonal and ε elsewhere.
    #[staticmethod]
    fn from_diagonal(py: Python<'_>, entries: Vec<Py<Series>>) -> PyResult<Self> {
        let entry = |i: usize, j| match i == j {
            true => Ok(entries[i].get().0.clone()),
            false => Ok(core::Series::EPSILON),
        };
        let size = entries.len();
        run_detached(py, || core::Matrix::from_fn(size, size, entry)).map(Self)
    }

    // Builds the `size` × `size` matrix with e on its diagonal and ε elsewhere.
    #[staticmethod]
    fn identity(py: Python<'_>, size: usize) -> PyResult<Self> {
        run_detached(py, || core::Matrix::identity(size)).map(Self)
    }

    // Builds the matrix that has the monomial (`events[k]`, `dates[k]`) at (`rows[k]`,
    // `columns[k]`) for each k. Monomials of one entry are combined with ⊕.
    #[staticmethod]
    fn from_terms(
        py: Python<'_>,
        shape: (usize, usize),
        rows: PyReadonlyArray1<u32>,
        columns: PyReadonlyArray1<u32>,
        events: &Bound<'_, PyAny>,
        dates: &Bound<'_, PyAny>,
    ) -> PyResult<Self> {
        let (rows, columns) = (rows.as_slice()?, columns.as_slice()?);
        let (events, dates) = (
            extract_exponents(events, "events")?,
            extract_exponents(dates, "dates")?,
        );
        run_detached(py, || {
            let lengths = [rows.len(), columns.len(), events.len(), dates.len()];
            if lengths != [rows.len(); 4] {
                return Err(Error::Invalid(format!(
                    "rows, cols, events and dates must be equally long, but have {lengths:?} items"
                )));
            }
            let term = |k: usize| {
                let term = Monomial::new(events[k], dates[k]);
                (rows[k] as usize, columns[k] as usize, term)
            };
            let terms = memory::try_collect((0..rows.len()).map(term))?;
            core::Matrix::from_terms(shape.0, shape.1, terms).map(Self)
        })
    }

    fn shape(&self) -> (usize, usize) {
        self.0.shape()
    }

    fn term_count(&self) -> usize {
        self.0.term_count()
    }

    // Returns a hash of the shape and entries, which is equal for equal matrices.
    fn compute_hash(&self) -> u64 {
        compute_hash(&self.0)
    }

    // Returns a copy of the entry at the zero-based (`row`, `column`), which must be in bounds.
    fn get_entry(&self, py: Python<'_>, row: usize, column: usize) -> PyResult<Series> {
        run_attached(py, || Ok(Series(self.0.get(row, column).clone())))
    }

    // Returns the matrix whose entry (i, j) is a copy of entry (`rows[i]`, `columns[j]`).
    fn select_submatrix(
        &self,
        py: Python<'_>,
        rows: Vec<usize>,
        columns: Vec<usize>,
    ) -> PyResult<Self> {
        let entry = |i: usize, j: usize| Ok(self.0.get(rows[i], columns[j]).clone());
        run_detached(py, || {
            core::Matrix::from_fn(rows.len(), columns.len(), entry).map(Self)
        })
    }

    // Returns a transposed copy.
    fn transpose(&self, py: Python<'_>) -> PyResult<Self> {
        run_detached(py, || self.0.transpose()).map(Self)
    }

    // Returns whether every entry is ≼ the corresponding entry of `other`.
    fn is_below(&self, py: Python<'_>, other: &Self) -> PyResult<bool> {
        run_detached(py, || self.0.is_below(&other.0))
    }

    // Applies the operation `name` to each pair of corresponding entries. `get_entrywise_operation`
    // lists the valid names.
    fn apply_entrywise(&self, py: Python<'_>, name: &str, other: &Self) -> PyResult<Self> {
        run_detached(py, || self.0.zip(&other.0, get_entrywise_operation(name)?)).map(Self)
    }

    // Returns the matrix of `factor` ⊗ entry.
    fn multiply_by(&self, py: Python<'_>, factor: &Series) -> PyResult<Self> {
        run_detached(py, || self.0.map(|entry| factor.0.otimes(entry))).map(Self)
    }

    // Returns the matrix of the residuals `divisor` \ entry.
    fn divide_by(&self, py: Python<'_>, divisor: &Series) -> PyResult<Self> {
        run_detached(py, || self.0.map(|entry| divisor.0.residual(entry))).map(Self)
    }

    // Returns the matrix product `self` ⊗ `other`.
    fn otimes(&self, py: Python<'_>, other: &Self) -> PyResult<Self> {
        run_detached(py, || self.0.otimes(&other.0)).map(Self)
    }

    // Returns the greatest X with `self` ⊗ X ≼ `bound`.
    fn left_residual(&self, py: Python<'_>, bound: &Self) -> PyResult<Self> {
        run_detached(py, || self.0.left_residual(&bound.0)).map(Self)
    }

    // Returns the greatest X with X ⊗ `self` ≼ `bound`.
    fn right_residual(&self, py: Python<'_>, bound: &Self) -> PyResult<Self> {
        run_detached(py, || self.0.right_residual(&bound.0)).map(Self)
    }

    // Returns the product of `exponent` factors `self`, which is the identity for 0.
    fn power(&self, py: Python<'_>, exponent: u64) -> PyResult<Self> {
        run_detached(py, || self.0.power(exponent)).map(Self)
    }

    // Returns I ⊕ A ⊕ A² ⊕ …, where A is `self`.
    fn star(&self, py: Python<'_>) -> PyResult<Self> {
        run_detached(py, || self.0.star()).map(Self)
    }

    // Returns A ⊕ A² ⊕ …, where A is `self`.
    fn plus(&self, py: Python<'_>) -> PyResult<Self> {
        run_detached(py, || self.0.plus()).map(Self)
    }

    // Returns the greatest matrix below `self` that has no negative exponent.
    fn causal(&self, py: Python<'_>) -> PyResult<Self> {
        run_detached(py, || self.0.map(core::Series::causal)).map(Self)
    }

    // Returns the matrix of each entry's terms whose dates are at least `date`.
    fn project(&self, py: Python<'_>, date: &Bound<'_, PyAny>) -> PyResult<Self> {
        let date = extract_exponent(date, "the date")?;
        run_detached(py, || self.0.map(|entry| entry.project(date))).map(Self)
    }

    // Returns the residual of `project` for a finite `date`, entry by entry.
    fn project_residual(&self, py: Python<'_>, date: &Bound<'_, PyAny>) -> PyResult<Self> {
        let date = extract_exponent(date, "the date")?;
        run_detached(py, || self.0.map(|entry| entry.project_residual(date))).map(Self)
    }

    // Returns the least X with X = `self` ⊗ X ⊕ `b`.
    fn solve(&self, py: Python<'_>, b: &Self) -> PyResult<Self> {
        run_detached(py, || self.0.solve(&b.0)).map(Self)
    }

    // Returns the greatest causal P with `self` ⊗ P ≼ `reference`.
    fn precompensator(&self, py: Python<'_>, reference: &Self) -> PyResult<Self> {
        run_detached(py, || self.0.precompensator(&reference.0)).map(Self)
    }

    // Returns the greatest causal F with H (F H)* ≼ `reference`, where H is `self`.
    fn feedback(&self, py: Python<'_>, reference: &Self) -> PyResult<Self> {
        run_detached(py, || self.0.feedback(&reference.0)).map(Self)
    }

    // Returns C A* B, where A is `self`.
    fn transfer(&self, py: Python<'_>, b: &Self, c: &Self) -> PyResult<Self> {
        run_detached(py, || self.0.transfer(&b.0, &c.0)).map(Self)
    }
}

// Returns the transfer matrix of a timed event graph, with a column for each event index in
// `inputs` and a row for each in `outputs`. The (source, target) `endpoints`, `weight` and `tokens`
// are indexed by arc.
#[pyfunction]
pub fn compute_graph_transfer(
    py: Python<'_>,
    event_count: usize,
    endpoints: (PyReadonlyArray1<u32>, PyReadonlyArray1<u32>),
    weight: &Bound<'_, PyAny>,
    tokens: PyReadonlyArray1<u32>,
    inputs: Vec<usize>,
    outputs: Vec<usize>,
) -> PyResult<Matrix> {
    let (source, target) = (endpoints.0.as_slice()?, endpoints.1.as_slice()?);
    let (weight, tokens) = (extract_exponents(weight, "weight")?, tokens.as_slice()?);
    run_detached(py, || {
        let graph = EventGraph {
            arcs: Arcs::new(event_count, source, target)?,
            weight: &weight,
            tokens,
        };
        graph.transfer(&inputs, &outputs).map(Matrix)
    })
}
