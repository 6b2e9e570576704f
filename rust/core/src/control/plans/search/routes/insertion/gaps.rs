//! Navigation among the gaps in the sequence of a resource.

use super::state::{Label, PathSearch};
use crate::control::plans::search::routes::key::{Key, key_to_time};
use crate::graph::NONE;

impl PathSearch<'_, '_> {
    /// Returns the gap of `parent` on the resource of `claim`, if it already occupies that
    /// resource.
    #[inline]
    pub(super) fn find_occupied_gap(&self, parent: &Label, claim: u32) -> Option<u32> {
        let resource = self.traffic.get_claim(claim).resource;
        let mut claims = self.traffic.get_node(parent.node).claims.clone();
        let index = claims.position(|claim| self.traffic.get_claim(claim).resource == resource)?;
        Some(self.buffers.gaps[parent.gap_offset as usize + index])
    }

    /// Returns the key at which the claim that ends `gap` starts.
    #[inline]
    fn get_gap_end(&self, gap: u32) -> Key {
        match self.traffic.get_claim(gap).node {
            NONE => Key::MAX,
            node => self.schedule.get_key(node),
        }
    }

    /// Whether a train occupies the resource throughout `gap`.
    #[inline]
    fn is_occupied(&self, gap: u32) -> bool {
        let before = self
            .traffic
            .get_claim(self.schedule.get_link(gap).previous)
            .node;
        before != NONE && self.schedule.get_event(before).next == self.traffic.get_claim(gap).node
    }

    /// Returns the first gap to try for `claim`, which could start at `key` and may cost
    /// `cost_budget`.
    pub(super) fn find_first_gap(&mut self, claim: u32, key: Key, cost_budget: f32) -> u32 {
        let (schedule, traffic, this_claim) =
            (self.schedule, self.traffic, self.traffic.get_claim(claim));
        let end = traffic.get_sentinel(this_claim.resource);
        let is_listed = |gap: u32| gap == end || schedule.is_visited(traffic.get_claim(gap).node);
        let mut gap = self.buffers.hints[claim as usize].min(end);
        if !is_listed(gap) {
            gap = Some(schedule.get_link(gap).next)
                .filter(|&gap| is_listed(gap))
                .unwrap_or(end);
        }
        let lookup_key = key.min(schedule.get_key(self.segment.to));
        while self.get_gap_end(gap) < lookup_key {
            (gap, self.buffers.steps) = (schedule.get_link(gap).next, self.buffers.steps + 1);
        }
        while let before = schedule.get_link(gap).previous
            && before != end
            && self.get_gap_end(before) >= lookup_key
        {
            (gap, self.buffers.steps) = (before, self.buffers.steps + 1);
        }
        self.buffers.hints[claim as usize] = gap;
        while self.is_occupied(gap) {
            gap = schedule.get_link(gap).next;
        }
        let release_time =
            key_to_time(key) + traffic.get_node(this_claim.node).duration + this_claim.release;
        for _ in 0..self.options.max_overtakes {
            let mut earlier = schedule.get_link(gap).previous;
            if earlier == end || traffic.get_claim(earlier).train == self.train {
                break;
            }
            while self.is_occupied(earlier) {
                earlier = schedule.get_link(earlier).previous;
            }
            // A train that left long ago is not overtaken.
            let node = traffic.get_claim(earlier).node;
            let time_since_exit =
                key_to_time(key) - schedule.get_time(schedule.get_event(node).next);
            if time_since_exit > 2 * self.options.max_overtakes as i64 * traffic.scale
                || self.estimate_delay_cost(node, release_time) > cost_budget
            {
                break;
            }
            gap = earlier;
        }
        gap
    }

    /// Advances the new gaps past the train that comes first in them. Returns false if there is
    /// none.
    pub(super) fn advance_gaps(&mut self) -> bool {
        let new_gaps = self.buffers.trial_gaps.iter().filter(|(_, is_new)| *is_new);
        let first = new_gaps.min_by_key(|(gap, _)| self.get_gap_end(*gap));
        let train = first.map_or(NONE, |&(gap, _)| self.traffic.get_claim(gap).train);
        if train == NONE || train == self.train {
            return false;
        }
        for index in 0..self.buffers.trial_gaps.len() {
            let (mut gap, is_new) = self.buffers.trial_gaps[index];
            if is_new && self.traffic.get_claim(gap).train == train {
                gap = self.schedule.get_link(gap).next;
                while self.is_occupied(gap) {
                    gap = self.schedule.get_link(gap).next;
                }
                self.buffers.trial_gaps[index].0 = gap;
            }
        }
        true
    }
}
