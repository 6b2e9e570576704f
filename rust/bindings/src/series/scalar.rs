//! Bindings for a single series.

use std::hash::{DefaultHasher, Hash, Hasher};

use maxplus_core::runtime::{InterruptPoller, memory};
use maxplus_core::series::{self as core, INFINITY, NEG_INFINITY, Notation};
use maxplus_core::{Error, Result};
use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use super::exponents::{
    MAX_EXACT_FLOAT, extract_exponent, extract_exponents, extract_monomial, extract_monomials,
    to_pairs, to_python,
};
use crate::call::{run_attached, run_detached};

type AnyObject<'a, 'py> = &'a Bound<'py, PyAny>;

#[pyclass(frozen, eq, module = "maxplus._core.series")]
#[derive(PartialEq)]
pub struct Series(pub core::Series);

#[pymethods]
impl Series {
    // Builds p ⊕ q r*, where `p` and `q` are iterables of (event, date) pairs and `r` is one pair.
    #[staticmethod]
    fn from_parts(p: AnyObject, q: AnyObject, r: AnyObject) -> PyResult<Self> {
        let py = p.py();
        let (p, q, r) = (
            extract_monomials(p, "p")?,
            extract_monomials(q, "q")?,
            extract_monomial(r, "r")?,
        );
        run_detached(py, || core::Series::new(p, q, r)).map(Self)
    }

    // Builds γ^`event` δ^`date`. Each exponent is an integer or ±∞.
    #[staticmethod]
    fn from_monomial(event: AnyObject, date: AnyObject) -> PyResult<Self> {
        let (event, date) = (
            extract_exponent(event, "the event")?,
            extract_exponent(date, "the date")?,
        );
        Ok(Self(core::Series::monomial(event, date)))
    }

    // Parses the expression `text`. Exponents of magnitude `infinity` or more are read as ±∞.
    #[staticmethod]
    fn parse(py: Python<'_>, text: &str, infinity: Option<u64>) -> PyResult<Self> {
        run_detached(py, || core::Series::parse_with_infinity(text, infinity)).map(Self)
    }

    // Builds the series whose consecutive events from `first_event` have the nondecreasing `dates`.
    // If `is_closed`, the event after the last has the date +∞.
    #[staticmethod]
    fn from_dates(
        py: Python<'_>,
        dates: AnyObject,
        first_event: i64,
        is_closed: bool,
    ) -> PyResult<Self> {
        let dates = extract_exponents(dates, "dates")?;
        run_detached(py, || {
            core::Series::from_dates(&dates, first_event, is_closed)
        })
        .map(Self)
    }

    // The terms of the transient, as (event, date) pairs.
    fn p<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        to_pairs(py, self.0.p())
    }

    // The terms of the repeating pattern, as (event, date) pairs. Empty for a polynomial.
    fn q<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        to_pairs(py, self.0.q())
    }

    // The period as (event, date), which is (0, 0) for a polynomial.
    fn r(&self) -> (i64, i64) {
        (self.0.r().event, self.0.r().date)
    }

    // Returns whether some event has the date +∞.
    fn has_infinite_date(&self) -> bool {
        (self.0.p().last()).is_some_and(|term| term.date == INFINITY)
    }

    // Returns the first event that has a date, which is +∞ for ε.
    fn valuation<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        to_python(py, self.0.valuation())
    }

    // The number of terms in p and q together.
    fn term_count(&self) -> usize {
        self.0.terms().len()
    }

    // Returns a hash of the minimal form, which is equal for equal series.
    fn compute_hash(&self) -> u64 {
        compute_hash(&self.0)
    }

    // Formats the series in `notation`: "ascii", "latex", or Unicode for any other value.
    fn to_text(&self, py: Python<'_>, notation: &str) -> PyResult<String> {
        let notation = match notation {
            "ascii" => Notation::Ascii,
            "latex" => Notation::Latex,
            _ => Notation::Unicode,
        };
        run_detached(py, || {
            let bytes = 128 * self.0.terms().len() as u128;
            memory::require_memory(bytes, || "the text of a series".into())?;
            Ok(self.0.display(notation).to_string())
        })
    }

    // Returns the counter at the date `argument` if `is_counter`, and otherwise the dater at the
    // event `argument`. The result is an int, or a float for ±∞.
    fn evaluate_at<'py>(
        &self,
        py: Python<'py>,
        argument: AnyObject,
        is_counter: bool,
    ) -> PyResult<Bound<'py, PyAny>> {
        let argument =
            extract_exponent(argument, if is_counter { "the date" } else { "the event" })?;
        to_python(
            py,
            run_attached(py, || self.evaluate(argument, is_counter))?,
        )
    }

    // Like `evaluate_at` for each of `arguments`, as floats. Fails if a finite value exceeds 2⁵³ in
    // magnitude.
    fn evaluate_array<'py>(
        &self,
        py: Python<'py>,
        arguments: AnyObject,
        is_counter: bool,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let arguments = extract_exponents(arguments, if is_counter { "dates" } else { "events" })?;
        let values = run_detached(py, || {
            let (mut values, mut poller) = (
                memory::try_with_capacity(arguments.len())?,
                InterruptPoller::default(),
            );
            for &point in &arguments {
                poller.step(16)?;
                values.push(match self.evaluate(point, is_counter)? {
                    INFINITY => f64::INFINITY,
                    NEG_INFINITY => f64::NEG_INFINITY,
                    value if value.unsigned_abs() <= MAX_EXACT_FLOAT => value as f64,
                    value => {
                        return Err(Error::Overflow(format!(
                            "the value at {point} is {value}, which an array of floats does not \
                             hold exactly. Ask for single values"
                        )));
                    }
                });
            }
            Ok(values)
        })?;
        Ok(values.into_pyarray(py))
    }

    // Returns whether no event has a later date in `self` than in `other`.
    fn is_below(&self, py: Python<'_>, other: &Self) -> PyResult<bool> {
        run_detached(py, || self.0.is_below(&other.0))
    }

    // Applies the operation `name` to `self` and `other`. `get_entrywise_operation` lists the valid
    // names.
    fn apply_entrywise(&self, py: Python<'_>, name: &str, other: &Self) -> PyResult<Self> {
        run_detached(py, || get_entrywise_operation(name)?(&self.0, &other.0)).map(Self)
    }

    // Returns `self` ⊗ `other`.
    fn otimes(&self, py: Python<'_>, other: &Self) -> PyResult<Self> {
        run_detached(py, || self.0.otimes(&other.0)).map(Self)
    }

    // Returns the greatest x with `self` ⊗ x ≼ `bound`.
    fn residual(&self, py: Python<'_>, bound: &Self) -> PyResult<Self> {
        run_detached(py, || self.0.residual(&bound.0)).map(Self)
    }

    // Returns the product of `exponent` factors `self`, which is e for 0.
    fn power(&self, py: Python<'_>, exponent: u64) -> PyResult<Self> {
        run_detached(py, || self.0.power(exponent)).map(Self)
    }

    // Returns e ⊕ s ⊕ s² ⊕ …, where s is `self`.
    fn star(&self, py: Python<'_>) -> PyResult<Self> {
        run_detached(py, || self.0.star()).map(Self)
    }

    // Returns s ⊕ s² ⊕ …, where s is `self`.
    fn plus(&self, py: Python<'_>) -> PyResult<Self> {
        run_detached(py, || self.0.plus()).map(Self)
    }

    // Returns the greatest series below `self` that has no negative exponent.
    fn causal(&self, py: Python<'_>) -> PyResult<Self> {
        run_detached(py, || self.0.causal()).map(Self)
    }

    // Returns the series of the terms whose dates are at least `date`.
    fn project(&self, py: Python<'_>, date: AnyObject) -> PyResult<Self> {
        let date = extract_exponent(date, "the date")?;
        run_detached(py, || self.0.project(date)).map(Self)
    }

    // Returns the residual of `project` for a finite `date`.
    fn project_residual(&self, py: Python<'_>, date: AnyObject) -> PyResult<Self> {
        let date = extract_exponent(date, "the date")?;
        run_detached(py, || self.0.project_residual(date)).map(Self)
    }
}

impl Series {
    /// Returns the counter at the date `argument` if `is_counter`, and otherwise the dater at the
    /// event `argument`.
    fn evaluate(&self, argument: i64, is_counter: bool) -> Result<i64> {
        match is_counter {
            true => self.0.counter(argument),
            false => self.0.dater(argument),
        }
    }
}
type BinaryOperation = fn(&core::Series, &core::Series) -> Result<core::Series>;

/// Returns the operation called `name`: `oplus`, `meet`, `hadamard`, `hadamard_residual` or
/// `hadamard_dual_residual`. These apply entrywise to matrices.
pub(super) fn get_entrywise_operation(name: &str) -> Result<BinaryOperation> {
    Ok(match name {
        "oplus" => core::Series::oplus,
        "meet" => core::Series::meet,
        "hadamard" => core::Series::hadamard,
        "hadamard_residual" => core::Series::hadamard_residual,
        "hadamard_dual_residual" => core::Series::hadamard_dual_residual,
        _ => return Err(Error::Invalid(format!("no operation {name}"))),
    })
}

/// Returns the hash of `value` under the default hasher, which has no random seed.
pub(super) fn compute_hash(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
