//! Estimates of the cost of delaying an event.

use super::schedule::Schedule;
use super::segment::UNREACHABLE;
use crate::Result;
use crate::graph::NONE;
use crate::runtime::memory::allocate_filled;

/// A cost that is 0 up to a delay of `slack`, and then increases by `rate` per unit.
#[derive(Clone, Copy)]
struct Ramp {
    slack: i64,
    rate: f32,
}

impl Ramp {
    const ZERO: Self = Self {
        slack: UNREACHABLE,
        rate: 0.0,
    };

    /// Returns `rate` times the part of `delay` that exceeds `slack`.
    #[inline]
    fn compute_cost(self, delay: i64) -> f32 {
        self.rate * (delay - self.slack).max(0) as f32
    }

    /// Returns one ramp that approximates the sum of two, for delays of about `scale` beyond the
    /// smaller slack.
    fn combine_with(self, other: Self, scale: f32) -> Self {
        let (near, far) = if self.slack <= other.slack {
            (self, other)
        } else {
            (other, self)
        };
        let share = scale / (scale + (far.slack - near.slack) as f32);
        Self {
            slack: near.slack,
            rate: near.rate + share * far.rate,
        }
    }
}

/// The effect of a delay on the rest of the event's own route.
#[derive(Clone, Copy)]
struct RouteEffect {
    ramp: Ramp,
    /// The maximum delay that misses no latest start.
    max_delay: i64,
    /// The minimum time to the end of the route.
    min_run_time: i64,
}

/// Delay costs, computed on demand by a pass along one route, and cached until
/// [`Self::invalidate`].
pub struct DelayCostCache {
    route_effects: Vec<(u64, RouteEffect)>,
    /// For each node, the cost to the first other train that its delay reaches.
    indirect_costs: Vec<(u64, Ramp)>,
    version: u64,
    stack: Vec<u32>,
    pub steps: usize,
}

impl DelayCostCache {
    const ROUTE_END: RouteEffect = RouteEffect {
        ramp: Ramp::ZERO,
        max_delay: UNREACHABLE,
        min_run_time: 0,
    };

    pub fn new(node_count: usize) -> Result<Self> {
        Ok(Self {
            route_effects: allocate_filled(node_count, (0, Self::ROUTE_END))?,
            indirect_costs: allocate_filled(node_count, (0, Ramp::ZERO))?,
            version: 0,
            stack: Vec::new(),
            steps: 0,
        })
    }

    /// Discards all cached costs in constant time. It must be called after the schedule changes.
    pub fn invalidate(&mut self) {
        self.version += 1;
    }

    /// Returns the minimum time from `node` to the end of its route.
    pub fn get_min_run_time(&mut self, schedule: &Schedule, node: u32) -> i64 {
        self.get_route_effect(schedule, node).min_run_time
    }

    /// Returns the cost of `delay` to the train of `node`, plus `weight` times the cost to another
    /// train.
    #[inline]
    pub fn estimate_cost(
        &mut self,
        schedule: &Schedule,
        node: u32,
        delay: i64,
        weight: f32,
    ) -> f32 {
        let effect = self.get_route_effect(schedule, node);
        if delay > effect.max_delay {
            return f32::INFINITY;
        }
        if weight == 0.0 {
            return effect.ramp.compute_cost(delay);
        }
        if self.indirect_costs[node as usize].0 != self.version {
            self.compute_indirect_costs(schedule, node);
        }
        effect.ramp.compute_cost(delay)
            + weight * self.indirect_costs[node as usize].1.compute_cost(delay)
    }

    /// Returns the effect of delaying `node` on the rest of its route, computing it if it is not
    /// cached.
    #[inline]
    fn get_route_effect(&mut self, schedule: &Schedule, node: u32) -> RouteEffect {
        if self.route_effects[node as usize].0 != self.version {
            self.compute_route_effects(schedule, node);
        }
        self.route_effects[node as usize].1
    }

    /// Caches the route effect of `first` and of the later nodes of its route, working backward.
    fn compute_route_effects(&mut self, schedule: &Schedule, first: u32) {
        let traffic = schedule.traffic;
        let (mut node, mut next) = (first, schedule.get_event(first).next);
        while next != NONE && self.route_effects[next as usize].0 != self.version {
            (node, next) = (next, schedule.get_event(next).next);
        }
        let mut effect = self
            .route_effects
            .get(next as usize)
            .map_or(Self::ROUTE_END, |effect| effect.1);
        loop {
            let (time, node_info) = (schedule.get_time(node), traffic.get_node(node));
            if next != NONE {
                let wait = schedule.get_time(next) - time - schedule.get_duration(node);
                effect.ramp.slack += wait;
                effect.max_delay += wait;
                effect.min_run_time += schedule.get_duration(node);
            }
            effect.max_delay = effect.max_delay.min(node_info.latest - time);
            if node_info.has_cost {
                let scale = traffic.scale as f32;
                for term in traffic.costs.get_terms(node) {
                    let step = if time < term.threshold { term.step } else { 0 };
                    let ramp = Ramp {
                        slack: (term.threshold - time - step.min(1)).max(0),
                        rate: term.rate as f32 + 4.0 * step as f32 / scale,
                    };
                    if ramp.rate > 0.0 {
                        effect.ramp = effect.ramp.combine_with(ramp, scale);
                    }
                }
            }
            self.route_effects[node as usize] = (self.version, effect);
            self.steps += 2;
            if node == first {
                return;
            }
            (node, next) = (schedule.get_event(node).previous, node);
        }
    }

    /// Caches the cost to another train of delaying `first` and each later node of its route.
    fn compute_indirect_costs(&mut self, schedule: &Schedule, first: u32) {
        let mut next = first;
        while next != NONE && self.indirect_costs[next as usize].0 != self.version {
            self.stack.push(next);
            next = schedule.get_event(next).next;
        }
        let mut ramp =
            (self.indirect_costs.get(next as usize)).map_or(Ramp::ZERO, |cached| cached.1);
        let max_gap = 4 * schedule.traffic.scale;
        while let Some(node) = self.stack.pop() {
            let time = schedule.get_time(node);
            if next != NONE {
                ramp.slack += schedule.get_time(next) - time - schedule.get_duration(node);
            }
            schedule.for_each_dependent(node, |other, release| {
                let gap = schedule.get_time(other) - time - release;
                if gap < ramp.slack.min(max_gap) {
                    let Ramp { slack, rate } = self.get_route_effect(schedule, other).ramp;
                    let slack = gap + slack;
                    if slack < ramp.slack {
                        ramp = Ramp { slack, rate };
                    }
                }
            });
            self.indirect_costs[node as usize] = (self.version, ramp);
            self.steps += 3;
            next = node;
        }
    }
}
