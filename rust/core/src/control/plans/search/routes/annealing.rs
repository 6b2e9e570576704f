//! Construction of a schedule by inserting trains one at a time, and its improvement by simulated
//! annealing.
//!
//! A move removes parts of a few routes and reinserts them. It is determined by a seed and the
//! schedule, so one thread can repeat a move that was an improvement on another.

use super::insertion::{Insertion, InsertionOptions};
use super::neighbourhood::Neighbourhood;
use super::schedule::{Event, Schedule};
use super::segment::{Segment, build_placeholder_order, get_full_segment};
use crate::Result;
use crate::control::plans::search::budget::Budget;
use crate::control::plans::search::random::RandomStream;
use crate::control::plans::traffic::Traffic;
use crate::graph::NONE;

/// The maximum number of trains that a move removes.
const MAX_MOVE_TRAINS: usize = 8;
/// The maximum number of further trains that a move reroutes to repair its cost.
const MAX_REPAIRS: usize = 3;

/// A Markov chain of schedules.
pub struct AnnealingChain<'a> {
    pub schedule: Schedule<'a>,
    /// The minimum cost so far. `best` holds its events if `is_saved`; otherwise they are the
    /// current events.
    pub best_cost: i64,
    best: Vec<Event>,
    is_saved: bool,
    /// The seeds of the moves that lowered the cost.
    pub improving_seeds: Vec<u64>,
    insertion: Insertion,
    neighbourhood: Neighbourhood,
}

impl<'a> AnnealingChain<'a> {
    pub fn new(traffic: &'a Traffic) -> Result<Self> {
        Ok(Self {
            schedule: Schedule::new(traffic)?,
            best_cost: i64::MAX,
            best: Vec::new(),
            is_saved: true,
            improving_seeds: Vec::new(),
            insertion: Insertion::new(traffic)?,
            neighbourhood: Neighbourhood::default(),
        })
    }

    /// The events of the best schedule so far.
    pub fn best_events(&self) -> &[Event] {
        if self.is_saved {
            &self.best
        } else {
            &self.schedule.events
        }
    }

    /// Makes the current schedule the best one.
    pub fn mark_as_best(&mut self) {
        (self.best_cost, self.is_saved) = (self.schedule.cost, false);
    }

    /// Returns and resets the number of steps taken.
    fn take_steps(&mut self) -> usize {
        std::mem::take(&mut self.schedule.steps) + self.insertion.take_steps()
    }

    /// Finds a route through the removed `segment`, and inserts it. Returns false if none is found
    /// or the total cost would exceed `limit`; the changes must then be reverted.
    fn insert_segment(
        &mut self,
        segment: Segment,
        options: InsertionOptions,
        limit: i64,
        random: &mut RandomStream,
    ) -> bool {
        let Self {
            schedule,
            insertion,
            ..
        } = self;
        // The search uses estimates, so it may exceed `limit` by a margin.
        let margin = if options.avoided_node == NONE {
            0.3
        } else {
            1.3
        };
        let cost_limit = (limit - schedule.cost) as f32 * options.direct_weight.max(1.3)
            + margin * insertion.rate * schedule.traffic.scale as f32;
        insertion.find_route(schedule, segment, options, cost_limit, random)
            && schedule.insert_route(segment, &insertion.route, &insertion.selected_gaps, limit)
    }

    /// Inserts the trains in order of their start, those with a latest start first. A train that
    /// cannot be inserted moves forward in the order. Returns false if the budget is exhausted
    /// first.
    pub fn construct_schedule(
        &mut self,
        random: &mut RandomStream,
        budget: &mut Budget,
    ) -> Result<bool> {
        let traffic = self.schedule.traffic;
        let trains = 0..traffic.trains.len() as u32;
        let mut segments: Vec<Segment> = trains
            .map(|train| get_full_segment(traffic, train, true))
            .collect();
        segments.sort_by_key(|segment| traffic.get_node(segment.from).earliest);
        let empty = build_placeholder_order(traffic, &segments);
        let horizon = traffic.nodes.first().map_or(0, |source| source.latest);
        segments.sort_by_cached_key(|segment| {
            let nodes = (segment.from..segment.to).map(|node| traffic.get_node(node));
            let mut claiming = nodes.filter(|node| !node.claims.is_empty());
            let start = claiming.clone().next().map(|node| node.earliest);
            (!claiming.any(|node| node.latest < horizon), start)
        });
        let mut options = InsertionOptions {
            direct_weight: 1.0,
            indirect_weight: 1.0,
            max_overtakes: 2,
            avoided_node: NONE,
        };
        while self.schedule.load_order(&empty) {
            let mut failed_index = None;
            for (index, &segment) in segments.iter().enumerate() {
                if !self.insert_segment(segment, options, i64::MAX, random) {
                    failed_index = Some(index);
                    break;
                }
                self.schedule.commit_changes();
                if !budget.spend_steps(self.take_steps())? && budget.is_expired() {
                    return Ok(false);
                }
            }
            let Some(index) = failed_index else {
                self.mark_as_best();
                return Ok(true);
            };
            segments[random.random_index(index / 2 + 1)..=index].rotate_right(1);
            options.max_overtakes = 2 << random.random_index(5);
            options.direct_weight = 4f32.powf(random.random_fraction() as f32 * 2.0 - 1.0);
            if !budget.spend_steps(self.take_steps())? {
                break;
            }
        }
        Ok(false)
    }

    /// Returns random weights, so that the same trains find different routes.
    fn sample_options(random: &mut RandomStream) -> InsertionOptions {
        let spread: f32 = if random.random_bool(0.2) { 4.0 } else { 1.6 };
        InsertionOptions {
            direct_weight: spread.powf(2.0 * random.random_fraction() as f32 - 1.0),
            indirect_weight: (2.0 * random.random_fraction() as f32 - 0.4).max(0.0),
            max_overtakes: 1 + random.random_index(2),
            avoided_node: NONE,
        }
    }

    /// Tries the move of `seed`, accepts it by the Metropolis criterion, and returns the steps
    /// taken. `min_costs[train]` is the train's cost before any decision, and `temperature` is in
    /// units of cost.
    pub fn try_move(&mut self, seed: u64, min_costs: &[i64], temperature: f64) -> usize {
        let (random, before) = (&mut RandomStream(seed), self.schedule.cost);
        let limit = before.saturating_add((-temperature * random.random_fraction().ln()) as i64);
        let mut train_count = 1;
        while train_count < MAX_MOVE_TRAINS
            && random.random_bool(if train_count == 1 { 0.75 } else { 0.45 })
        {
            train_count += 1;
        }
        let steps =
            (self.neighbourhood).sample_trains(&self.schedule, min_costs, train_count, random);
        if !self.reinsert_neighbourhood(limit, random) {
            self.schedule.revert_changes();
            return steps + self.take_steps();
        }
        let cost = self.schedule.cost;
        if cost < before {
            self.improving_seeds.push(seed);
        }
        if cost <= self.best_cost {
            self.mark_as_best();
        } else if !std::mem::replace(&mut self.is_saved, true) {
            self.schedule.save_committed(&mut self.best);
        }
        self.schedule.commit_changes();
        steps + self.take_steps()
    }

    /// Returns a node of the segment that has an alternative and is near the neighbourhood's
    /// centre, or `NONE`.
    fn find_avoidable_node(&self, Segment { from, to }: Segment, random: &mut RandomStream) -> u32 {
        let (schedule, traffic) = (&self.schedule, self.schedule.traffic);
        let shift = (random.random_fraction() - 0.6) * 4.0 * traffic.scale as f64;
        let centre = self.neighbourhood.centre + shift as i64;
        let interior = schedule
            .iter_route(from)
            .skip(1)
            .take_while(|&node| node != to);
        interior
            .filter(|&node| {
                traffic
                    .get_successors(schedule.get_event(node).previous)
                    .len()
                    > 1
            })
            .min_by_key(|&node| (schedule.get_time(node) - centre).abs())
            .unwrap_or(NONE)
    }

    /// Removes and reinserts the neighbourhood. Returns false if the cost then exceeds `limit`.
    fn reinsert_neighbourhood(&mut self, limit: i64, random: &mut RandomStream) -> bool {
        let mut segments = self.neighbourhood.collect_segments(&self.schedule);
        // The first sampled train, which is usually delayed, is often inserted first.
        let first = usize::from(random.random_bool(0.4));
        random.shuffle(&mut segments[first..]);
        let mut avoided_node = NONE;
        if random.random_bool(0.1) {
            avoided_node = self.find_avoidable_node(segments[0], random);
        }
        for &segment in &segments {
            self.schedule.remove_segment(segment);
        }
        self.schedule.lower_times();
        let traffic = self.schedule.traffic;
        let typical_cost = (self.insertion.rate * traffic.scale as f32) as i64;
        let allowance = if random.random_bool(0.6) {
            typical_cost.saturating_mul(3)
        } else {
            0
        };
        let mut last = NONE;
        for segment in segments {
            let options = InsertionOptions {
                avoided_node: std::mem::replace(&mut avoided_node, NONE),
                ..Self::sample_options(random)
            };
            if !self.insert_segment(segment, options, limit.saturating_add(allowance), random) {
                return false;
            }
            last = traffic.get_node(segment.from).train;
        }
        self.repair_cost(vec![last], limit, random)
    }

    /// While the cost exceeds `limit`, reroutes the train whose cost increased most.
    fn repair_cost(&mut self, mut moved: Vec<u32>, limit: i64, random: &mut RandomStream) -> bool {
        self.neighbourhood.span.end = i64::MAX;
        while self.schedule.cost > limit {
            let Schedule {
                costs,
                committed_costs,
                ..
            } = &self.schedule;
            let cost_increase =
                |&train: &u32| costs[train as usize] - committed_costs[train as usize];
            let worsened = (0..costs.len() as u32)
                .filter(|train| cost_increase(train) > 0 && !moved.contains(train));
            let Some(train) = worsened.max_by_key(cost_increase) else {
                return false;
            };
            let segment = self.neighbourhood.find_segment(&self.schedule, train);
            let cost = self.schedule.cost;
            moved.push(train);
            self.schedule.remove_segment(segment);
            self.schedule.lower_times();
            if !self.insert_segment(segment, Self::sample_options(random), cost, random) {
                return false;
            }
            if moved.len() > MAX_REPAIRS {
                break;
            }
        }
        self.schedule.cost <= limit
    }
}
