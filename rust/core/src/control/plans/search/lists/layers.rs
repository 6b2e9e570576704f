//! Dominance between prefixes of plan lists.
//!
//! If no arc leads from a later cycle back into the first k cycles, those affect the rest only
//! through the targets of their arcs. A prefix is discarded if another is no later at *every* such
//! event and has no worse objective so far. Li's rule 3.18 compares only the outputs, which is
//! unsound because they do not determine when a resource is released.

use super::problem::Problem;
use crate::Result;
use crate::control::plans::weighted_graph::Arc;
use crate::graph::NONE;
use crate::runtime::memory::allocate_filled;

/// The maximum memory of all labels. Beyond it, the search continues without them.
const MAX_LABEL_BYTES: usize = 192 << 20;

/// A prefix of a list, up to a cut between two cycles.
pub struct Label {
    /// The cut and the index of the prefix that this one extends.
    pub parent: (usize, usize),
    /// The selections from the parent's cut to this cut.
    pub selections: Box<[u32]>,
    /// The earliest times at the interface.
    pub times: Box<[i64]>,
    /// A lower bound on the makespan of any completion.
    pub bound: i64,
    /// The sum of the output times before the cut.
    pub sum: i128,
}

impl Label {
    /// The memory of the label in bytes, including its slices.
    fn bytes(&self) -> usize {
        size_of::<Self>() + 4 * self.selections.len() + 8 * self.times.len()
    }
}

/// The non-dominated prefixes, by their number of cycles.
pub struct Layers {
    pub labels: Vec<Vec<Label>>,
    /// The nodes that earlier cycles can reach, as ascending offsets from the cut.
    offsets: Vec<u32>,
    /// The number of cycles after the current one that its decisions can affect or be affected by.
    span: usize,
    /// No fixed arc leads backward from this cycle or a later one.
    first_forward_cycle: usize,
    event_count: usize,
    node_count: usize,
    /// Whether the sum of the outputs is part of the objective.
    compares_sum: bool,
    bytes: usize,
}

impl Layers {
    /// Returns `None` if there is only one cycle, or if a common arc leads backward across every
    /// cut.
    pub fn new(problem: &Problem, compares_sum: bool) -> Result<Option<Self>> {
        let (model, cycle_count) = (problem.run.model, problem.run.cycle_count);
        let is_backward =
            |arc: &Arc| arc.target < arc.source - arc.source % model.event_count as u32;
        if cycle_count == 1 || problem.common_arcs().iter().any(is_backward) {
            return Ok(None);
        }
        let fixed = (problem.fixed.iter().enumerate()).filter(|(_, selection)| **selection != NONE);
        let backward_decisions = fixed.filter(|&(decision, &selection)| {
            problem
                .get_arcs(decision, selection)
                .iter()
                .any(is_backward)
        });
        let tokens = model.arcs.iter().map(|arc| arc.tokens.unsigned_abs());
        let span = tokens.max().unwrap_or(0) as usize;
        let first_forward_cycle = backward_decisions
            .map(|(decision, _)| decision / model.choice_count() + span + 1)
            .max();
        let mut max_tokens = allocate_filled(model.event_count, 0)?;
        for arc in &model.arcs {
            max_tokens[arc.target as usize] = arc.tokens.max(max_tokens[arc.target as usize]);
        }
        let offsets_of = |(event, &max_tokens): (usize, &i32)| {
            (0..cycle_count.min(max_tokens as usize))
                .map(move |cycle| (cycle * model.event_count + event) as u32)
        };
        let mut offsets: Vec<u32> = max_tokens.iter().enumerate().flat_map(offsets_of).collect();
        offsets.sort_unstable();
        let mut labels: Vec<Vec<Label>> = (0..cycle_count).map(|_| Vec::new()).collect();
        labels[0].push(Label {
            parent: (0, 0),
            selections: Box::default(),
            times: Box::default(),
            bound: 0,
            sum: 0,
        });
        Ok(Some(Self {
            labels,
            offsets,
            span,
            first_forward_cycle: first_forward_cycle.unwrap_or(0),
            event_count: model.event_count,
            node_count: problem.run.node_count(),
            compares_sum,
            bytes: 0,
        }))
    }

    /// Returns the first node whose head is irrelevant to the decisions of `cycle`.
    pub fn get_ceiling(&self, cycle: usize) -> usize {
        ((cycle + self.span + 1).max(self.first_forward_cycle) * self.event_count)
            .min(self.node_count)
    }

    /// Yields the nodes after `cut` that the cycles before it can delay.
    pub fn iter_interface(&self, cut: usize) -> impl Iterator<Item = u32> + '_ {
        let nodes = self
            .offsets
            .iter()
            .map(move |offset| (cut * self.event_count) as u32 + offset);
        nodes.take_while(|&node| (node as usize) < self.node_count)
    }

    /// Adds `label` unless it is dominated, removes the labels that it dominates, and returns the
    /// steps taken. `selections` is called only if the label is added.
    pub fn add_label(
        &mut self,
        cut: usize,
        mut label: Label,
        selections: impl FnOnce() -> Box<[u32]>,
    ) -> usize {
        let compares_sum = self.compares_sum;
        let dominates = |a: &Label, b: &Label| {
            a.bound <= b.bound
                && (!compares_sum || a.sum <= b.sum)
                && a.times.iter().zip(&b.times).all(|(a, b)| a <= b)
        };
        let layer = &mut self.labels[cut];
        if let Some(index) = layer.iter().position(|other| dominates(other, &label)) {
            return 2 * index;
        }
        layer.retain(|other| {
            let is_retained = !dominates(&label, other);
            self.bytes -= if is_retained { 0 } else { other.bytes() };
            is_retained
        });
        label.selections = selections();
        self.bytes += label.bytes();
        layer.push(label);
        4 * layer.len()
    }

    /// Whether the labels take more than [`MAX_LABEL_BYTES`].
    pub fn is_full(&self) -> bool {
        self.bytes > MAX_LABEL_BYTES
    }

    /// Copies the selections of a label and of all its ancestors to the start of `list`.
    pub fn copy_prefix(
        &self,
        (mut cut, mut index): (usize, usize),
        choice_count: usize,
        list: &mut [u32],
    ) {
        while cut > 0 {
            let label = &self.labels[cut][index];
            list[label.parent.0 * choice_count..cut * choice_count]
                .copy_from_slice(&label.selections);
            (cut, index) = label.parent;
        }
    }
}
