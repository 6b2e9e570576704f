//! Branch and bound on conflicts.
//!
//! A decision stays open as long as the earliest times satisfy one of its options. The search
//! branches only on violated decisions, cycle by cycle. With [`Layers`], it stops at each cut
//! between cycles that no arc crosses backward, and continues from the non-dominated prefixes.

use super::incumbent::Incumbent;
use super::layers::{Label, Layers};
use super::machines::Machines;
use super::state::{SearchState, Snapshot};
use crate::Result;
use crate::control::plans::search::branching::{DepthFirstSearch, SearchTree, Termination};
use crate::control::plans::search::budget::Budget;
use crate::control::plans::weighted_graph::Arc;
use crate::graph::NONE;

/// What counts as an improvement on the best list.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    /// Any feasible list, if there is none yet.
    AnyFeasible,
    /// A shorter makespan.
    Makespan,
    /// A shorter makespan, or an equal one with a smaller sum.
    MakespanThenSum,
}

enum NextAction {
    Pruned,
    Branch(usize),
    Cut(usize),
    Solved,
    BudgetExhausted,
}

/// The effect of an option on the current times.
struct OptionEvaluation {
    /// The longest path through one of its arcs.
    path_length: i64,
    /// The maximum delay that it would cause to an event; negative if the times satisfy it.
    max_delay: i64,
    /// The time of the earliest event that it would delay.
    first_delayed: i64,
}

/// A decision, one of its options, and the rank in which that option is tried.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Branch {
    rank: (i64, i64),
    option: u32,
    decision: u32,
}

pub struct ExactSearch<'a, 'b> {
    pub state: &'b mut SearchState<'a>,
    pub machines: &'b Machines,
    pub best: &'b mut Incumbent,
    pub budget: &'b mut Budget,
    pub goal: Goal,
}

/// One tree search, from the root or from a label.
struct TreeSearch<'a, 'b, 'c> {
    search: &'c mut ExactSearch<'a, 'b>,
    /// For each cycle, its open decisions and whether their arcs reach other cycles.
    open: Vec<Vec<(u32, bool)>>,
    layers: Option<Layers>,
    label: (usize, usize),
    /// What the label's outputs add to the sum of the state.
    label_sum: i128,
    steps: usize,
}

impl ExactSearch<'_, '_> {
    /// Searches for better lists, and restores the state afterwards. With `layered`, dominated
    /// prefixes are pruned at the cuts between cycles.
    pub fn search_lists(mut self, layered: bool) -> Result<Termination> {
        let (problem, root) = (self.state.problem, self.state.snapshot());
        let (event_count, choice_count) = (
            problem.run.model.event_count,
            problem.run.model.choice_count(),
        );
        let layers = match layered {
            true => Layers::new(problem, self.goal == Goal::MakespanThenSum)?,
            false => None,
        };
        let open_in = |cycle: usize| {
            let leaves =
                |arc: &Arc| arc.source.max(arc.target) as usize >= (cycle + 1) * event_count;
            let crosses = |decision| {
                problem
                    .iter_allowed(decision)
                    .any(|(_, arcs)| arcs.iter().any(leaves))
            };
            let open = (cycle * choice_count..(cycle + 1) * choice_count)
                .filter(|&decision| self.state.selections[decision] == NONE);
            open.map(|decision| (decision as u32, layers.is_some() && crosses(decision)))
                .collect()
        };
        let mut tree = TreeSearch {
            open: (0..problem.run.cycle_count).map(open_in).collect(),
            search: &mut self,
            layers,
            label: (0, 0),
            label_sum: 0,
            steps: 0,
        };
        let termination = match tree.layers {
            Some(_) => tree.search_layers(root),
            None => DepthFirstSearch::new().search_tree(&mut tree),
        };
        self.state.restore_snapshot(root);
        self.state.floor = 0;
        termination
    }
}

impl SearchTree for TreeSearch<'_, '_, '_> {
    type Branch = Branch;
    type Snapshot = Snapshot;

    fn snapshot(&self) -> Snapshot {
        self.search.state.snapshot()
    }

    fn restore_snapshot(&mut self, snapshot: Snapshot) {
        self.search.state.restore_snapshot(snapshot);
    }

    /// Applies forced decisions, and then branches, stores a label or records a solution.
    fn expand_node(&mut self, branches: &mut Vec<Branch>) -> Result<Option<Termination>> {
        match self.find_next_action()? {
            NextAction::Pruned => {}
            NextAction::BudgetExhausted => return Ok(Some(Termination::BudgetExhausted)),
            NextAction::Branch(decision) => self.push_branches(decision, branches)?,
            NextAction::Cut(cut) => self.store_label(cut),
            NextAction::Solved => {
                self.record_solution();
                return Ok((self.search.goal == Goal::AnyFeasible).then_some(Termination::Complete));
            }
        }
        Ok(None)
    }

    fn apply_branch(&mut self, branch: Branch) -> Result<bool> {
        let limit = self.makespan_limit();
        (self.search.state).apply_decision(branch.decision as usize, branch.option, limit)
    }

    fn charge_work(&mut self) -> Result<Option<Termination>> {
        let steps = std::mem::take(&mut self.steps) + self.search.state.take_steps();
        self.search.budget.spend_steps(steps + 16)?;
        Ok(self.check_limits())
    }
}

impl TreeSearch<'_, '_, '_> {
    /// Returns the reason to stop if the memory limit or the step budget is exhausted.
    fn check_limits(&self) -> Option<Termination> {
        if self.layers.as_ref().is_some_and(Layers::is_full) || self.search.state.is_full() {
            return Some(Termination::MemoryLimit);
        }
        (self.search.budget.remaining_steps == 0).then_some(Termination::BudgetExhausted)
    }

    /// The maximum makespan with which a completion could still improve on the best list.
    fn makespan_limit(&self) -> i64 {
        let ExactSearch {
            state, best, goal, ..
        } = &*self.search;
        best.makespan
            - i64::from(*goal != Goal::MakespanThenSum || state.sum + self.label_sum >= best.sum)
    }

    /// Evaluates the option with `arcs`. Returns `None` if it cannot be part of a better list.
    #[inline]
    fn evaluate_option(&self, arcs: &[Arc], limit: i64) -> Option<OptionEvaluation> {
        let state = &*self.search.state;
        let (heads, tails) = (state.heads(), state.tails());
        let mut evaluation = OptionEvaluation {
            path_length: 0,
            max_delay: -1,
            first_delayed: i64::MAX,
        };
        for &arc in arcs {
            let (time, to) = (heads[arc.source as usize] + arc.weight, arc.target as usize);
            evaluation.path_length = evaluation.path_length.max(time + tails[to]);
            if time > heads[to] || state.can_close_zero_circuit(arc) {
                if time > state.problem.due[to] {
                    return None;
                }
                evaluation.max_delay = evaluation.max_delay.max(time - heads[to]);
                evaluation.first_delayed = evaluation.first_delayed.min(heads[to]);
            }
        }
        if state.problem.delay.is_some() {
            evaluation.path_length = 0;
        }
        (evaluation.path_length <= limit).then_some(evaluation)
    }

    /// Returns the possibly conflicting decision `index` of `cycle`, and whether its arcs leave the
    /// cycle.
    #[inline]
    fn get_open_decision(&self, cycle: usize, index: usize) -> Option<(u32, bool)> {
        let state = &*self.search.state;
        match state.problem.delay {
            Some(_) => state
                .candidates
                .get(index)
                .map(|&decision| (decision, false)),
            None => self.open[cycle].get(index).copied(),
        }
    }

    /// Applies the decisions that have only one option left, and finds the next conflict.
    fn find_next_action(&mut self) -> Result<NextAction> {
        let problem = self.search.state.problem;
        let (from, cycle_count) = (self.label.0, problem.run.cycle_count);
        let mut cycle = from;
        while cycle < cycle_count {
            let ceiling = self
                .layers
                .as_ref()
                .map_or(0, |layers| layers.get_ceiling(cycle));
            let (feasible, limit) = (
                self.search.state.extend_heads(ceiling)?,
                self.makespan_limit(),
            );
            if !feasible || self.search.state.bound > limit {
                return Ok(NextAction::Pruned);
            }
            let (mut conflict, mut forced) = (None, false);
            let mut index = 0;
            while let Some((decision, crosses)) = self.get_open_decision(cycle, index) {
                index += 1;
                let decision = decision as usize;
                self.steps += 1;
                if self.search.state.selections[decision] != NONE
                    || (problem.delay.is_some() && self.search.state.check_satisfied(decision))
                {
                    continue;
                }
                let (mut feasible_count, mut only, mut satisfied) = (0, 0, false);
                let (mut path_length, mut first_delayed) = (i64::MAX, i64::MAX);
                for (selection, arcs) in problem.iter_allowed(decision) {
                    self.steps += 1 + arcs.len();
                    if let Some(evaluation) = self.evaluate_option(arcs, limit) {
                        (feasible_count, only, satisfied) = (
                            feasible_count + 1,
                            selection,
                            satisfied || evaluation.max_delay < 0,
                        );
                        (path_length, first_delayed) = (
                            path_length.min(evaluation.path_length),
                            first_delayed.min(evaluation.first_delayed),
                        );
                    }
                }
                if feasible_count == 0
                    || (feasible_count == 1
                        && !self.search.state.apply_decision(decision, only, limit)?)
                {
                    return Ok(NextAction::Pruned);
                } else if feasible_count == 1 {
                    forced = true;
                    // One pass can force thousands of decisions, so the budget is checked within
                    // it.
                    let steps = std::mem::take(&mut self.steps) + self.search.state.take_steps();
                    if !self.search.budget.spend_steps(steps)? {
                        return Ok(NextAction::BudgetExhausted);
                    }
                } else if crosses || !satisfied {
                    // Branching on the tightest conflict shortens a proof; the earliest conflict is
                    // better for the sum.
                    let tightness = if self.search.goal == Goal::Makespan {
                        -path_length
                    } else {
                        0
                    };
                    let rank = (satisfied, tightness, first_delayed, decision);
                    conflict = Some(conflict.map_or(rank, |other| rank.min(other)));
                }
            }
            if forced {
                cycle = from;
                continue;
            }
            if let Some((.., decision)) = conflict {
                let ExactSearch {
                    state, machines, ..
                } = &*self.search;
                let bound =
                    machines.compute_bound(cycle, state.heads(), state.tails(), &mut self.steps);
                return Ok(if bound > limit {
                    NextAction::Pruned
                } else {
                    NextAction::Branch(decision)
                });
            }
            cycle += 1;
            if self.layers.is_some() && cycle < cycle_count && self.is_separating(cycle) {
                return Ok(NextAction::Cut(cycle));
            }
        }
        Ok(NextAction::Solved)
    }

    /// Appends a branch for each option of `decision` that may improve on the best list, the most
    /// promising last.
    fn push_branches(&mut self, decision: usize, branches: &mut Vec<Branch>) -> Result<()> {
        let (limit, first) = (self.makespan_limit(), branches.len());
        for (selection, arcs) in self.search.state.problem.iter_allowed(decision) {
            if let Some(evaluation) = self.evaluate_option(arcs, limit) {
                let state = &mut *self.search.state;
                let rank = match self.search.goal {
                    // Tails give no estimate of a sum of delays, so each option is evaluated.
                    _ if state.problem.delay.is_some() => {
                        let snapshot = state.snapshot();
                        let sum = state
                            .apply_decision(decision, selection, limit)?
                            .then_some(state.sum);
                        state.restore_snapshot(snapshot);
                        match sum.filter(|&sum| sum < self.search.best.sum) {
                            Some(sum) => (sum as i64, 0),
                            None => continue,
                        }
                    }
                    Goal::MakespanThenSum => (evaluation.max_delay, evaluation.path_length),
                    _ => (evaluation.path_length, evaluation.max_delay),
                };
                // With layers every option is tried anyway, so ties go to the first alternative.
                branches.push(Branch {
                    rank: if self.layers.is_some() { (0, 0) } else { rank },
                    option: selection,
                    decision: decision as u32,
                });
            }
        }
        branches[first..].sort_unstable_by(|a, b| b.cmp(a));
        Ok(())
    }
}

impl TreeSearch<'_, '_, '_> {
    /// Returns the sum of the earliest times of the outputs in `cycles`.
    fn sum_outputs(&self, cycles: std::ops::Range<usize>) -> i128 {
        let state = &self.search.state;
        let event_count = state.problem.run.model.event_count;
        (state.problem.run)
            .compute_score(&state.heads()[cycles.start * event_count..cycles.end * event_count])
            .sum
    }

    /// Searches from every label, one cut after another.
    pub(super) fn search_layers(&mut self, root: Snapshot) -> Result<Termination> {
        let run = self.search.state.problem.run;
        let (mut branching, mut sum_before) = (DepthFirstSearch::new(), 0);
        for cut in 0..run.cycle_count {
            for index in 0.. {
                let Some(layers) = &self.layers else { break };
                let Some(label) = layers.labels[cut].get(index) else {
                    break;
                };
                let state = &mut *self.search.state;
                state.floor = (cut * run.model.event_count) as u32;
                state.ceiling = layers.get_ceiling(cut) as u32;
                state.bound = state.bound.max(label.bound);
                (self.label, self.label_sum) = ((cut, index), label.sum - sum_before);
                if state
                    .release_nodes(layers.iter_interface(cut).zip(label.times.iter().copied()))?
                {
                    let termination = branching.search_tree(self)?;
                    if termination != Termination::Complete {
                        return Ok(termination);
                    }
                    if let Some(termination) = self.check_limits() {
                        return Ok(termination);
                    }
                }
                self.search.state.restore_snapshot(root);
            }
            sum_before += self.sum_outputs(cut..cut + 1);
        }
        Ok(Termination::Complete)
    }

    /// Whether no selected arc leads backward across `cut`, so that the times before it are final.
    pub(super) fn is_separating(&self, cut: usize) -> bool {
        let state = &self.search.state;
        let model = state.problem.run.model;
        let is_backward = |arc: &Arc| arc.source as usize >= cut * model.event_count;
        (self.label.0 * model.choice_count()..cut * model.choice_count()).all(|decision| {
            let selection = state.selections[decision];
            selection == NONE
                || !state
                    .problem
                    .get_arcs(decision, selection)
                    .iter()
                    .any(is_backward)
        })
    }

    /// Yields the selections of `cycles`, completing each open decision with an option that the
    /// times satisfy.
    fn iter_completed(&self, cycles: std::ops::Range<usize>) -> impl Iterator<Item = u32> {
        let state = &*self.search.state;
        let choice_count = state.problem.run.model.choice_count();
        let satisfied = |arcs| {
            self.evaluate_option(arcs, i64::MAX)
                .is_some_and(|evaluation| evaluation.max_delay < 0)
        };
        (cycles.start * choice_count..cycles.end * choice_count).map(move |decision| {
            match state.selections[decision] {
                NONE => (state
                    .problem
                    .iter_allowed(decision)
                    .find(|(_, arcs)| satisfied(arcs)))
                .map_or(NONE, |option| option.0),
                selection => selection,
            }
        })
    }

    /// Stores the current state as a label at `cut`.
    pub(super) fn store_label(&mut self, cut: usize) {
        let Some(mut layers) = self.layers.take() else {
            return;
        };
        let (from, index) = self.label;
        let heads = self.search.state.heads();
        let label = Label {
            parent: self.label,
            selections: Box::default(),
            times: layers
                .iter_interface(cut)
                .map(|node| heads[node as usize])
                .collect(),
            bound: self.search.state.bound,
            sum: layers.labels[from][index].sum + self.sum_outputs(from..cut),
        };
        let steps = label.times.len()
            + layers.add_label(cut, label, || self.iter_completed(from..cut).collect());
        (self.layers, self.steps) = (Some(layers), self.steps + steps);
    }

    /// Stores the current state, which has no conflict, as the best list.
    pub(super) fn record_solution(&mut self) {
        let run = self.search.state.problem.run;
        let choice_count = run.model.choice_count();
        let mut list = vec![NONE; self.label.0 * choice_count];
        list.extend(self.iter_completed(self.label.0..run.cycle_count));
        if let Some(layers) = &self.layers {
            layers.copy_prefix(self.label, choice_count, &mut list);
        }
        self.steps += list.len();
        *self.search.best = Incumbent {
            list: Some(list),
            makespan: self.search.state.bound,
            sum: self.search.state.sum + self.label_sum,
        };
    }
}
