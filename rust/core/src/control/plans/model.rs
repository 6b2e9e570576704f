//! Events, common arcs, and choices between alternatives.

use std::ops::Range;

use super::time::{MAX_TIME, make_time_overflow_error};
use crate::graph::NONE;
use crate::runtime::memory::allocate_filled;
use crate::{Error, Result};

/// An arc: `target` in cycle k + `tokens` occurs at least `weight` after `source` in cycle k.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Precedence {
    /// The event that is waited for.
    pub source: u32,
    /// The event that waits.
    pub target: u32,
    /// The minimum time between them, in fine ticks.
    pub weight: i64,
    /// The number of cycles from source to target, which Li calls its order. It may be negative.
    pub tokens: i32,
}

/// A cyclic system with open decisions.
#[derive(Debug, Clone)]
pub struct Model {
    pub(super) event_count: usize,
    pub(super) arcs: Vec<Precedence>,
    pub(super) first_arc: Vec<u32>,
    pub(super) first_alternative: Vec<u32>,
    pub(super) output: Vec<bool>,
    /// The earliest time of each event in cycle 0.
    pub(super) release: Vec<i64>,
    pub(super) strict: bool,
    /// The maximum length that one cycle adds to a path.
    pub(super) cycle_length: i128,
}

impl Model {
    /// Validates and builds a model. The common arcs come first in `arcs`. `first_arc` holds the
    /// offset of each alternative's arcs and the end of the last, and `first_alternative` likewise
    /// the offsets of each choice's alternatives.
    ///
    /// A circuit of positive weight is a deadlock. With `strict`, every circuit is, so that users
    /// cannot swap positions in zero time; weights must then be non-negative.
    pub fn new(
        arcs: Vec<Precedence>,
        first_arc: Vec<u32>,
        first_alternative: Vec<u32>,
        output: Vec<bool>,
        release: Vec<i64>,
        strict: bool,
    ) -> Result<Self> {
        let event_count = output.len();
        let make_error = |message: &str| Err(Error::Invalid(message.into()));
        let ends_at =
            |starts: &[u32], end: usize| starts.last().is_some_and(|&last| last as usize == end);
        let are_offsets_valid = first_arc.is_sorted()
            && ends_at(&first_arc, arcs.len())
            && first_alternative.is_sorted_by(|a, b| a < b)
            && first_alternative.first() == Some(&0)
            && ends_at(&first_alternative, first_arc.len() - 1);
        if !are_offsets_valid {
            return make_error(
                "first_arc and first_alternative do not partition the arcs into alternatives",
            );
        }
        if event_count == 0 || release.len() != event_count {
            return make_error("a model needs events, each with a release time");
        }
        let mut max_weights = allocate_filled(event_count, 0)?;
        for arc in &arcs {
            if arc.source.max(arc.target) as usize >= event_count {
                return make_error("an arc refers to an event that does not exist");
            }
            if strict && arc.weight < 0 {
                return make_error("a strict model must not have negative weights");
            }
            if arc.weight.unsigned_abs() >= MAX_TIME as u64 {
                return Err(make_time_overflow_error());
            }
            let max_weight = &mut max_weights[arc.target as usize];
            *max_weight = arc.weight.max(*max_weight);
        }
        Ok(Self {
            event_count,
            arcs,
            first_arc,
            first_alternative,
            output,
            release,
            strict,
            cycle_length: max_weights.into_iter().map(i128::from).sum(),
        })
    }

    /// The number of events in one cycle.
    pub fn event_count(&self) -> usize {
        self.event_count
    }

    /// The number of choices, which is the length of a plan.
    pub fn choice_count(&self) -> usize {
        self.first_alternative.len() - 1
    }

    /// The common arcs, followed by the arcs of each alternative.
    pub fn arcs(&self) -> &[Precedence] {
        &self.arcs
    }

    /// The offset in [`Self::arcs`] of each alternative, and the end of the last.
    pub fn first_arc(&self) -> &[u32] {
        &self.first_arc
    }

    /// The index of each choice's first alternative, and the total number of alternatives.
    pub fn first_alternative(&self) -> &[u32] {
        &self.first_alternative
    }

    /// The total number of alternatives of all choices.
    pub(super) fn alternative_count(&self) -> usize {
        self.first_arc.len() - 1
    }

    /// The index range in `arcs` of the arcs that belong to every plan.
    pub(super) fn common_arcs(&self) -> Range<usize> {
        0..self.first_arc[0] as usize
    }

    /// Returns the index range of the alternatives of `choice`, among those of all choices.
    pub(super) fn get_alternatives(&self, choice: usize) -> Range<usize> {
        self.first_alternative[choice] as usize..self.first_alternative[choice + 1] as usize
    }

    /// Returns the index range in `arcs` of `alternative`, an index among those of all choices.
    pub(super) fn get_alternative_arcs(&self, alternative: usize) -> Range<usize> {
        self.first_arc[alternative] as usize..self.first_arc[alternative + 1] as usize
    }

    /// Yields the indices of the common arcs and of those of `plan`. `plan[choice]` is an index
    /// among the alternatives of that choice, or [`NONE`] if it is open.
    pub(super) fn iter_plan_arcs<'a>(
        &'a self,
        plan: &'a [u32],
    ) -> impl Iterator<Item = usize> + 'a {
        let decided =
            (plan.iter().zip(&self.first_alternative)).filter(|(selection, _)| **selection != NONE);
        let selected_arcs = decided
            .flat_map(|(selection, first)| self.get_alternative_arcs((first + selection) as usize));
        self.common_arcs().chain(selected_arcs)
    }

    /// Fails unless `list` holds a valid plan for each of `cycle_count` cycles.
    pub(super) fn check_list(&self, list: &[u32], cycle_count: usize) -> Result<()> {
        let is_valid = |(decision, &selection): (usize, &u32)| {
            selection == NONE
                || (selection as usize)
                    < self.get_alternatives(decision % self.choice_count()).len()
        };
        if list.len() == cycle_count * self.choice_count() && list.iter().enumerate().all(is_valid)
        {
            return Ok(());
        }
        Err(Error::Invalid(
            "the plans do not match the model's choices and alternatives".into(),
        ))
    }
}
