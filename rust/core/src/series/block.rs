//! The solution of one strongly connected block of x = A x ⊕ b, by recursion or by elimination.

use rustc_hash::FxHashMap;

use super::form::Series;
use super::limits::TermCounter;
use super::matrix::{Entry, Matrix};
use super::monomial::{INFINITY, Monomial, NEG_INFINITY, is_finite};
use super::polynomial::get_finite_terms;
use super::recursion::Recursion;
use crate::runtime::memory::{allocate_filled, try_reserve};
use crate::runtime::{self, InterruptPoller};
use crate::{Error, Result};

/// The largest block that falls back to elimination when its recursion exceeds a limit.
const MAX_ELIMINATION_FALLBACK: usize = 64;

/// Returns, for each column of `inputs`, the series of the nodes for which `is_read` holds. A
/// column is a list of (node, series) pairs. `is_read` is indexed by the nodes of the block, which
/// are also the rows and columns of `internal_entries`.
pub(super) fn solve_block(
    internal_entries: &[Entry],
    inputs: &[Vec<(usize, Series)>],
    is_read: &[bool],
) -> Result<Vec<Vec<Series>>> {
    if is_read.len() > 1
        && let Some(recursion) = Recursion::new(is_read, internal_entries)?
    {
        let counter = TermCounter::default();
        let column = |input: &Vec<_>| compute_series_response(&recursion, input, &counter);
        let solved = match internal_entries.len() * inputs.len() {
            ..512 => inputs.iter().map(column).collect(),
            _ => runtime::map_parallel(inputs, column),
        };
        // Elimination skips long ranges of events that the recursion must simulate one by one.
        if !(matches!(solved, Err(Error::Limit(_))) && is_read.len() <= MAX_ELIMINATION_FALLBACK) {
            return solved;
        }
    }
    let (star, counter) = (
        compute_star_by_elimination(is_read.len(), internal_entries)?,
        TermCounter::default(),
    );
    let mut poller = InterruptPoller::default();
    let mut state = |i: usize, input: &[(usize, Series)]| {
        let summands = input
            .iter()
            .map(|(j, series)| star.get(i, *j).otimes(series));
        let state = Series::sum(summands.collect::<Result<_>>()?)?;
        poller.step(input.len() * (256 + state.terms().len()))?;
        counter.add_terms(state.terms().len()).map(|()| state)
    };
    let rows = || (0..is_read.len()).filter(|&i| is_read[i]);
    (inputs
        .iter()
        .map(|input| rows().map(|i| state(i, input)).collect()))
    .collect()
}

/// Returns the response of `block` to an `input` of any series, from its responses to finite
/// polynomials.
///
/// The product is commutative, so A* (q r*) = (A* q) r*, and likewise for δ^∞ and γ^−∞.
fn compute_series_response(
    block: &Recursion,
    input: &[(usize, Series)],
    counter: &TermCounter,
) -> Result<Vec<Series>> {
    let mut groups: FxHashMap<Series, Vec<(usize, Monomial)>> = FxHashMap::default();
    if let [(node, series)] = input {
        // A single input needs only the impulse response, however many terms it has.
        groups.insert(series.clone(), vec![(*node, Monomial::E)]);
    } else {
        for (node, series) in input {
            let mut add_to_group = |factor: Series, terms: &[Monomial]| {
                if !terms.is_empty() {
                    let group = groups.entry(factor).or_default();
                    try_reserve(group, terms.len())?;
                    group.extend(terms.iter().map(|&term| (*node, term)));
                }
                Ok::<_, Error>(())
            };
            add_to_group(Series::e(), get_finite_terms(series.p()))?;
            if series.is_periodic() {
                add_to_group(Series::from_seeds(&[Monomial::E], series.r())?, series.q())?;
            }
            let infinite_part = |exponent| if is_finite(exponent) { 0 } else { exponent };
            let finite_exponent = |exponent| if is_finite(exponent) { exponent } else { 0 };
            for term in series.p() {
                if term.event == NEG_INFINITY || term.date == INFINITY {
                    let factor =
                        Series::monomial(infinite_part(term.event), infinite_part(term.date));
                    add_to_group(
                        factor,
                        &[Monomial::new(
                            finite_exponent(term.event),
                            finite_exponent(term.date),
                        )],
                    )?;
                }
            }
        }
    }
    let mut groups: Vec<_> = groups.into_iter().collect();
    groups.sort_by(|a, b| b.0.cmp_growth(&a.0));
    let (mut states, mut poller) = (
        allocate_filled(block.output_count(), Series::EPSILON)?,
        InterruptPoller::default(),
    );
    for (factor, seeds) in groups {
        let is_unit = factor == Series::e();
        for (state, mut response) in states.iter_mut().zip(block.compute_response(seeds)?) {
            if !is_unit {
                response = response.otimes(&factor)?;
            }
            if !state.is_epsilon() {
                response = response.oplus(state)?;
            }
            counter.remove_terms(state.terms().len());
            counter.add_terms(response.terms().len())?;
            poller.step(256 + response.terms().len())?;
            *state = response;
        }
    }
    Ok(states)
}

/// Returns the star of a block by Gauss–Jordan elimination, with O(`size`³) products of series.
pub(super) fn compute_star_by_elimination(size: usize, entries: &[Entry]) -> Result<Matrix> {
    let mut a = Matrix::epsilon(size, size)?;
    let (counter, mut poller) = (TermCounter::default(), InterruptPoller::default());
    let mut accumulate = |a: &mut Matrix, i, j, summand: &Series| {
        let sum = a.get(i, j).oplus(summand)?;
        counter.remove_terms(a.get(i, j).terms().len());
        counter.add_terms(sum.terms().len())?;
        poller.step(1024 + 16 * sum.terms().len())?;
        a.set(i, j, sum);
        Ok::<_, Error>(())
    };
    for &Entry {
        row,
        column,
        series,
    } in entries
    {
        accumulate(&mut a, row, column, series)?;
    }
    for k in 0..size {
        let pivot_star = a.get(k, k).star()?;
        let row = (0..size).map(|j| pivot_star.otimes(a.get(k, j)));
        let row = row.collect::<Result<Vec<_>>>()?;
        for i in 0..size {
            let to_pivot = a.get(i, k).clone();
            if !to_pivot.is_epsilon() {
                for (j, from_pivot) in row
                    .iter()
                    .enumerate()
                    .filter(|(_, entry)| !entry.is_epsilon())
                {
                    accumulate(&mut a, i, j, &to_pivot.otimes(from_pivot)?)?;
                }
            }
        }
    }
    for i in 0..size {
        accumulate(&mut a, i, i, &Series::e())?;
    }
    Ok(a)
}
