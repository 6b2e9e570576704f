//! A model unrolled over several cycles, and the earliest and latest times of a plan list.

use super::model::Model;
use super::time::{MAX_TIME, TOLERANCE, make_time_overflow_error};
use super::weighted_graph::{Arc, WeightedGraph};
use crate::runtime::memory::{allocate_filled, require_memory, try_collect};
use crate::{Error, Result};

/// The objective values of a schedule, which are compared lexicographically.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Score {
    /// The latest time of any node.
    pub makespan: i64,
    /// The tie-breaker: the sum of the times of the outputs.
    pub sum: i128,
}

/// A model with the conditions under which it runs: the number of cycles, release times, past
/// events and restrictions.
#[derive(Debug, Clone)]
pub struct Run<'a> {
    pub(super) model: &'a Model,
    pub(super) cycle_count: usize,
    pub(super) release: Vec<i64>,
    /// Whether each node has occurred, at its release time. Such a node waits for nothing.
    pub(super) occurred: Vec<bool>,
    /// Whether each alternative of the model may be selected, for each cycle.
    pub(super) allowed: Vec<bool>,
}

impl<'a> Run<'a> {
    /// Returns a run in which every event is released at 0, or in cycle 0 at the model's release
    /// time.
    pub fn new(model: &'a Model, cycle_count: usize) -> Result<Self> {
        let size = model.event_count + model.arcs.len() + model.alternative_count();
        let size = size as u128 * cycle_count as u128;
        if cycle_count == 0 || size >= 1 << 31 {
            return Err(Error::Limit(format!(
                "a run needs at least one cycle, and fewer than 2³¹ events, arcs and \
                 alternatives in total, but {cycle_count} cycles have {size}"
            )));
        }
        require_memory(size * 128, || format!("a run of {cycle_count} cycles"))?;
        let mut run = Self {
            model,
            cycle_count,
            release: allocate_filled(model.event_count * cycle_count, 0)?,
            occurred: allocate_filled(model.event_count * cycle_count, false)?,
            allowed: allocate_filled(model.alternative_count() * cycle_count, true)?,
        };
        for (node, &time) in model.release.iter().enumerate() {
            run.raise_release(node, time)?;
        }
        Ok(run)
    }

    /// The number of events in all cycles.
    pub fn node_count(&self) -> usize {
        self.release.len()
    }

    /// Raises the release time of `node` to at least `time`, in fine ticks.
    pub fn raise_release(&mut self, node: usize, time: i64) -> Result<()> {
        if self.model.cycle_length * self.cycle_count as i128 + time.max(0) as i128
            >= MAX_TIME as i128
        {
            return Err(make_time_overflow_error());
        }
        let make_range_error = || Error::Invalid(format!("node {node} lies outside the run"));
        let release = self.release.get_mut(node).ok_or_else(make_range_error)?;
        *release = time.max(*release);
        Ok(())
    }

    /// Allows only the alternatives in `retained` for `decision`, whose index is
    /// `cycle · choices + choice`.
    pub fn restrict_decision(&mut self, decision: usize, retained: &[u32]) -> Result<()> {
        if decision >= self.decision_count() {
            let message = format!("decision {decision} lies outside the run");
            return Err(Error::Invalid(message));
        }
        for (selection, option) in self.get_options(decision).enumerate() {
            self.allowed[option] &= retained.contains(&(selection as u32));
        }
        Ok(())
    }

    /// For each cycle and each alternative of the model, whether it can still be selected.
    pub fn allowed(&self) -> &[bool] {
        &self.allowed
    }

    /// The number of decisions: one for each choice in each cycle.
    pub(super) fn decision_count(&self) -> usize {
        self.cycle_count * self.model.choice_count()
    }

    /// Returns the index range of the options of `decision` in `allowed`.
    pub(super) fn get_options(&self, decision: usize) -> std::ops::Range<usize> {
        let choice_count = self.model.choice_count();
        let base = decision / choice_count * self.model.alternative_count();
        let alternatives = self.model.get_alternatives(decision % choice_count);
        base + alternatives.start..base + alternatives.end
    }

    /// Returns the instance of `arc` whose earlier end is in `cycle`, or `None` if its later end is
    /// after the run.
    fn instantiate_arc(&self, arc: usize, cycle: usize) -> Option<Arc> {
        let arc = &self.model.arcs[arc];
        let later = cycle + arc.tokens.unsigned_abs() as usize;
        let (from, to) = if arc.tokens < 0 {
            (later, cycle)
        } else {
            (cycle, later)
        };
        (later < self.cycle_count).then(|| Arc {
            source: (from * self.model.event_count) as u32 + arc.source,
            target: (to * self.model.event_count) as u32 + arc.target,
            weight: arc.weight,
        })
    }

    /// Returns the instance of `arc` in `cycle`, unless its target has already occurred.
    pub(super) fn get_open_arc(&self, arc: usize, cycle: usize) -> Option<Arc> {
        (self.instantiate_arc(arc, cycle)).filter(|arc| !self.occurred[arc.target as usize])
    }

    /// Fails if an event has occurred before one that a common arc makes it wait for. The circuit
    /// of the [`Error::Deadlock`] is then that single arc.
    pub(super) fn check_past(&self) -> Result<()> {
        for cycle in 0..self.cycle_count {
            let is_violated = |arc: Arc| {
                let (from, to) = (arc.source as usize, arc.target as usize);
                let is_source_later = self.release[from] > self.release[to] + TOLERANCE;
                self.occurred[to] && (!self.occurred[from] || is_source_later)
            };
            let mut arcs = self.model.common_arcs();
            if let Some(arc) =
                arcs.find(|&arc| self.instantiate_arc(arc, cycle).is_some_and(is_violated))
            {
                let circuit = vec![cycle * self.model.arcs.len() + arc];
                return Err(Error::Deadlock { circuit });
            }
        }
        Ok(())
    }

    /// Excludes the alternatives that past events contradict (Li, sections 2.2.3 and 4.5).
    ///
    /// If users violated a headway, no alternative would remain, so only their order is considered.
    pub(super) fn exclude_contradicted(&mut self) {
        for decision in 0..self.decision_count() {
            let (cycle, choice) = (
                decision / self.model.choice_count(),
                decision % self.model.choice_count(),
            );
            let is_consistent = |run: &Self, alternative: usize, with_headways: bool| {
                let arcs = run.model.get_alternative_arcs(alternative);
                arcs.filter_map(|arc| run.instantiate_arc(arc, cycle))
                    .all(|arc| {
                        let (from, to) = (arc.source as usize, arc.target as usize);
                        let min_gap = if with_headways { arc.weight } else { 0 };
                        let is_satisfied =
                            run.release[from] + min_gap <= run.release[to] + TOLERANCE;
                        !run.occurred[to] || (run.occurred[from] && is_satisfied)
                    })
            };
            let pairs = self
                .get_options(decision)
                .zip(self.model.get_alternatives(choice));
            let with_headways = (pairs.clone()).any(|(option, alternative)| {
                self.allowed[option] && is_consistent(self, alternative, true)
            });
            for (option, alternative) in pairs {
                self.allowed[option] &= is_consistent(self, alternative, with_headways);
            }
        }
    }

    /// Yields the arcs of `list`, each with its index `cycle · arcs + arc`.
    fn iter_list_arcs<'b>(&'b self, list: &'b [u32]) -> impl Iterator<Item = (usize, Arc)> + 'b {
        let choice_count = self.model.choice_count();
        (0..self.cycle_count).flat_map(move |cycle| {
            let arcs = self
                .model
                .iter_plan_arcs(&list[cycle * choice_count..][..choice_count]);
            let base = cycle * self.model.arcs.len();
            arcs.filter_map(move |arc| Some((base + arc, self.get_open_arc(arc, cycle)?)))
        })
    }

    /// Returns the earliest time of every node under `list`, in which open decisions are `NONE`.
    /// The circuit of an [`Error::Deadlock`] holds indices `cycle · arcs + arc`.
    pub fn compute_earliest_times(&self, list: &[u32]) -> Result<Vec<i64>> {
        self.model.check_list(list, self.cycle_count)?;
        let graph = WeightedGraph::from_arcs(self.iter_list_arcs(list).map(|(_, arc)| arc))?;
        match graph.propagate_forward(self.release.clone(), self.model.strict) {
            Err(Error::Deadlock { circuit }) => {
                let origin: Vec<usize> = self
                    .iter_list_arcs(list)
                    .map(|(origin, _)| origin)
                    .collect();
                let circuit = circuit.iter().map(|&arc| origin[arc]).collect();
                Err(Error::Deadlock { circuit })
            }
            other => other,
        }
    }

    /// Returns the latest times that delay no output and no other user's earliest time (Li,
    /// equations 2.31, 3.30 and section 4.8). All users may use their latest times simultaneously.
    ///
    /// `owner` gives the user of each event; each cycle has distinct users. Without `owner`, all
    /// events of all cycles move together. `earliest` and the result are in fine ticks, indexed by
    /// node.
    pub fn compute_latest_times(
        &self,
        list: &[u32],
        earliest: &[i64],
        owner: Option<&[u32]>,
    ) -> Result<Vec<i64>> {
        self.model.check_list(list, self.cycle_count)?;
        let event_count = self.model.event_count;
        if earliest.len() != self.node_count()
            || owner.is_some_and(|owner| owner.len() != event_count)
        {
            return Err(Error::Invalid(
                "the earliest times or owners do not match the model's events".into(),
            ));
        }
        let makespan = earliest.iter().copied().max().unwrap_or(0);
        let is_fixed = |node: usize| self.occurred[node] || self.model.output[node % event_count];
        let due = (0..self.node_count()).map(|node| {
            if is_fixed(node) {
                earliest[node]
            } else {
                makespan
            }
        });
        let mut due = try_collect(due)?;
        let user_arcs = self.iter_list_arcs(list).map(|(_, arc)| arc).filter(|arc| {
            let (from, to) = (arc.source as usize, arc.target as usize);
            let user =
                |node: usize| owner.map(|owner| (node / event_count, owner[node % event_count]));
            let is_same_user = user(from) == user(to);
            if !is_same_user {
                due[from] = due[from].min(earliest[to] - arc.weight);
            }
            is_same_user
        });
        WeightedGraph::from_arcs(user_arcs)?.compute_latest_times(due)
    }

    /// Returns the makespan of `times`, and the sum of the output times.
    pub(super) fn compute_score(&self, times: &[i64]) -> Score {
        let outputs = (times.iter().zip(self.model.output.iter().cycle()))
            .filter(|(_, is_output)| **is_output);
        let sum = outputs.map(|(&time, _)| i128::from(time)).sum();
        let makespan = times.iter().copied().max().unwrap_or(0);
        Score { makespan, sum }
    }
}
