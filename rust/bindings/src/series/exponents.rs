//! Conversion of exponents between Python (ints or infinite floats) and the core (`i64`).

use maxplus_core::runtime::memory;
use maxplus_core::series::{INFINITY, MAX_MATRIX_TERMS, MAX_TERMS, Monomial, NEG_INFINITY};
use maxplus_core::{Error, Result};
use numpy::PyReadonlyArray1;
use pyo3::exceptions::PyOverflowError;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyFloat, PyString, PyTuple};

use crate::call::run_attached;

/// Up to this magnitude, `f64` represents every integer exactly.
pub const MAX_EXACT_FLOAT: u64 = 1 << 53;

/// The name of an argument or of one of its items, formatted only if there is an error.
type LazyName<'a> = &'a dyn Fn() -> String;

/// Converts the exponent `value` to a Python int, or to a float if it is ±∞.
pub fn to_python(py: Python<'_>, value: i64) -> PyResult<Bound<'_, PyAny>> {
    Ok(match value {
        INFINITY => PyFloat::new(py, f64::INFINITY).into_any(),
        NEG_INFINITY => PyFloat::new(py, f64::NEG_INFINITY).into_any(),
        _ => value.into_pyobject(py)?.into_any(),
    })
}

/// Converts `terms` to a Python tuple of (event, date) tuples.
pub fn to_pairs<'py>(py: Python<'py>, terms: &[Monomial]) -> PyResult<Bound<'py, PyTuple>> {
    let bytes = 160 * terms.len() as u128;
    run_attached(py, || {
        memory::require_memory(bytes, || "a list of terms".into())
    })?;
    let pair =
        |term: &Monomial| PyTuple::new(py, [to_python(py, term.event)?, to_python(py, term.date)?]);
    PyTuple::new(py, terms.iter().map(pair).collect::<PyResult<Vec<_>>>()?)
}

/// Returns the error "`name` must be `expected`", with up to 60 characters of the repr of `actual`.
fn make_type_error(name: LazyName, expected: &str, actual: &Bound<'_, PyAny>) -> Error {
    let actual = actual
        .repr()
        .map_or_else(|_| "this value".into(), |repr| repr.to_string());
    let excerpt: String = actual.chars().take(60).collect();
    let ellipsis = if excerpt.len() < actual.len() {
        "…"
    } else {
        ""
    };
    Error::Invalid(format!(
        "{} must be {expected}, not {excerpt}{ellipsis}",
        name()
    ))
}

/// Returns the error that the argument `name` is outside the range of finite exponents.
fn make_overflow_error(name: LazyName) -> Error {
    Error::Overflow(format!(
        "{} does not fit in 64 bits: finite exponents run from 1 − 2⁶³ to 2⁶³ − 2",
        name()
    ))
}

/// Returns `value` as a finite exponent, or fails if it is one of the two sentinels for ±∞.
fn from_integer(value: i64, name: LazyName) -> Result<i64> {
    match value {
        INFINITY | NEG_INFINITY => Err(make_overflow_error(name)),
        _ => Ok(value),
    }
}

/// Converts `value` to an exponent. Fails unless it is ±∞ or an integer of magnitude at most 2⁵³.
fn from_float(value: f64, name: LazyName) -> Result<i64> {
    let cause = match value.fract() == 0.0 {
        // The saturating cast maps ±∞ to `INFINITY` and `NEG_INFINITY`.
        _ if value.is_infinite() => return Ok(value as i64),
        true if value.abs() <= MAX_EXACT_FLOAT as f64 => return Ok(value as i64),
        true => "a float beyond 2⁵³ is not exact. Pass an int",
        false if value.is_nan() => "exponents must be integers",
        false => "exponents must be integers. Use a finer unit",
    };
    Err(Error::Invalid(format!(
        "{} is {value:?}, but {cause}",
        name()
    )))
}

/// Converts a Python integer, integer-valued float or ±∞ to an exponent. A bool is rejected.
fn from_object(value: &Bound<'_, PyAny>, name: LazyName) -> Result<i64> {
    let make_error = || make_type_error(name, "an integer or ±math.inf", value);
    if let Ok(float) = value.cast::<PyFloat>() {
        return from_float(float.value(), name);
    }
    if value.is_instance_of::<PyBool>() {
        return Err(make_error());
    }
    match value.extract::<i64>() {
        Ok(integer) => from_integer(integer, name),
        Err(error) if error.is_instance_of::<PyOverflowError>(value.py()) => {
            Err(make_overflow_error(name))
        }
        Err(_) => match value.extract::<f64>() {
            Ok(float) if value.eq(float).unwrap_or(false) => from_float(float, name),
            _ => Err(make_error()),
        },
    }
}

/// Converts up to `max_items` items of any iterable except a string or bytes.
fn extract_items<T>(
    values: &Bound<'_, PyAny>,
    (name, expected, max_items): (&str, &str, usize),
    convert: impl Fn(&Bound<'_, PyAny>, LazyName) -> Result<T>,
) -> PyResult<Vec<T>> {
    let py = values.py();
    let is_text = values.is_instance_of::<PyString>() || values.is_instance_of::<PyBytes>();
    let Some(iterator) = values.try_iter().ok().filter(|_| !is_text) else {
        return run_attached(py, || {
            Err(make_type_error(&|| name.into(), expected, values))
        });
    };
    let make_limit_error = || {
        Error::Limit(format!(
            "{name} has more items than the limit of {max_items}"
        ))
    };
    if values.len().is_ok_and(|len| len > max_items) {
        return run_attached(py, || Err(make_limit_error()));
    }
    let mut items = Vec::new();
    for (index, item) in iterator.enumerate() {
        let item = item?;
        py.check_signals()?;
        run_attached(py, || {
            if index == max_items {
                return Err(make_limit_error());
            }
            memory::try_reserve(&mut items, 1)?;
            items.push(convert(&item, &|| format!("{name}[{index}]"))?);
            Ok(())
        })?;
    }
    Ok(items)
}

/// Converts a Python (event, date) pair to a monomial.
fn from_pair(pair: &Bound<'_, PyAny>, name: LazyName) -> Result<Monomial> {
    let item = |index: usize| pair.get_item(index).ok();
    let (Ok(2), Some(event), Some(date)) = (pair.len(), item(0), item(1)) else {
        return Err(make_type_error(name, "a pair (event, date)", pair));
    };
    Ok(Monomial::new(
        from_object(&event, &|| format!("the event of {}", name()))?,
        from_object(&date, &|| format!("the date of {}", name()))?,
    ))
}

/// Converts `value` to an exponent as [`from_object`] does. `name` is the argument's name in
/// errors.
pub fn extract_exponent(value: &Bound<'_, PyAny>, name: &str) -> PyResult<i64> {
    run_attached(value.py(), || from_object(value, &|| name.into()))
}

/// Converts an iterable to exponents, with a fast path for contiguous int64 and float64 arrays.
/// `name` is the argument's name in errors.
pub fn extract_exponents(values: &Bound<'_, PyAny>, name: &str) -> PyResult<Vec<i64>> {
    fn convert_array<T: numpy::Element + Copy>(
        array: &PyReadonlyArray1<T>,
        name: &str,
        convert: fn(T, LazyName) -> Result<i64>,
    ) -> Result<Vec<i64>> {
        let array = array.as_slice().unwrap_or_default();
        let mut exponents = memory::try_with_capacity(array.len())?;
        for (index, &value) in array.iter().enumerate() {
            exponents.push(convert(value, &|| format!("{name}[{index}]"))?);
        }
        Ok(exponents)
    }
    if let Ok(array) = values.extract::<PyReadonlyArray1<i64>>()
        && array.as_slice().is_ok()
    {
        return run_attached(values.py(), || convert_array(&array, name, from_integer));
    }
    if let Ok(array) = values.extract::<PyReadonlyArray1<f64>>()
        && array.as_slice().is_ok()
    {
        return run_attached(values.py(), || convert_array(&array, name, from_float));
    }
    let argument = (name, "a list of integers", MAX_MATRIX_TERMS);
    extract_items(values, argument, from_object)
}

/// Converts an (event, date) `pair` to a monomial. `name` is the argument's name in errors.
pub fn extract_monomial(pair: &Bound<'_, PyAny>, name: &str) -> PyResult<Monomial> {
    run_attached(pair.py(), || from_pair(pair, &|| name.into()))
}

/// Converts up to [`MAX_TERMS`] (event, date) `pairs` to monomials, and fails if there are more.
/// `name` is the argument's name in errors.
pub fn extract_monomials(pairs: &Bound<'_, PyAny>, name: &str) -> PyResult<Vec<Monomial>> {
    let argument = (name, "a list of pairs (event, date)", MAX_TERMS);
    extract_items(pairs, argument, from_pair)
}
