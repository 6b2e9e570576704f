//! The A* search over operations and gaps.

use std::cmp::Reverse;

use super::state::{Insertion, InsertionOptions, Label, PathSearch};
use crate::control::plans::search::random::RandomStream;
use crate::control::plans::search::routes::key::{Key, advance_key, key_to_time, time_to_key};
use crate::control::plans::search::routes::schedule::Schedule;
use crate::control::plans::search::routes::segment::{Segment, UNREACHABLE};
use crate::graph::NONE;

/// The maximum number of labels expanded for one node and set of gaps.
const MAX_LABELS_PER_GAP: usize = 3;

/// The result of trying a set of gaps.
enum GapOutcome {
    /// Neither these gaps nor later ones are feasible within the cost limit.
    Infeasible,
    /// The gaps delay another train, so later ones may be cheaper.
    DelaysOthers,
    /// The gaps delay no train, so later ones can be deferred.
    DelaysNone,
}

impl Insertion {
    /// Searches for a path through the removed `segment` with an estimated cost of at most `limit`.
    /// Returns whether it found one, which is then in `route` and `selected_gaps`.
    pub fn find_route(
        &mut self,
        schedule: &Schedule,
        segment: Segment,
        options: InsertionOptions,
        limit: f32,
        random: &mut RandomStream,
    ) -> bool {
        let traffic = schedule.traffic;
        segment.compute_min_run_times(traffic, &mut self.min_run_times);
        self.expanded.clear();
        self.expanded.resize(self.min_run_times.len(), NONE);
        self.labels.clear();
        self.gaps.clear();
        self.imposed_delays.clear();
        self.open.clear();
        self.cost_cache.invalidate();
        self.end_reachability.invalidate();
        self.delayed_reachability.invalidate();
        self.steps += 2 * self.min_run_times.len();
        let mut search = PathSearch {
            tie_rate: self.rate * 0.02,
            buffers: self,
            schedule,
            traffic,
            segment,
            train: traffic.get_node(segment.from).train,
            options,
            limit: limit.min(f32::MAX),
            random,
        };
        let Some(last) = search.search_labels() else {
            return false;
        };
        self.route.clear();
        self.selected_gaps.clear();
        let mut label = self.labels[self.labels[last as usize].parent as usize];
        while label.parent != NONE {
            let gaps = &self.gaps[label.gap_offset as usize..]
                [..traffic.get_node(label.node).claims.len()];
            self.route.push(label.node);
            self.selected_gaps.extend(gaps.iter().rev());
            label = self.labels[label.parent as usize];
        }
        self.route.reverse();
        self.selected_gaps.reverse();
        true
    }
}

impl PathSearch<'_, '_> {
    /// Returns the index of the first label that reaches the end of the segment.
    fn search_labels(&mut self) -> Option<u32> {
        let (from, schedule) = (self.segment.from, self.schedule);
        let claims = self.traffic.get_node(from).claims.clone();
        (self.buffers.gaps).extend(claims.map(|claim| schedule.get_link(claim).next));
        self.buffers.labels.push(Label {
            node: from,
            parent: NONE,
            gap_offset: 0,
            last_delay: NONE,
            key: schedule.get_key(from),
            awaited_key: schedule.get_key(from),
            cost: 0.0,
            previous_at_node: NONE,
            has_later_gaps: false,
        });
        self.expand_label(0);
        let max_labels =
            2000 + 50 * self.options.max_overtakes.max(1) * self.buffers.min_run_times.len();
        while let Some(Reverse((_, index))) = self.buffers.open.pop() {
            let label = self.buffers.labels[index as usize];
            if label.node == self.segment.to {
                return Some(index);
            }
            if self.buffers.labels.len() > max_labels {
                break;
            }
            if label.has_later_gaps {
                self.resume_label(label);
            }
            if !self.is_dominated(&label) {
                let last = &mut self.buffers.expanded[(label.node - from) as usize];
                self.buffers.labels[index as usize].previous_at_node =
                    std::mem::replace(last, index);
                self.expand_label(index);
            }
        }
        None
    }

    /// Returns the gap of `label` for each claim of its node.
    #[inline]
    fn get_gaps(&self, label: &Label) -> &[u32] {
        &self.buffers.gaps[label.gap_offset as usize..]
            [..self.traffic.get_node(label.node).claims.len()]
    }

    /// Whether the same gaps were already reached at least as early and as cheaply, or too often.
    fn is_dominated(&self, label: &Label) -> bool {
        let (mut index, mut same_gap_count) = (
            self.buffers.expanded[(label.node - self.segment.from) as usize],
            0,
        );
        while let Some(other) = self.buffers.labels.get(index as usize) {
            if self.get_gaps(other).iter().eq(self.get_gaps(label)) {
                same_gap_count += 1;
                let is_no_later = key_to_time(other.key) <= key_to_time(label.key);
                if same_gap_count == MAX_LABELS_PER_GAP || (is_no_later && other.cost <= label.cost)
                {
                    return true;
                }
            }
            index = other.previous_at_node;
        }
        false
    }

    /// Returns the earliest key at which `node` can follow `parent`, without waiting for a gap.
    #[inline]
    fn compute_start_key(&self, parent: &Label, node: u32) -> Key {
        advance_key(parent.key, self.traffic.get_node(parent.node).duration)
            .max(time_to_key(self.traffic.get_node(node).earliest))
    }

    /// Creates labels for the successors of the label at `index` that can reach the end of the
    /// segment within the cost limit.
    fn expand_label(&mut self, index: u32) {
        let (parent, Segment { from, to }) = (self.buffers.labels[index as usize], self.segment);
        for &node in self.traffic.get_successors(parent.node) {
            if node > to || self.buffers.min_run_times[(node - from) as usize] == UNREACHABLE {
                continue;
            }
            self.buffers.trial_gaps.clear();
            if node != to {
                let key = self.compute_start_key(&parent, node);
                let cost_budget =
                    self.limit - parent.cost - self.estimate_remaining_cost(node, key);
                if cost_budget < 0.0 {
                    continue;
                }
                for claim in self.traffic.get_node(node).claims.clone() {
                    let gap = match self.find_occupied_gap(&parent, claim) {
                        Some(gap) => (gap, false),
                        None => (self.find_first_gap(claim, key, cost_budget), true),
                    };
                    self.buffers.trial_gaps.push(gap);
                }
            }
            self.try_successive_gaps(index, node);
        }
    }

    /// Continues with the gaps that follow those of `label`.
    fn resume_label(&mut self, label: Label) {
        let parent = self.buffers.labels[label.parent as usize];
        self.buffers.trial_gaps.clear();
        for (index, claim) in self.traffic.get_node(label.node).claims.clone().enumerate() {
            let gap = (
                self.get_gaps(&label)[index],
                self.find_occupied_gap(&parent, claim).is_none(),
            );
            self.buffers.trial_gaps.push(gap);
        }
        if self.advance_gaps() {
            self.try_successive_gaps(label.parent, label.node);
        }
    }

    /// Enters `node` from the label at index `parent` through the trial gaps, and then through
    /// later gaps for as long as they delay another train.
    fn try_successive_gaps(&mut self, parent: u32, node: u32) {
        while let GapOutcome::DelaysOthers = self.try_gaps(parent, node)
            && self.advance_gaps()
        {}
    }

    /// Whether the path of `label` waits for `node`, which therefore must not wait for the path.
    fn is_waiting_for(&mut self, mut label: Label, node: u32) -> bool {
        let schedule = self.schedule;
        while label.awaited_key >= schedule.get_key(node) {
            self.buffers.steps += 2;
            if label.node == self.segment.from || label.node == self.segment.to {
                if self
                    .buffers
                    .delayed_reachability
                    .is_reachable(schedule, node, label.node)
                {
                    return true;
                }
            } else {
                for index in 0..self.traffic.get_node(label.node).claims.len() {
                    let gap = self.buffers.gaps[label.gap_offset as usize + index];
                    let ahead = self.traffic.get_claim(schedule.get_link(gap).previous);
                    if ahead.train != NONE
                        && ahead.train != self.train
                        && (self.buffers.delayed_reachability).is_reachable(
                            schedule,
                            node,
                            schedule.get_event(ahead.node).next,
                        )
                    {
                        return true;
                    }
                }
            }
            match self.buffers.labels.get(label.parent as usize) {
                Some(&parent) => label = parent,
                None => break,
            }
        }
        false
    }

    /// Creates the label that enters `node` from label `parent_index` through the trial gaps, if it
    /// is within the cost limit.
    fn try_gaps(&mut self, parent_index: u32, node: u32) -> GapOutcome {
        let (schedule, traffic, to) = (self.schedule, self.traffic, self.segment.to);
        let (parent, node_info) = (
            self.buffers.labels[parent_index as usize],
            traffic.get_node(node),
        );
        let mut label = Label {
            node,
            parent: parent_index,
            gap_offset: self.buffers.gaps.len() as u32,
            key: self.compute_start_key(&parent, node),
            ..parent
        };
        self.buffers.steps += 24 + 8 * self.buffers.trial_gaps.len();
        if node == to {
            label.key = label.key.max(schedule.get_key(to));
            label.awaited_key = label.awaited_key.max(schedule.get_key(to));
        }
        for index in 0..self.buffers.trial_gaps.len() {
            let (gap, is_new) = self.buffers.trial_gaps[index];
            self.buffers.gaps.push(gap);
            if !is_new {
                continue;
            }
            let (ahead, mut closes_circuit) = (schedule.get_link(gap).previous, false);
            schedule.for_each_release(ahead, self.train, |other, release| {
                label.key = label
                    .key
                    .max(advance_key(self.get_delayed_key(&parent, other), release));
                label.awaited_key = label.awaited_key.max(schedule.get_key(other));
                closes_circuit |= self
                    .buffers
                    .end_reachability
                    .is_reachable(schedule, to, other);
            });
            let ahead = traffic.get_claim(ahead);
            if closes_circuit || (ahead.train == self.train && ahead.node >= to) {
                return GapOutcome::Infeasible;
            }
        }
        let time = key_to_time(label.key);
        if time > node_info.latest {
            return GapOutcome::Infeasible;
        }
        if node_info.has_cost && node != to {
            label.cost += traffic.costs.compute_cost(node, time) as f32;
        }
        if node == self.options.avoided_node {
            label.cost += self.buffers.rate * traffic.scale as f32;
        }
        let remaining_cost = self.estimate_remaining_cost(node, label.key);
        for (index, claim) in traffic.get_node(parent.node).claims.clone().enumerate() {
            let gap = self.buffers.gaps[parent.gap_offset as usize + index];
            let behind = traffic.get_claim(gap);
            if behind.train != NONE && behind.train != self.train {
                if self.is_waiting_for(label, behind.node) {
                    return GapOutcome::Infeasible;
                }
                self.impose_delay(&mut label, gap, time + traffic.get_claim(claim).release);
            }
        }
        if label.cost + remaining_cost > self.limit {
            return GapOutcome::Infeasible;
        }
        let mut delays_others = false;
        for (index, claim) in (0..self.buffers.trial_gaps.len()).zip(node_info.claims.clone()) {
            let (gap, is_new) = self.buffers.trial_gaps[index];
            let release_time = time + node_info.duration + traffic.get_claim(claim).release;
            delays_others |= self.impose_delay(&mut label, gap, release_time) && is_new;
        }
        if label.cost + remaining_cost <= self.limit {
            let tie_cost = self.tie_rate * (time - node_info.earliest) as f32;
            let estimate = u64::from((label.cost + remaining_cost + tie_cost).to_bits());
            let run_time_bits =
                (self.buffers.min_run_times[(node - self.segment.from) as usize] as f32).to_bits();
            let rank = estimate << 32
                | u64::from(run_time_bits & !0xff)
                | self.random.random_index(256) as u64;
            label.has_later_gaps = !delays_others;
            (self.buffers.open).push(Reverse((rank, self.buffers.labels.len() as u32)));
            self.buffers.labels.push(label);
        }
        if delays_others {
            GapOutcome::DelaysOthers
        } else {
            GapOutcome::DelaysNone
        }
    }
}
