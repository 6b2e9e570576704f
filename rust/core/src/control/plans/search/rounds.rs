//! Local searches and the exact search alternate, in rounds of increasing length.

use super::budget::Budget;
use crate::Result;

/// The steps of the first round, in which small problems are solved completely.
pub const FIRST_ROUND_STEPS: usize = 200_000;

/// A local search's share of a round, in units of half the round's steps. It grows while the search
/// improves the solution.
#[derive(Clone, Copy)]
pub struct BudgetShare<Method> {
    pub method: Method,
    pub minimum: usize,
    pub current: usize,
}

/// The search methods for one kind of problem. The implementation stores the best solution and the
/// bound.
pub trait SearchMethods {
    /// Identifies a local search.
    type LocalSearch: Copy;

    /// The budget that all methods share.
    fn budget(&mut self) -> &mut Budget;

    /// Searches for an initial solution if there is none. Returns whether the search is finished.
    fn find_initial(&mut self, steps: usize) -> Result<bool>;

    /// Spends the remaining steps of the budget on `method`. Returns whether the solution improved.
    fn improve_solution(&mut self, method: Self::LocalSearch) -> Result<bool>;

    /// Raises the lower bound by exact search. Returns whether the search is finished.
    fn raise_bound(&mut self, steps: usize) -> Result<bool>;
}

/// Runs rounds until the search is finished (true) or the budget has expired (false).
pub fn run_rounds<M: SearchMethods>(
    methods: &mut M,
    shares: &mut [BudgetShare<M::LocalSearch>],
) -> Result<bool> {
    let mut steps = FIRST_ROUND_STEPS;
    while !methods.budget().is_expired() {
        if methods.find_initial(steps)? {
            return Ok(true);
        }
        for share in shares.iter_mut() {
            methods.budget().remaining_steps = steps / 2 * share.current;
            share.current =
                match !methods.budget().is_expired() && methods.improve_solution(share.method)? {
                    true => 16.min(2 * share.current),
                    false => share.current * 3 / 4,
                }
                .max(share.minimum);
        }
        if methods.raise_bound(steps)? {
            return Ok(true);
        }
        steps = (steps + steps / 2).min(usize::MAX / 128);
    }
    Ok(false)
}
