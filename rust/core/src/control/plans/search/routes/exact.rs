//! Branch and bound over the routes and orders of some segments.
//!
//! Each train takes its earliest path through the operations that are not excluded, ignoring other
//! trains. The search branches only where two trains then claim a resource simultaneously: on
//! whether each of the two operations is visited, and if both are, on which goes first and which
//! operation follows it.

use super::route_graph::{RouteGraph, Status};
use super::segment::Segment;
use crate::Result;
use crate::control::plans::search::branching::{DepthFirstSearch, SearchTree, Termination};
use crate::control::plans::search::budget::Budget;
use crate::control::plans::search::paths;

#[derive(Clone, Copy)]
pub enum Branch {
    Visit(u32),
    Exclude(u32),
    /// The node of `claim` is followed by `next`, and releases the resource before `other` starts.
    Order {
        claim: u32,
        next: u32,
        other: u32,
    },
}

/// A saved state for backtracking.
#[derive(Clone, Copy)]
struct Snapshot {
    paths: paths::Snapshot,
    decided_count: usize,
    zero_arc_count: usize,
    cost: i64,
}

/// The state of one tree search.
struct TreeSearch<'a, 'b> {
    route_graph: &'b mut RouteGraph<'a>,
    segments: &'b [Segment],
    goal: &'b mut SearchGoal,
    budget: &'b mut Budget,
}

/// The cost that a search must improve on, which it updates with each better solution.
pub struct SearchGoal {
    /// The total cost of all trains, in which a segment that is not searched has its minimum cost.
    pub cost: i64,
    /// The order of events with that cost, if the caller requests it by `Some`; empty until one is
    /// found.
    pub order: Option<Vec<u32>>,
}

impl<'a> RouteGraph<'a> {
    /// Searches for paths through `segments` that improve on `goal`, and restores the state
    /// afterwards.
    pub fn search_segments(
        &mut self,
        segments: &[Segment],
        goal: &mut SearchGoal,
        budget: &mut Budget,
    ) -> Result<Termination> {
        let mut tree = TreeSearch {
            route_graph: self,
            segments,
            goal,
            budget,
        };
        let root = tree.snapshot();
        let mut is_feasible = true;
        for &segment in segments {
            is_feasible = is_feasible && tree.route_graph.visit_unavoidable(segment)?;
        }
        let termination = match is_feasible {
            true => DepthFirstSearch::new().search_tree(&mut tree),
            false => Ok(Termination::Complete),
        };
        tree.restore_snapshot(root);
        termination
    }
}

impl SearchTree for TreeSearch<'_, '_> {
    type Branch = Branch;
    type Snapshot = Snapshot;

    fn snapshot(&self) -> Self::Snapshot {
        let route_graph = &*self.route_graph;
        Snapshot {
            paths: route_graph.paths.snapshot(),
            decided_count: route_graph.decided.len(),
            zero_arc_count: route_graph.zero_arc_trail.len(),
            cost: route_graph.cost,
        }
    }

    fn restore_snapshot(&mut self, snapshot: Snapshot) {
        let route_graph = &mut *self.route_graph;
        route_graph.paths.restore_snapshot(snapshot.paths);
        for node in route_graph.decided.drain(snapshot.decided_count..) {
            route_graph.status[node as usize] = Status::Open;
        }
        for pair in route_graph.zero_arc_trail.drain(snapshot.zero_arc_count..) {
            route_graph.zero_arcs.remove(&pair);
        }
        route_graph.cost = snapshot.cost;
    }

    /// Updates the earliest paths, and branches on an open node with a cost, or else on the
    /// earliest conflict. With neither, it records an improved solution in `goal`.
    fn expand_node(&mut self, branches: &mut Vec<Branch>) -> Result<Option<Termination>> {
        let (route_graph, segments) = (&mut *self.route_graph, self.segments);
        let traffic = route_graph.traffic;
        let mut unchanged_count = 0;
        for &segment in segments.iter().cycle() {
            match route_graph.find_earliest_path(segment)? {
                Some(changed) if route_graph.cost < self.goal.cost => {
                    unchanged_count = if changed { 0 } else { unchanged_count + 1 };
                }
                _ => return Ok(None),
            }
            if unchanged_count == segments.len() {
                break;
            }
        }
        let is_open = |node: &u32| !route_graph.is_visited(*node);
        let mut undecided = (segments
            .iter()
            .flat_map(|&segment| route_graph.iter_path(segment)))
        .find(|node| {
            is_open(node)
                && traffic
                    .costs
                    .compute_cost(*node, route_graph.get_time(*node))
                    > 0
        });
        if undecided.is_none()
            && let Some((a, b)) = route_graph.find_first_conflict(segments)
        {
            let nodes = [a, b].map(|claim| traffic.get_claim(claim).node);
            undecided = nodes
                .into_iter()
                .find(|&node| !route_graph.is_visited(node));
            if undecided.is_none() {
                let mut ranked = Vec::new();
                for (claim, node, other) in [(a, nodes[0], nodes[1]), (b, nodes[1], nodes[0])] {
                    let (end, current_next) = (
                        route_graph.find_next_visited(node),
                        route_graph.next[node as usize],
                    );
                    let wait = route_graph.get_time(current_next)
                        + traffic.get_claim(claim).release
                        - route_graph.get_time(other);
                    // Outside the segments, a train keeps its route.
                    let can_reroute = segments
                        .iter()
                        .any(|segment| (segment.from..segment.to).contains(&node));
                    let is_allowed = |&&next: &&u32| match can_reroute {
                        true => {
                            next <= end && route_graph.status[next as usize] != Status::Excluded
                        }
                        false => next == current_next,
                    };
                    for &next in traffic.get_successors(node).iter().filter(is_allowed) {
                        ranked.push((
                            (wait, next != current_next),
                            Branch::Order { claim, next, other },
                        ));
                    }
                }
                ranked.sort_by_key(|&(rank, _)| std::cmp::Reverse(rank));
                branches.extend(ranked.into_iter().map(|(_, branch)| branch));
                return Ok(None);
            }
        }
        if let Some(node) = undecided {
            branches.extend([Branch::Visit(node), Branch::Exclude(node)]);
        } else if route_graph.cost < self.goal.cost {
            self.goal.cost = route_graph.cost;
            if let Some(order) = &mut self.goal.order {
                *order = route_graph.sort_events()?;
            }
        }
        Ok(None)
    }

    /// Visits or excludes a node, or orders two claims. Returns false if that is infeasible or the
    /// cost reaches that of `goal`.
    fn apply_branch(&mut self, branch: Branch) -> Result<bool> {
        let route_graph = &mut *self.route_graph;
        let feasible = match branch {
            Branch::Exclude(node) => {
                route_graph.set_status(node, Status::Excluded);
                true
            }
            Branch::Visit(node) => {
                route_graph.visit_node(node, route_graph.find_next_visited(node))?
            }
            Branch::Order { claim, next, other } => {
                let claim = route_graph.traffic.get_claim(claim);
                for skipped in claim.node + 1..next {
                    if route_graph.status[skipped as usize] == Status::Open {
                        route_graph.set_status(skipped, Status::Excluded);
                    }
                }
                if claim.release == 0 && route_graph.zero_arcs.insert((next, other)) {
                    route_graph.zero_arc_trail.push((next, other));
                }
                (route_graph.is_visited(next)
                    || route_graph.visit_node(next, route_graph.find_next_visited(next))?)
                    && route_graph.add_arc(next, other, claim.release)?
            }
        };
        Ok(feasible && route_graph.cost < self.goal.cost)
    }

    fn charge_work(&mut self) -> Result<Option<Termination>> {
        let has_budget = self
            .budget
            .spend_steps(32 + std::mem::take(&mut self.route_graph.paths.steps))?;
        Ok(if self.route_graph.paths.is_full() {
            Some(Termination::MemoryLimit)
        } else {
            (!has_budget).then_some(Termination::BudgetExhausted)
        })
    }
}
