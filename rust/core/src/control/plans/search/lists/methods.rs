//! The search methods for plan lists, and their coordination.

#[cfg(test)]
mod tests;

use super::exact::{ExactSearch, Goal};
use super::incumbent::Incumbent;
use super::insertion::PriorityInsertion;
use super::machines::Machines;
use super::neighbourhoods::{Neighbourhoods, build_sequential_list, find_users};
use super::problem::Problem;
use super::shop::Shop;
use super::state::SearchState;
use super::tabu::{ElitePool, TabuSearch};
use crate::Result;
use crate::control::plans::search::branching::Termination;
use crate::control::plans::search::budget::Budget;
use crate::control::plans::search::random::RandomStream;
use crate::control::plans::search::rounds::{
    BudgetShare, FIRST_ROUND_STEPS, SearchMethods, run_rounds,
};
use crate::graph::Components;

/// With weighted delay, the steps of the first exact search for each unit of the problem's size.
const FIRST_DESCENT_STEPS_PER_ARC: usize = 100;

/// What a search has proved.
pub struct SearchOutcome {
    /// A lower bound on the makespan.
    pub bound: i64,
    /// Whether the search completed, so that the goal is met or infeasible.
    pub complete: bool,
}

/// Improves `best` until `goal` is met or the budget expires. `goal` is [`Goal::AnyFeasible`] or
/// [`Goal::MakespanThenSum`].
pub fn run_search(
    problem: &Problem,
    best: &mut Incumbent,
    goal: Goal,
    seed: u64,
    budget: &mut Budget,
) -> Result<SearchOutcome> {
    let complete_outcome = |best: &Incumbent| {
        let bound = best.makespan;
        Ok(SearchOutcome {
            bound,
            complete: true,
        })
    };
    let Some(state) = SearchState::new(problem, problem.fixed.clone())? else {
        return complete_outcome(best);
    };
    let mut methods = ListMethods::new(state, goal, seed, best, budget);
    let per_cycle = (100 * problem.size() / problem.run.cycle_count).min(FIRST_ROUND_STEPS / 8);
    // With weighted delay, the first descent of the exact search usually gives the largest gain, so
    // it must not be cut short and restarted in each round.
    let first_steps = match problem.delay {
        Some(_) => FIRST_DESCENT_STEPS_PER_ARC * problem.size(),
        None => per_cycle * problem.run.cycle_count,
    };
    if methods.run_exact(goal, FIRST_ROUND_STEPS + first_steps)? {
        return complete_outcome(methods.best);
    }
    let users = find_users(problem)?;
    methods.prepare_methods(&users)?;
    let mut shares = [
        (LocalSearch::TabuSearch, 8),
        (LocalSearch::PriorityInsertion, 2),
        (LocalSearch::Neighbourhoods, 4),
    ]
    .map(|(method, current)| BudgetShare {
        method,
        minimum: 2,
        current,
    });
    if problem.run.cycle_count == 1 && methods.machines.is_job_shop(problem) {
        (shares[0].minimum, shares[0].current) = (48, 48);
    }
    let shares = if goal == Goal::MakespanThenSum {
        &mut shares[..]
    } else {
        &mut []
    };
    if run_rounds(&mut methods, shares)?
        && (goal == Goal::MakespanThenSum || methods.best.list.is_none())
    {
        return complete_outcome(methods.best);
    }
    let bound = methods.bound;
    Ok(SearchOutcome {
        bound,
        complete: false,
    })
}

#[derive(Clone, Copy)]
enum LocalSearch {
    TabuSearch,
    PriorityInsertion,
    Neighbourhoods,
}

/// The state that the methods share.
struct ListMethods<'a, 'b> {
    state: SearchState<'a>,
    goal: Goal,
    insertion: Option<PriorityInsertion<'a>>,
    pool: ElitePool,
    neighbourhoods: Option<Neighbourhoods<'a>>,
    machines: Machines,
    /// A lower bound on the makespan.
    bound: i64,
    /// Whether the layers still fit in memory.
    layered: bool,
    random: RandomStream,
    best: &'b mut Incumbent,
    budget: &'b mut Budget,
}

impl SearchMethods for ListMethods<'_, '_> {
    type LocalSearch = LocalSearch;

    fn budget(&mut self) -> &mut Budget {
        self.budget
    }

    /// Searches depth first if there is no list yet. The search is finished if none exists, or if
    /// one exists and the goal is [`Goal::AnyFeasible`].
    fn find_initial(&mut self, steps: usize) -> Result<bool> {
        let needs_any = self.goal == Goal::AnyFeasible;
        let is_infeasible = self.best.list.is_none()
            && (self.run_dive(steps)?
                || (needs_any && self.run_exact(Goal::AnyFeasible, steps)?));
        Ok(is_infeasible || (needs_any && self.best.list.is_some()))
    }

    /// Runs `method` if it applies, and returns whether the makespan decreased. Once the makespan
    /// is proved optimal, only the sum is improved.
    fn improve_solution(&mut self, method: LocalSearch) -> Result<bool> {
        let (before, problem) = (self.best.makespan, self.state.problem);
        let has_gap = self.bound < before;
        match (method, &mut self.insertion, &mut self.neighbourhoods) {
            (LocalSearch::TabuSearch, _, Some(search)) if has_gap => {
                let users = search.users;
                self.run_tabu(users)?;
            }
            (LocalSearch::PriorityInsertion, Some(insertion), _) if has_gap => {
                insertion.search_priorities(
                    self.best,
                    self.bound,
                    &mut self.random,
                    self.budget,
                )?;
            }
            (LocalSearch::Neighbourhoods, _, Some(search))
                if has_gap || !self.best.is_preferred() =>
            {
                let target_makespan = if has_gap { self.bound } else { -1 };
                search.improve_list(
                    problem,
                    self.best,
                    target_makespan,
                    &mut self.random,
                    self.budget,
                )?;
            }
            _ => {}
        }
        Ok(self.best.makespan < before)
    }

    /// Runs the exact search on the makespan and, once that is optimal, on the sum. Does nothing
    /// for [`Goal::AnyFeasible`].
    fn raise_bound(&mut self, steps: usize) -> Result<bool> {
        if self.goal == Goal::AnyFeasible {
            return Ok(false);
        }
        // The exact search gets more steps where it is the most effective method. Over several
        // cycles its layers perform best, and their work grows with the length of the run. With
        // weighted delay, few decisions conflict, and it usually completes.
        let problem = self.state.problem;
        let favours_exact = problem.run.cycle_count > 1 || problem.delay.is_some();
        let steps = steps * if favours_exact { 4 } else { 1 };
        if self.bound < self.best.makespan && self.run_exact(Goal::Makespan, steps)? {
            self.bound = self.best.makespan;
        }
        let is_makespan_optimal = self.bound >= self.best.makespan;
        Ok(is_makespan_optimal
            && (self.best.is_preferred() || self.run_exact(Goal::MakespanThenSum, steps)?))
    }
}

impl<'a, 'b> ListMethods<'a, 'b> {
    fn new(
        state: SearchState<'a>,
        goal: Goal,
        seed: u64,
        best: &'b mut Incumbent,
        budget: &'b mut Budget,
    ) -> Self {
        Self {
            bound: state.bound,
            state,
            goal,
            insertion: None,
            pool: ElitePool::default(),
            neighbourhoods: None,
            machines: Machines::default(),
            layered: true,
            random: RandomStream(seed),
            best,
            budget,
        }
    }

    /// Runs the exact search for `goal` with a budget of `steps`, and returns why it ended. With
    /// `layered`, dominated prefixes are pruned.
    fn run_tree_search(&mut self, goal: Goal, layered: bool, steps: usize) -> Result<Termination> {
        self.budget.remaining_steps = steps;
        let search = ExactSearch {
            state: &mut self.state,
            machines: &self.machines,
            best: self.best,
            budget: self.budget,
            goal,
        };
        search.search_lists(layered)
    }

    /// Runs the exact search for `steps` steps, and returns whether it completed.
    fn run_exact(&mut self, goal: Goal, steps: usize) -> Result<bool> {
        let end = self.run_tree_search(goal, self.layered, steps)?;
        self.layered &= end != Termination::MemoryLimit;
        Ok(end == Termination::Complete)
    }

    /// Searches depth first for any feasible list. Returns true if it proves that there is none.
    fn run_dive(&mut self, steps: usize) -> Result<bool> {
        Ok(
            self.run_tree_search(Goal::AnyFeasible, false, steps)? == Termination::Complete
                && self.best.list.is_none(),
        )
    }

    /// Finds the machines and their bound, and builds initial lists by construction heuristics.
    fn prepare_methods(&mut self, users: &'a Components) -> Result<()> {
        let (problem, heads, tails) = (self.state.problem, self.state.heads(), self.state.tails());
        self.neighbourhoods = Some(Neighbourhoods::new(users));
        if problem.delay.is_some() {
            return Ok(());
        }
        self.insertion = PriorityInsertion::new(problem, users, heads)?;
        self.machines = Machines::detect(problem)?;
        let bounds = (0..problem.run.cycle_count)
            .map(|cycle| self.machines.compute_bound(cycle, heads, tails, &mut 0));
        self.bound = bounds.fold(self.bound, i64::max);
        let mut shop = Shop::new(problem, &self.machines, &problem.fixed)?;
        if !self.machines.all.is_empty() && shop.dispatch_greedily(tails)? {
            self.best.update_if_better(problem, &shop.to_list())?;
        }
        if self.best.list.is_none() {
            self.run_dive(4 * FIRST_ROUND_STEPS)?;
        }
        if let Some(insertion) = &mut self.insertion
            && self.bound < self.best.makespan
        {
            insertion.group_users(self.best, self.budget)?;
        }
        if self.best.list.is_none() && !self.run_dive(FIRST_ROUND_STEPS + 100 * problem.size())? {
            build_sequential_list(problem)?
                .map_or(Ok(()), |list| self.best.update_if_better(problem, &list))?;
        }
        Ok(())
    }

    /// Runs the tabu search from the best list. Does nothing without a list or without machines.
    fn run_tabu(&mut self, users: &Components) -> Result<()> {
        let Some(list) = self
            .best
            .list
            .as_ref()
            .filter(|_| !self.machines.all.is_empty())
        else {
            return Ok(());
        };
        let mut shop = Shop::new(self.state.problem, &self.machines, list)?;
        shop.load_list(list);
        TabuSearch::new(shop, &mut self.random).run_searches(
            &mut self.pool,
            users,
            self.best,
            self.bound,
            self.budget,
        )
    }
}
