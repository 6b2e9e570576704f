//! The Kleene star, and the operations derived from it.
//!
//! Floyd–Warshall suffices unless a circuit appears to be positive. [`CircuitCheck`] then decides
//! on the matrix's graph whether it really is.

use ndarray::{Array2, ArrayView2, Axis, s};

use super::divergence::{check_circuits, is_certainly_positive, shift_weight, with_graph};
use super::float::select_max;
use super::floyd_warshall::close_paths;
use super::kernel::{KernelFloat, Routines};
use super::operand::{ENTRIES_PER_TASK, SignedView, apply_sign, as_flat_mut, make_filled_matrix};
use super::product::{accumulate_product, check_dimensions, multiply_views};
use super::selection::get_current_routines;
use super::semiring::Semiring;
use crate::graph::{self, BreadthFirstSearch, CircuitCheck, CircuitRule};
use crate::runtime::{check_interrupt, for_each};
use crate::{Error, Result};

/// Returns A* = I ⊕ A ⊕ A² ⊕ …, whose entry (i, j) is the longest path from j to i, in O(n³) time.
///
/// A circuit that is positive by more than its rounding error is an [`Error::PositiveCircuit`] with
/// its nodes in order. With `rule.complete`, the paths through it have weight ⊤ instead. In
/// max-times, a circuit is positive if its product exceeds 1. In max-min, none is.
///
/// ```
/// use maxplus_core::dense::{Semiring::MaxPlus, star};
/// use ndarray::array;
///
/// let a = array![[-2.0, 1.0], [-1.0, -1.0]];
/// assert_eq!(star(a.view(), MaxPlus, false)?, array![[0.0, 1.0], [-1.0, 0.0]]);
/// # Ok::<(), maxplus_core::Error>(())
/// ```
pub fn star<T: KernelFloat>(
    a: ArrayView2<T>,
    semiring: Semiring,
    rule: impl Into<CircuitRule>,
) -> Result<Array2<T>> {
    let (a, kernel) = (SignedView::new(a, semiring), get_current_routines(semiring));
    apply_sign(compute_host_star(kernel, a, rule.into())?, a.sign)
}

/// A run of Floyd–Warshall; see [`star_with`].
type CloseFn<'a, T> = dyn FnMut(&mut Array2<T>, T) -> Result<Option<usize>> + 'a;

/// Returns [`star`], with each Floyd–Warshall run done by `close(matrix, suspect_limit)`.
///
/// `matrix` is I ⊕ A in row-major order, and ⊕ is max: a min-plus matrix is negated, and must be
/// closed in max-plus. A diagonal entry d is suspect if unit < d ≤ `suspect_limit`. `close` must
/// return the result of [`close_block`](super::close_block) if that is `Some`, otherwise the order
/// of `matrix` if any diagonal entry is suspect, and otherwise `None`. After `Some`, the contents
/// of `matrix` are ignored.
///
/// If `rule.tolerance` is `None` and the first run, whose limit is +∞, returns `None`, then its
/// matrix is the star.
pub fn star_with<T: KernelFloat>(
    a: ArrayView2<T>,
    semiring: Semiring,
    rule: impl Into<CircuitRule>,
    close: &mut CloseFn<T>,
) -> Result<Array2<T>> {
    let a = SignedView::new(a, semiring);
    apply_sign(
        compute_star(get_current_routines(semiring), a, rule.into(), close)?,
        a.sign,
    )
}

/// Returns [`compute_star`] with Floyd–Warshall on the CPU.
fn compute_host_star<T: KernelFloat>(
    kernel: &Routines<T>,
    a: SignedView<T>,
    rule: CircuitRule,
) -> Result<Array2<T>> {
    compute_star(kernel, a, rule, &mut |matrix, limit| {
        close_paths(kernel, matrix, limit)
    })
}

/// Returns A⁺ = A ⊗ A*, in O(n³) time. Positive circuits are handled as in [`star`].
pub fn plus<T: KernelFloat>(
    a: ArrayView2<T>,
    semiring: Semiring,
    rule: impl Into<CircuitRule>,
) -> Result<Array2<T>> {
    semiring.require_additive("plus")?;
    let a = SignedView::new(a, semiring);
    let mut paths = compute_host_star(get_current_routines(semiring), a, rule.into())?;
    // A⁺ differs from A* only on the diagonal.
    for node in 0..paths.nrows() {
        check_interrupt()?;
        let row = paths.row(node);
        let circuits = row.iter().zip(a.view.column(node));
        let circuits =
            circuits.map(|(&return_weight, &first_weight)| return_weight + first_weight * a.sign);
        let heaviest = circuits.fold(T::neg_infinity(), |current, candidate| {
            select_max(candidate, current)
        });
        paths[(node, node)] = heaviest.min(paths[(node, node)]);
    }
    apply_sign(paths, a.sign)
}

/// Returns the least x with x = a ⊗ x ⊕ b, which is a* ⊗ b, in O(n³) time at worst.
///
/// Positive circuits are handled as in [`star`], but only if they are reachable from b.
pub fn solve<T: KernelFloat>(
    a: ArrayView2<T>,
    b: ArrayView2<T>,
    semiring: Semiring,
    rule: impl Into<CircuitRule>,
) -> Result<Array2<T>> {
    semiring.require_additive("solve")?;
    let (a, b) = (SignedView::new(a, semiring), SignedView::new(b, semiring));
    check_dimensions(("rows", a.get_order()?), ("rows", b.view.nrows()))?;
    let (rule, kernel) = (rule.into(), get_current_routines(semiring));
    if rule.tolerance.is_none()
        && let Some(x) = solve_by_iteration(kernel, a, b)?
    {
        return apply_sign(x, a.sign);
    }
    let paths = match compute_host_star(kernel, a, rule) {
        Err(Error::PositiveCircuit { .. }) => {
            let reached = find_reachable_nodes(a, b)?;
            let mut submatrix = make_filled_matrix(a.view.dim(), kernel.epsilon())?;
            for ((row, column), entry) in submatrix.indexed_iter_mut() {
                if reached[column] {
                    *entry = a.get(row, column);
                }
            }
            compute_host_star(kernel, SignedView::from_view(submatrix.view()), rule)?
        }
        result => result?,
    };
    apply_sign(
        multiply_views(kernel, SignedView::from_view(paths.view()), b)?,
        a.sign,
    )
}

/// Returns the nodes of a longest path from `from` to `to`, whose weight is entry (`to`, `from`) of
/// the star, or `None` if that is ε. A positive circuit on any such path is an error.
pub fn find_longest_path<T: KernelFloat>(
    a: ArrayView2<T>,
    (from, to): (u32, u32),
    semiring: Semiring,
    tolerance: Option<f64>,
) -> Result<Option<Vec<usize>>> {
    semiring.require_additive("find_longest_path")?;
    let a = SignedView::new(a, semiring);
    a.get_order()?;
    a.check_entries(semiring)?;
    with_graph(a, T::neg_infinity(), |arcs, weight| {
        let path =
            graph::find_longest_path(arcs, weight, (T::epsilon().into(), tolerance), (from, to))?;
        Ok(path.map(|path| {
            let rest = path.iter().map(|&arc| arcs.target()[arc] as usize);
            std::iter::once(from as usize).chain(rest).collect()
        }))
    })
}

/// Returns a* ⊗ b by iterating x ← x ⊕ a ⊗ x from b for a fraction of the cost of the star, which
/// usually converges because most paths have few arcs. Returns `None` if `a` is too small to
/// benefit, if the iteration does not converge, or if x contains ⊤.
fn solve_by_iteration<T: KernelFloat>(
    kernel: &Routines<T>,
    a: SignedView<T>,
    b: SignedView<T>,
) -> Result<Option<Array2<T>>> {
    let rounds = a.view.nrows() / (32 * b.view.ncols().max(1));
    if rounds < 4 {
        return Ok(None);
    }
    let mut x = make_filled_matrix(b.view.dim(), kernel.epsilon())?;
    x.zip_mut_with(&b.view, |output, &entry| *output = entry * b.sign);
    for _ in 0..rounds {
        let previous = x.clone();
        accumulate_product(
            kernel,
            as_flat_mut(&mut x),
            a,
            SignedView::from_view(previous.view()),
        )?;
        if x == previous {
            // A date of ⊤ can hide a positive circuit downstream.
            return Ok((!x.iter().any(|&date| date == T::infinity())).then_some(x));
        }
    }
    Ok(None)
}

/// Returns, for each node, whether it is reachable from a row of `b` that is not ε.
fn find_reachable_nodes<T: KernelFloat>(a: SignedView<T>, b: SignedView<T>) -> Result<Vec<bool>> {
    let n = a.view.nrows();
    let is_present = |weight: T| weight > T::neg_infinity();
    let starts = (0..n).filter(|&node| {
        b.view
            .row(node)
            .iter()
            .any(|&entry| is_present(entry * b.sign))
    });
    let mut search = BreadthFirstSearch::new(n)?;
    search.search(starts.map(|node| node as u32), |node, search| {
        for next in 0..n {
            if !search.visited()[next] && is_present(a.get(next, node as usize)) {
                search.mark_visited(next as u32);
            }
        }
        check_interrupt().map(|()| true)
    })?;
    Ok(search.visited().to_vec())
}

/// Returns the star of `a` with its sign applied, in the semiring of `kernel`. `rule` defines
/// positive circuits and their handling, as in [`star`].
fn compute_star<T: KernelFloat>(
    kernel: &Routines<T>,
    a: SignedView<T>,
    mut rule: CircuitRule,
    close: &mut CloseFn<T>,
) -> Result<Array2<T>> {
    let (n, semiring) = (a.get_order()?, kernel.semiring);
    if semiring == Semiring::MaxMin {
        // No weight exceeds the unit, and nothing is rounded.
        rule.tolerance = None;
    }
    if rule.tolerance.is_some() {
        a.check_entries(semiring)?;
    }
    // An explicit tolerance may be smaller than the rounding errors of Floyd–Warshall.
    let early_check = rule
        .tolerance
        .map(|_| check_circuits(a, semiring, rule))
        .transpose()?;
    let mut matrix = build_initial_matrix(kernel, a, |_, _, weight| weight)?;
    let leading_order = close(&mut matrix, T::infinity())?;
    let is_bounded = |check: &CircuitCheck| !check.potential.contains(&f64::INFINITY);
    if leading_order.is_none() && early_check.as_ref().is_none_or(is_bounded) {
        return Ok(matrix);
    }
    drop(matrix);
    if let Some(leading_order) =
        leading_order.filter(|&rows| rows < n && !rule.complete && early_check.is_none())
    {
        let view = a.view.slice_move(s![..leading_order, ..leading_order]);
        match check_circuits(SignedView { view, ..a }, semiring, rule) {
            // In max-plus, a larger weight outside these rows may raise the error bound above the
            // circuit's weight.
            Err(Error::PositiveCircuit { circuit })
                if semiring == Semiring::MaxPlus && !is_certainly_positive(a, &circuit) => {}
            result => drop(result?),
        }
    }
    let CircuitCheck {
        components,
        potential,
    } = early_check.map_or_else(|| check_circuits(a, semiring, rule), Ok)?;
    let diverges = |node: usize| potential[node] == f64::INFINITY;
    let mark_divergent = |row, column, weight: T| match diverges(row) || diverges(column) {
        true if row == column || weight > kernel.epsilon() => T::infinity(),
        _ => weight,
    };
    if (0..n).any(diverges) {
        let mut matrix = build_initial_matrix(kernel, a, mark_divergent)?;
        if close(&mut matrix, T::max_value())?.is_none() {
            return Ok(matrix);
        }
    }
    // Any remaining positive circuit is a rounding error. Reduced by the potential, the arcs within
    // a component weigh at most the unit, and no path of such weights can round to more.
    let get_potential = |node: usize| if diverges(node) { 0.0 } else { potential[node] };
    let shift = |weight: T, added: usize, subtracted: usize| {
        shift_weight(
            weight,
            get_potential(added) - get_potential(subtracted),
            semiring,
        )
    };
    let labels = components.labels();
    let mut matrix = build_initial_matrix(kernel, a, |row, column, weight| {
        let weight = shift(weight, column, row);
        let is_internal = labels[row] == labels[column];
        mark_divergent(
            row,
            column,
            if is_internal {
                weight.min(semiring.unit())
            } else {
                weight
            },
        )
    })?;
    close(&mut matrix, semiring.unit())?;
    for ((row, column), path) in matrix.indexed_iter_mut().filter(|((i, j), _)| i != j) {
        *path = select_max(a.get(row, column), shift(*path, row, column)) + T::zero();
    }
    Ok(matrix)
}

/// Returns I ⊕ T, where each entry of T is `transform(row, column, entry)` of that entry of `a`.
/// Fails if `a` has an invalid entry.
fn build_initial_matrix<T: KernelFloat>(
    kernel: &Routines<T>,
    a: SignedView<T>,
    transform: impl Fn(usize, usize, T) -> T + Sync,
) -> Result<Array2<T>> {
    let mut matrix = make_filled_matrix(a.view.dim(), kernel.epsilon())?;
    let rows = ENTRIES_PER_TASK.div_ceil(matrix.ncols().max(1));
    for_each(
        matrix.axis_chunks_iter_mut(Axis(0), rows).enumerate(),
        |(chunk, mut matrix)| {
            for (row, mut output) in (chunk * rows..).zip(matrix.rows_mut()) {
                output.assign(&a.view.row(row));
                let output = output.into_slice().expect("results are row-major");
                kernel.check_entries(output)?;
                for (column, entry) in output.iter_mut().enumerate() {
                    *entry = transform(row, column, *entry * a.sign) + T::zero();
                }
                output[row] = select_max(output[row], kernel.semiring.unit());
            }
            Ok(())
        },
    )?;
    Ok(matrix)
}
