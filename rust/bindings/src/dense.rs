//! Bindings for dense matrices, which are two-dimensional NumPy arrays with arbitrary strides.

use maxplus_core::Result;
use maxplus_core::dense::{self, Kernel, KernelFloat, Semiring};
use numpy::ndarray::Array2;
use numpy::{
    Element, IntoPyArray, PyArray2, PyArrayDyn, PyArrayMethods, PyReadwriteArrayDyn,
    PyUntypedArrayMethods,
};
use pyo3::prelude::*;

use crate::call::{run_attached, run_detached};
use crate::sparse::RuleArgument;

type Array<'py> = Bound<'py, PyAny>;

/// Up to this many entries per operand, a call takes microseconds and keeps the interpreter
/// attached.
const MAX_ATTACHED_ENTRIES: usize = 256;
/// Up to this many rows and columns, a product takes microseconds.
const MAX_SMALL_DIMENSION: usize = 96;

/// The name of a semiring, as an argument from Python.
#[derive(Clone, Copy)]
pub struct SemiringArgument(pub Semiring);

impl<'py> FromPyObject<'_, 'py> for SemiringArgument {
    type Error = PyErr;

    fn extract(name: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let text = name.extract::<&str>()?;
        run_attached(name.py(), || text.parse().map(Self))
    }
}

/// Runs `task` and converts its result to a NumPy array. The interpreter is released if
/// `entry_count`, the size of the largest operand, exceeds [`MAX_ATTACHED_ENTRIES`].
fn compute_array<T: KernelFloat + Element>(
    py: Python<'_>,
    entry_count: usize,
    task: impl FnOnce() -> Result<Array2<T>> + Send,
) -> PyResult<Array<'_>> {
    let result = match entry_count {
        ..=MAX_ATTACHED_ENTRIES => run_attached(py, task),
        _ => run_detached(py, task),
    };
    Ok(result?.into_pyarray(py).into_any())
}

/// Evaluates `$body` with the arrays as views, all of float64 or all of float32.
macro_rules! with_views {
    ($first:ident $(, $rest:ident)* => $body:expr) => {
        if $first.cast::<PyArray2<f64>>().is_ok() {
            with_views!(f64: $first $(, $rest)* => $body)
        } else {
            with_views!(f32: $first $(, $rest)* => $body)
        }
    };
    ($number:ty: $($array:ident),+ => $body:expr) => {{
        $(
            let $array = $array.cast::<PyArray2<$number>>()?.try_readonly()?;
            let $array = $array.as_array();
        )+
        $body
    }};
}

/// Defines a Python function for each named binary operation of `dense`.
macro_rules! define_binary_functions {
    ($($name:ident),+) => {$(
        #[pyfunction]
        fn $name<'py>(
            left: &Array<'py>,
            right: &Array<'py>,
            semiring: SemiringArgument,
        ) -> PyResult<Array<'py>> {
            let py = left.py();
            with_views!(left, right => {
                // Empty operands can still have a large product.
                let entry_count = left.len().max(right.len()).max(left.nrows()).max(right.ncols());
                let entry_count = entry_count.max(left.ncols()).max(right.nrows());
                compute_array(py, entry_count, || dense::$name(left, right, semiring.0))
            })
        }
    )+};
}

define_binary_functions!(matmul, ldiv, rdiv);

/// The fast path of `matmul` for two small max-plus matrices of one float type. It returns `None`
/// for any other input and for errors, and the caller then uses the general path with validation.
#[pyfunction]
fn matmul_small<'py>(left: &Array<'py>, right: &Array<'py>) -> Option<Array<'py>> {
    fn multiply_typed<'py, T: KernelFloat + Element>(
        left: &Array<'py>,
        right: &Array<'py>,
    ) -> Option<Array<'py>> {
        let borrow_if_small = |array: &Array<'py>| {
            let array = array.cast_exact::<PyArray2<T>>().ok()?;
            let is_small = array
                .shape()
                .iter()
                .all(|&length| length <= MAX_SMALL_DIMENSION)
                && array.is_aligned();
            is_small.then(|| array.try_readonly().ok())?
        };
        let (a, b, py) = (borrow_if_small(left)?, borrow_if_small(right)?, left.py());
        let task = || dense::matmul(a.as_array(), b.as_array(), Semiring::MaxPlus);
        Some(run_attached(py, task).ok()?.into_pyarray(py).into_any())
    }
    multiply_typed::<f64>(left, right).or_else(|| multiply_typed::<f32>(left, right))
}

// Writes the products of two stacks of matrices to the contiguous `values`, and the first k that
// attains each entry to `index`.
#[pyfunction]
fn matmul_stacks<'py>(
    left: &Array<'py>,
    right: &Array<'py>,
    semiring: SemiringArgument,
    values: &Array<'py>,
    mut index: Option<PyReadwriteArrayDyn<'py, i64>>,
) -> PyResult<()> {
    fn multiply_typed<T: KernelFloat + Element>(
        [left, right, values]: [&Array<'_>; 3],
        semiring: Semiring,
        index: Option<&mut [i64]>,
    ) -> PyResult<()> {
        let a = left.cast::<PyArrayDyn<T>>()?.try_readonly()?;
        let b = right.cast::<PyArrayDyn<T>>()?.try_readonly()?;
        let mut c = values.cast::<PyArrayDyn<T>>()?.try_readwrite()?;
        let (a, b, c) = (a.as_array(), b.as_array(), c.as_slice_mut()?);
        run_detached(left.py(), || dense::matmul_stacks(a, b, semiring, c, index))
    }
    let index = index
        .as_mut()
        .map(|array| array.as_slice_mut())
        .transpose()?;
    if left.cast::<PyArrayDyn<f64>>().is_ok() {
        multiply_typed::<f64>([left, right, values], semiring.0, index)
    } else {
        multiply_typed::<f32>([left, right, values], semiring.0, index)
    }
}

// Returns `a` to the power `exponent`.
#[pyfunction]
fn power<'py>(a: &Array<'py>, exponent: u64, semiring: SemiringArgument) -> PyResult<Array<'py>> {
    let py = a.py();
    with_views!(a => compute_array(py, a.len(), || dense::power(a, exponent, semiring.0)))
}

// Returns the Kleene star of `a`.
#[pyfunction]
fn star<'py>(
    a: &Array<'py>,
    semiring: SemiringArgument,
    rule: RuleArgument,
) -> PyResult<Array<'py>> {
    let py = a.py();
    with_views!(a => compute_array(py, a.len(), || dense::star(a, semiring.0, rule)))
}

/// Evaluates `$body` with the stack `$a` as a view and the contiguous `$values` as a mutable slice,
/// both of float64 or both of float32, and with the interpreter released.
macro_rules! with_stack {
    ($a:ident, $values:ident => $body:expr) => {
        if $a.cast::<PyArrayDyn<f64>>().is_ok() {
            with_stack!(f64: $a, $values => $body)
        } else {
            with_stack!(f32: $a, $values => $body)
        }
    };
    ($number:ty: $a:ident, $values:ident => $body:expr) => {{
        let py = $a.py();
        let $a = $a.cast::<PyArrayDyn<$number>>()?.try_readonly()?;
        let mut $values = $values.cast::<PyArrayDyn<$number>>()?.try_readwrite()?;
        let ($a, $values) = ($a.as_array(), $values.as_slice_mut()?);
        run_detached(py, || $body)
    }};
}

// Writes the power of each matrix in the last two axes of `a` to the contiguous `values`.
#[pyfunction]
fn power_stack(
    a: &Array<'_>,
    exponent: u64,
    semiring: SemiringArgument,
    values: &Array<'_>,
) -> PyResult<()> {
    with_stack!(a, values => dense::power_stack(a, exponent, semiring.0, values))
}

// Writes the Kleene star of each matrix in the last two axes of `a` to the contiguous `values`. A
// circuit in matrix b of order n lists each node as b · n + node.
#[pyfunction]
fn star_stack(
    a: &Array<'_>,
    semiring: SemiringArgument,
    rule: RuleArgument,
    values: &Array<'_>,
) -> PyResult<()> {
    with_stack!(a, values => dense::star_stack(a, semiring.0, rule, values))
}

// Returns a ⊗ a*.
#[pyfunction]
fn plus<'py>(
    a: &Array<'py>,
    semiring: SemiringArgument,
    rule: RuleArgument,
) -> PyResult<Array<'py>> {
    let py = a.py();
    with_views!(a => compute_array(py, a.len(), || dense::plus(a, semiring.0, rule)))
}

// Returns the least x with x = a ⊗ x ⊕ b.
#[pyfunction]
fn solve<'py>(
    a: &Array<'py>,
    b: &Array<'py>,
    semiring: SemiringArgument,
    rule: RuleArgument,
) -> PyResult<Array<'py>> {
    let py = a.py();
    with_views!(a, b => {
        compute_array(py, a.len().max(b.len()), || dense::solve(a, b, semiring.0, rule))
    })
}

// Returns the nodes of a longest path (shortest in min-plus) between the (from, to) `endpoints`, or
// `None` if there is no path. `tolerance` is the relative error of a non-integer weight.
#[pyfunction]
fn find_longest_path(
    a: &Array<'_>,
    endpoints: (u32, u32),
    semiring: SemiringArgument,
    tolerance: Option<f64>,
) -> PyResult<Option<Vec<usize>>> {
    let py = a.py();
    with_views!(a => run_detached(py, || {
        dense::find_longest_path(a, endpoints, semiring.0, tolerance)
    }))
}

// Returns the name of the SIMD kernel in use.
#[pyfunction]
fn get_kernel_name() -> &'static str {
    dense::get_current_kernel().name()
}

// Returns the names of the kernels that this CPU supports and that pass their self-test, fastest
// first.
#[pyfunction]
fn list_available_kernels() -> Vec<&'static str> {
    dense::iter_available_kernels().map(Kernel::name).collect()
}

// Returns the names of the kernels that have failed their self-test so far.
#[pyfunction]
fn list_failed_kernels() -> Vec<&'static str> {
    Kernel::iter_failed_names().collect()
}

// Selects the kernel called `name` for the entire process, or fails if it is not available.
#[pyfunction]
fn force_kernel(py: Python<'_>, name: &str) -> PyResult<()> {
    run_attached(py, || dense::force_kernel(name))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(matmul, module)?)?;
    module.add_function(wrap_pyfunction!(matmul_small, module)?)?;
    module.add_function(wrap_pyfunction!(matmul_stacks, module)?)?;
    module.add_function(wrap_pyfunction!(ldiv, module)?)?;
    module.add_function(wrap_pyfunction!(rdiv, module)?)?;
    module.add_function(wrap_pyfunction!(power, module)?)?;
    module.add_function(wrap_pyfunction!(star, module)?)?;
    module.add_function(wrap_pyfunction!(power_stack, module)?)?;
    module.add_function(wrap_pyfunction!(star_stack, module)?)?;
    module.add_function(wrap_pyfunction!(plus, module)?)?;
    module.add_function(wrap_pyfunction!(solve, module)?)?;
    module.add_function(wrap_pyfunction!(find_longest_path, module)?)?;
    module.add_function(wrap_pyfunction!(get_kernel_name, module)?)?;
    module.add_function(wrap_pyfunction!(list_available_kernels, module)?)?;
    module.add_function(wrap_pyfunction!(list_failed_kernels, module)?)?;
    module.add_function(wrap_pyfunction!(force_kernel, module)?)
}
