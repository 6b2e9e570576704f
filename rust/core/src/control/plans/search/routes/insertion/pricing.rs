//! The estimated cost of the delays that an inserted train imposes on other trains.

use super::state::{ImposedDelay, Label, PathSearch};
use crate::control::plans::search::routes::key::{Key, key_to_time, time_to_key};
use crate::control::plans::search::routes::segment::Segment;
use crate::graph::NONE;

/// The number of a label's most recent delays to other trains that are looked up.
const MAX_DELAY_LOOKBACK: usize = 6;

impl PathSearch<'_, '_> {
    /// Returns the estimated cost of delaying another train's `node` until `time`.
    #[inline]
    pub(super) fn estimate_delay_cost(&mut self, node: u32, time: i64) -> f32 {
        match time - self.schedule.get_time(node) {
            ..=0 => 0.0,
            delay => {
                let cost_cache = &mut self.buffers.cost_cache;
                self.options.direct_weight
                    * cost_cache.estimate_cost(
                        self.schedule,
                        node,
                        delay,
                        self.options.indirect_weight,
                    )
                    + self.tie_rate * delay as f32
            }
        }
    }

    /// Returns a lower estimate of the cost of the rest of the path.
    #[inline]
    pub(super) fn estimate_remaining_cost(&mut self, node: u32, key: Key) -> f32 {
        let (Segment { from, to }, schedule) = (self.segment, self.schedule);
        match key_to_time(key) + self.buffers.min_run_times[(node - from) as usize]
            - schedule.get_time(to)
        {
            ..=0 => 0.0,
            delay => (self.buffers.cost_cache).estimate_cost(
                schedule,
                to,
                delay,
                self.options.indirect_weight,
            ),
        }
    }

    /// Returns the most recent delay that the path of `label` imposes on `train`.
    #[inline]
    fn find_imposed_delay(&self, label: &Label, train: u32) -> Option<ImposedDelay> {
        let delay_at = |index: u32| self.buffers.imposed_delays.get(index as usize);
        let delays =
            std::iter::successors(delay_at(label.last_delay), |delay| delay_at(delay.previous));
        delays
            .take(MAX_DELAY_LOOKBACK)
            .find(|delay| delay.train == train)
            .copied()
    }

    /// Charges `label` for delaying the claim `gap` until `time`. A train that is delayed at
    /// several nodes is charged once. Returns false if it need not wait.
    #[inline]
    pub(super) fn impose_delay(&mut self, label: &mut Label, gap: u32, time: i64) -> bool {
        let (node, train) = (
            self.traffic.get_claim(gap).node,
            self.traffic.get_claim(gap).train,
        );
        if train == NONE || train == self.train || time <= self.schedule.get_time(node) {
            return false;
        }
        let (cost, last) = (
            self.estimate_delay_cost(node, time),
            self.find_imposed_delay(label, train),
        );
        if last.is_some_and(|last| last.node == node && last.time >= time) {
            return true;
        }
        let charged = last.map_or(0.0, |last| last.charged);
        label.cost += (cost - charged).max(0.0);
        // Skip the entry that this one supersedes.
        let previous = match self.buffers.imposed_delays.get(label.last_delay as usize) {
            Some(newest) if newest.train == train => newest.previous,
            _ => label.last_delay,
        };
        label.last_delay = self.buffers.imposed_delays.len() as u32;
        self.buffers.imposed_delays.push(ImposedDelay {
            train,
            node,
            time,
            charged: charged.max(cost),
            previous,
        });
        true
    }

    /// Returns the key of another train's `node`, including the delay that the path of `label`
    /// imposes.
    #[inline]
    pub(super) fn get_delayed_key(&mut self, label: &Label, node: u32) -> Key {
        let (schedule, key) = (self.schedule, self.schedule.get_key(node));
        match self.find_imposed_delay(label, self.traffic.get_node(node).train) {
            Some(delay) if schedule.get_key(delay.node) <= key => {
                let cost_cache = &mut self.buffers.cost_cache;
                let run_time = cost_cache.get_min_run_time(schedule, delay.node)
                    - cost_cache.get_min_run_time(schedule, node);
                key.max(time_to_key(delay.time + run_time))
            }
            _ => key,
        }
    }
}
