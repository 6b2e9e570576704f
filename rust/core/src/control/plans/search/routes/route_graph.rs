//! The graph on which the exact search decides routes and orders.

use rustc_hash::FxHashSet;

use super::schedule::Schedule;
use super::segment::{Segment, UNREACHABLE};
use crate::Result;
use crate::control::plans::search::paths::{self, IncrementalPaths};
use crate::control::plans::traffic::Traffic;
use crate::control::plans::weighted_graph::{Arc, WeightedGraph};
use crate::graph::{Adjacency, NONE, sort_topologically};
use crate::runtime::memory::{allocate_filled, try_collect};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Status {
    Open,
    Visited,
    Excluded,
}

/// A schedule with some segments removed, as a graph to which decisions add arcs.
pub struct RouteGraph<'a> {
    pub(super) traffic: &'a Traffic,
    pub(super) paths: IncrementalPaths,
    pub(super) status: Vec<Status>,
    pub(super) decided: Vec<u32>,
    /// The arcs of weight 0 between trains. Equal times imply an order only with such an arc.
    pub(super) zero_arcs: FxHashSet<(u32, u32)>,
    pub(super) zero_arc_trail: Vec<(u32, u32)>,
    /// Each node's successor on the current paths.
    pub(super) next: Vec<u32>,
    previous: Vec<u32>,
    /// The time of each open node on the current paths.
    times: Vec<i64>,
    /// For each resource, the claims outside the segments, followed by those of the current paths.
    claims: Vec<Vec<u32>>,
    pushed_resources: Vec<u32>,
    /// The cost of the visited nodes.
    pub(super) cost: i64,
}

impl<'a> RouteGraph<'a> {
    /// Builds the graph of `schedule`, in which placeholders replace the segments to be searched.
    pub fn new(schedule: &Schedule<'a>) -> Result<Self> {
        let (traffic, node_count) = (schedule.traffic, schedule.events.len());
        let start = |node: u32| schedule.get_time(node).max(traffic.get_node(node).earliest);
        let mut route_graph = Self {
            traffic,
            paths: IncrementalPaths::new(
                try_collect((0..node_count as u32).map(start))?,
                2 * node_count,
            )?,
            status: allocate_filled(node_count, Status::Open)?,
            decided: Vec::new(),
            zero_arcs: FxHashSet::default(),
            zero_arc_trail: Vec::new(),
            next: try_collect(schedule.events.iter().map(|event| event.next))?,
            previous: allocate_filled(node_count, NONE)?,
            times: allocate_filled(node_count, 0)?,
            claims: allocate_filled(traffic.resource_count, Vec::new())?,
            pushed_resources: Vec::new(),
            cost: schedule.cost,
        };
        let is_placeholder =
            |node: u32| node != NONE && node == traffic.get_train(node).placeholder();
        for from in (0..node_count as u32).filter(|&node| schedule.is_visited(node)) {
            let (to, weight) = (schedule.get_event(from).next, schedule.get_duration(from));
            route_graph.status[from as usize] = Status::Visited;
            if to != NONE {
                route_graph.paths.link_arc(Arc {
                    source: from,
                    target: to,
                    weight,
                });
            }
            schedule.for_each_dependent(from, |to, weight| {
                route_graph.paths.link_arc(Arc {
                    source: from,
                    target: to,
                    weight,
                })
            });
            for claim in traffic
                .get_node(from)
                .claims
                .clone()
                .filter(|_| !is_placeholder(to))
            {
                route_graph.claims[traffic.get_claim(claim).resource as usize].push(claim);
            }
        }
        route_graph.paths.steps = 12 * node_count;
        Ok(route_graph)
    }

    /// Builds the graph of `schedule` without `segments`, and leaves `schedule` unchanged.
    pub fn without_segments(schedule: &mut Schedule<'a>, segments: &[Segment]) -> Result<Self> {
        for &segment in segments {
            schedule.remove_segment(segment);
        }
        schedule.lower_times();
        let route_graph = Self::new(schedule);
        schedule.revert_changes();
        route_graph
    }

    /// The cost before any decision.
    pub fn cost(&self) -> i64 {
        self.cost
    }

    /// Visits the nodes of the segment that no arc bypasses.
    pub(super) fn visit_unavoidable(&mut self, Segment { from, to }: Segment) -> Result<bool> {
        let mut furthest = from;
        for node in from..to {
            if node > from && furthest == node && !self.visit_node(node, to)? {
                return Ok(false);
            }
            let next = self
                .traffic
                .get_successors(node)
                .iter()
                .filter(|&&next| next <= to);
            furthest = next.fold(furthest, |furthest, &next| furthest.max(next));
        }
        Ok(true)
    }

    /// Whether `node` is fixed on its train's route, rather than open or excluded.
    #[inline]
    pub(super) fn is_visited(&self, node: u32) -> bool {
        self.status[node as usize] == Status::Visited
    }

    /// Returns the start time of `node`. For an open node, it is valid only after
    /// [`Self::find_earliest_path`].
    #[inline]
    pub(super) fn get_time(&self, node: u32) -> i64 {
        if self.is_visited(node) {
            self.paths.values[node as usize]
        } else {
            self.times[node as usize]
        }
    }

    /// Returns the visited node with the lowest index above `node`. There must be one.
    pub(super) fn find_next_visited(&self, node: u32) -> u32 {
        (node + 1..)
            .find(|&next| self.is_visited(next))
            .unwrap_or(NONE)
    }

    /// Sets the status of the open `node`, and records it for backtracking.
    pub(super) fn set_status(&mut self, node: u32, status: Status) {
        self.status[node as usize] = status;
        self.decided.push(node);
    }

    /// Adds the cost of the nodes raised since `snapshot`. Returns false if one misses its latest
    /// start.
    fn account_raised(&mut self, snapshot: paths::Snapshot) -> bool {
        self.paths.get_raised(snapshot).iter().all(|&(node, old)| {
            let (node_info, time) = (
                self.traffic.get_node(node),
                self.paths.values[node as usize],
            );
            if time <= node_info.latest && node_info.has_cost {
                self.cost += self.traffic.costs.compute_cost(node, time)
                    - self.traffic.costs.compute_cost(node, old);
            }
            time <= node_info.latest
        })
    }

    /// Requires `to` to start at least `weight` after `from`, and updates the times and the cost.
    /// It returns false for a circuit or a missed latest start, and the state must then be
    /// restored.
    pub(super) fn add_arc(&mut self, from: u32, to: u32, weight: i64) -> Result<bool> {
        let snapshot = self.paths.snapshot();
        Ok(self.paths.add_arc(
            Arc {
                source: from,
                target: to,
                weight,
            },
            true,
            0..NONE,
        )? && self.account_raised(snapshot))
    }

    /// Adds the open `node` to the route, before the visited node `next`.
    pub(super) fn visit_node(&mut self, node: u32, next: u32) -> Result<bool> {
        let (traffic, time) = (self.traffic, self.paths.values[node as usize]);
        let previous = (0..node)
            .rfind(|&other| self.is_visited(other))
            .unwrap_or(0);
        if time > traffic.get_node(node).latest {
            return Ok(false);
        }
        self.set_status(node, Status::Visited);
        self.cost += traffic.costs.compute_cost(node, time);
        Ok(
            self.add_arc(previous, node, traffic.get_node(previous).duration)?
                && self.add_arc(node, next, traffic.get_node(node).duration)?,
        )
    }

    /// Finds the earliest path through a segment, and raises its visited nodes to match. Returns
    /// whether any time changed, or `None` if there is no path.
    pub(super) fn find_earliest_path(
        &mut self,
        Segment { mut from, to }: Segment,
    ) -> Result<Option<bool>> {
        let (traffic, mut changed) = (self.traffic, false);
        self.paths.steps += 4 * (to - from) as usize;
        while from != to {
            let end = self.find_next_visited(from);
            self.times[from as usize + 1..=end as usize].fill(UNREACHABLE);
            for node in from..end {
                let (node_info, time) = (traffic.get_node(node), self.get_time(node));
                if self.status[node as usize] == Status::Excluded || time > node_info.latest {
                    continue;
                }
                for &next in traffic
                    .get_successors(node)
                    .iter()
                    .filter(|&&next| next <= end)
                {
                    let start = traffic
                        .get_node(next)
                        .earliest
                        .max(time + node_info.duration);
                    if start < self.times[next as usize] {
                        (self.times[next as usize], self.previous[next as usize]) = (start, node);
                    }
                }
            }
            let (arrival, snapshot) = (self.times[end as usize], self.paths.snapshot());
            if arrival > traffic.get_node(end).latest {
                return Ok(None);
            }
            if arrival > self.get_time(end) {
                changed = true;
                self.paths.seed_node(end, arrival);
                if !self.paths.propagate_seeds(NONE, 0..NONE)? || !self.account_raised(snapshot) {
                    return Ok(None);
                }
            }
            let mut node = end;
            while node != from {
                self.next[self.previous[node as usize] as usize] = node;
                node = self.previous[node as usize];
            }
            from = end;
        }
        Ok(Some(changed))
    }

    /// Yields the nodes of the current path from `from` up to, but excluding, `to`.
    pub(super) fn iter_path(
        &self,
        Segment { from, to }: Segment,
    ) -> impl Iterator<Item = u32> + '_ {
        std::iter::successors(Some(from), |&node| Some(self.next[node as usize]))
            .take_while(move |&node| node != to)
    }

    /// Whether `claim` is released before the node `other` starts.
    #[inline]
    fn is_released_before(&self, claim: u32, other: u32) -> bool {
        let claim = self.traffic.get_claim(claim);
        let end = self.next[claim.node as usize];
        let gap = self.get_time(other) - self.get_time(end) - claim.release;
        gap > 0 || (gap == 0 && (claim.release > 0 || self.zero_arcs.contains(&(end, other))))
    }

    /// Returns the earliest pair of overlapping claims.
    pub(super) fn find_first_conflict(&mut self, segments: &[Segment]) -> Option<(u32, u32)> {
        let (traffic, mut first, mut first_time) = (self.traffic, None, i64::MAX);
        for &Segment { from: mut node, to } in segments {
            while node != to && self.get_time(node) < first_time {
                for claim in traffic.get_node(node).claims.clone() {
                    let this_claim = traffic.get_claim(claim);
                    for &other in &self.claims[this_claim.resource as usize] {
                        let other_claim = traffic.get_claim(other);
                        let start = self.get_time(node).max(self.get_time(other_claim.node));
                        if start < first_time
                            && other_claim.train != this_claim.train
                            && !self.is_released_before(claim, other_claim.node)
                            && !self.is_released_before(other, node)
                        {
                            (first, first_time) = (Some((claim, other)), start);
                        }
                    }
                    self.paths.steps += 2 + 2 * self.claims[this_claim.resource as usize].len();
                    self.claims[this_claim.resource as usize].push(claim);
                    self.pushed_resources.push(this_claim.resource);
                }
                node = self.next[node as usize];
            }
        }
        for resource in self.pushed_resources.drain(..) {
            self.claims[resource as usize].pop();
        }
        first
    }

    /// Returns the events of the current paths in a feasible order. The paths must have no
    /// conflict.
    pub(super) fn sort_events(&mut self) -> Result<Vec<u32>> {
        let (traffic, node_count) = (self.traffic, self.status.len());
        let mut is_on_route = allocate_filled(node_count, false)?;
        let mut arcs = Vec::new();
        for train in &traffic.trains {
            is_on_route[train.sink as usize] = true;
            for from in self.iter_path(Segment {
                from: train.source,
                to: train.sink,
            }) {
                is_on_route[from as usize] = true;
                arcs.push((from, self.next[from as usize]));
            }
        }
        for from in (0..node_count as u32).filter(|&node| is_on_route[node as usize]) {
            let to_visited = self
                .paths
                .iter_outgoing(from)
                .filter(|&(to, _)| is_on_route[to as usize]);
            arcs.extend(to_visited.map(|(to, _)| (from, to)));
        }
        let graph = WeightedGraph::from_arcs(arcs.into_iter().map(|(from, to)| Arc {
            source: from,
            target: to,
            weight: 0,
        }))?;
        let mut order = sort_topologically(&Adjacency::new(graph.as_arcs(node_count)?)?)?;
        order.retain(|&node| is_on_route[node as usize]);
        order.sort_by_key(|&node| self.get_time(node));
        self.paths.steps += 30 * node_count;
        Ok(order)
    }
}
