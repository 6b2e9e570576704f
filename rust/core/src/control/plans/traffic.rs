//! Trains that choose among routes and share resources.
//!
//! A train is an acyclic graph of operations. An operation claims its resources from its start
//! until the next operation starts, plus a release time. Each operation is a node, whose event is
//! its start.

use std::ops::Range;

use super::costs::{CostTable, CostTerm};
use crate::graph::NONE;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, require_memory};
use crate::{Error, Result};

/// The duration of an exit operation that has resources. No operation can start this late.
pub(super) const INFINITE_DURATION: i64 = 1 << 39;
/// The number of nodes is less than 2 to this power.
pub(super) const NODE_BITS: u32 = 22;

/// A resource that an operation needs.
#[derive(Debug, Clone, Copy)]
pub struct ResourceUse {
    /// The index of the resource.
    pub resource: u32,
    /// The time for which the resource stays blocked after the next operation starts.
    pub release: i64,
}

/// An operation of a train.
#[derive(Debug, Clone, Default)]
pub struct Operation {
    /// The minimum time until the next operation starts.
    pub duration: i64,
    /// Its earliest start.
    pub earliest: i64,
    /// Its latest start.
    pub latest: Option<i64>,
    /// The resources that it needs.
    pub resources: Vec<ResourceUse>,
    /// The train's operations of which exactly one follows this one. Each has a higher index.
    pub successors: Vec<u32>,
}

#[derive(Debug, Clone)]
pub(super) struct Node {
    pub duration: i64,
    /// A lower bound on the start over all routes.
    pub earliest: i64,
    pub latest: i64,
    pub train: u32,
    /// Whether the objective has a term on this node.
    pub has_cost: bool,
    pub claims: Range<u32>,
    successors: Range<u32>,
}

/// An operation's claim on a resource.
#[derive(Debug, Clone, Copy)]
pub(super) struct Claim {
    pub release: i64,
    pub node: u32,
    pub train: u32,
    pub resource: u32,
    /// Whether the train's release times on this resource differ, so that an earlier claim can end
    /// after a later one.
    pub has_varying_release: bool,
}

/// A train's nodes are a source, its operations, a sink, and a *placeholder* for a part of its
/// route that is not yet selected.
#[derive(Debug, Clone, Copy)]
pub(super) struct Train {
    pub source: u32,
    pub sink: u32,
}

impl Train {
    /// The node that replaces the unselected part of the train's route.
    pub fn placeholder(self) -> u32 {
        self.sink + 1
    }
}

/// A dispatching problem, with weighted delay as its objective.
#[derive(Debug, Clone)]
pub struct Traffic {
    pub(super) trains: Vec<Train>,
    pub(super) nodes: Vec<Node>,
    /// The claims of the operations, followed by one sentinel for each resource, with no node or
    /// train.
    pub(super) claims: Vec<Claim>,
    pub(super) resource_count: usize,
    pub(super) costs: CostTable,
    /// A typical time for which an operation blocks a resource.
    pub(super) scale: i64,
    successors: Vec<u32>,
}

impl Traffic {
    /// Validates and builds a problem. Each term is paired with its train, and its `node` is the
    /// index of an operation of that train.
    pub fn new(trains: &[Vec<Operation>], terms: &[(u32, CostTerm)]) -> Result<Self> {
        let horizon = validate_trains(trains)?;
        let claimed = trains
            .iter()
            .flatten()
            .flat_map(|operation| &operation.resources);
        let resource_count = claimed
            .map(|usage| usage.resource as usize + 1)
            .max()
            .unwrap_or(0);
        require_memory(128 * resource_count as u128, || {
            format!("{resource_count} resources")
        })?;
        let mut traffic = Self {
            trains: Vec::new(),
            nodes: Vec::new(),
            claims: Vec::new(),
            resource_count,
            costs: CostTable::new(Vec::new(), 0, 0)?,
            scale: 1,
            successors: Vec::new(),
        };
        let mut poller = InterruptPoller::default();
        for operations in trains {
            traffic.add_train(operations, horizon);
            poller.step(16 * operations.len())?;
        }
        let global_terms = terms.iter().map(|&(train, term)| {
            let owner = traffic.trains.get(train as usize);
            let owner = owner.filter(|train| term.node < train.sink - train.source - 1);
            let node = owner.map_or(NONE, |train| train.source + 1 + term.node);
            CostTerm { node, ..term }
        });
        traffic.costs = CostTable::new(global_terms.collect(), traffic.nodes.len(), horizon)?;
        for term in &traffic.costs.terms {
            traffic.nodes[term.node as usize].has_cost = true;
        }
        traffic.finish_claims()?;
        Ok(traffic)
    }

    /// Appends a train's source, `operations`, sink and placeholder, and tightens their earliest
    /// starts. `horizon` caps the latest start of each operation.
    fn add_train(&mut self, operations: &[Operation], horizon: i64) {
        let source = self.nodes.len() as u32;
        let sink = source + 1 + operations.len() as u32;
        self.trains.push(Train { source, sink });
        let empty = Operation::default();
        self.add_node(&empty, horizon, [source + 1]);
        for operation in operations {
            let latest = operation.latest.map_or(horizon, |time| time.min(horizon));
            let next = operation.successors.iter().map(|next| source + 1 + next);
            let end = operation.successors.is_empty().then_some(sink);
            self.add_node(operation, latest, next.chain(end));
        }
        let exit = &mut self.nodes[sink as usize - 1];
        exit.duration = if exit.claims.is_empty() {
            0
        } else {
            INFINITE_DURATION
        };
        self.add_node(&empty, 2 * INFINITE_DURATION, []);
        self.add_node(&empty, horizon, []);
        let mut reached = vec![INFINITE_DURATION; operations.len() + 2];
        reached[0] = 0;
        for node in source..sink {
            let current = &mut self.nodes[node as usize];
            current.earliest = current.earliest.max(reached[(node - source) as usize]);
            let end = current.earliest + current.duration;
            for &next in self.get_successors(node) {
                let time = &mut reached[(next - source) as usize];
                *time = end.min(*time);
            }
        }
    }

    /// Appends `operation` as a node of the last train, with the latest start `latest` and the
    /// successor nodes `next`. A repeated resource keeps its longest release time.
    fn add_node(
        &mut self,
        operation: &Operation,
        latest: i64,
        next: impl IntoIterator<Item = u32>,
    ) {
        let (node, train) = (self.nodes.len() as u32, self.trains.len() as u32 - 1);
        let offsets = (self.claims.len() as u32, self.successors.len() as u32);
        let mut resources = operation.resources.clone();
        resources.sort_unstable_by_key(|usage| (usage.resource, -usage.release));
        resources.dedup_by_key(|usage| usage.resource);
        self.claims.extend(
            resources
                .iter()
                .map(|&ResourceUse { resource, release }| Claim {
                    release,
                    node,
                    train,
                    resource,
                    has_varying_release: false,
                }),
        );
        self.successors.extend(next);
        self.nodes.push(Node {
            duration: operation.duration,
            earliest: operation.earliest,
            latest,
            train,
            has_cost: false,
            claims: offsets.0..self.claims.len() as u32,
            successors: offsets.1..self.successors.len() as u32,
        });
    }

    /// Sets `has_varying_release` and `scale` from all claims, and appends the sentinel claims.
    fn finish_claims(&mut self) -> Result<()> {
        let mut seen = allocate_filled(self.resource_count, (NONE, 0, false))?;
        for claims in self.claims.chunk_by_mut(|a, b| a.train == b.train) {
            for claim in claims.iter() {
                match &mut seen[claim.resource as usize] {
                    (train, release, has_varying_release) if *train == claim.train => {
                        *has_varying_release |= *release != claim.release;
                    }
                    other => *other = (claim.train, claim.release, false),
                }
            }
            for claim in claims {
                claim.has_varying_release = seen[claim.resource as usize].2;
            }
        }
        let blocking_times = self
            .claims
            .iter()
            .map(|claim| claim.release + self.get_node(claim.node).duration);
        let mut blocking_times: Vec<i64> = blocking_times
            .filter(|time| (1..INFINITE_DURATION).contains(time))
            .collect();
        blocking_times.sort_unstable();
        self.scale = blocking_times
            .get(blocking_times.len() * 4 / 5)
            .copied()
            .unwrap_or(1);
        self.claims
            .extend((0..self.resource_count as u32).map(|resource| Claim {
                release: 0,
                node: NONE,
                train: NONE,
                resource,
                has_varying_release: false,
            }));
        Ok(())
    }

    #[inline]
    pub(super) fn get_node(&self, node: u32) -> &Node {
        &self.nodes[node as usize]
    }

    #[inline]
    pub(super) fn get_claim(&self, claim: u32) -> &Claim {
        &self.claims[claim as usize]
    }

    /// Returns the train that `node` belongs to.
    #[inline]
    pub(super) fn get_train(&self, node: u32) -> Train {
        self.trains[self.get_node(node).train as usize]
    }

    /// Returns the nodes that may directly follow `node` on a route.
    #[inline]
    pub(super) fn get_successors(&self, node: u32) -> &[u32] {
        let Range { start, end } = self.get_node(node).successors;
        &self.successors[start as usize..end as usize]
    }

    /// Returns the sentinel claim that starts and ends the sequence of `resource`.
    #[inline]
    pub(super) fn get_sentinel(&self, resource: u32) -> u32 {
        (self.claims.len() - self.resource_count) as u32 + resource
    }
}

/// Validates `trains`, and returns an upper bound on all start times, provided that each operation
/// starts as early as some order allows.
fn validate_trains(trains: &[Vec<Operation>]) -> Result<i64> {
    let (mut latest_start, mut total, mut node_count) = (0, 0i128, 0);
    for (train, operations) in trains.iter().enumerate() {
        if operations.is_empty() {
            return Err(Error::Invalid(format!("train {train} has no operations")));
        }
        node_count += operations.len() + 3;
        let mut reached = allocate_filled(operations.len(), false)?;
        for (index, operation) in operations.iter().enumerate() {
            let make_error = |message| {
                Err(Error::Invalid(format!(
                    "train {train}, operation {index}: {message}"
                )))
            };
            if index > 0 && !reached[index] {
                return make_error(
                    "no operation leads to it, but only the first may be an entry".into(),
                );
            }
            if operation.successors.is_empty() && index + 1 < operations.len() {
                return make_error("it has no successors, but only the last may be an exit".into());
            }
            for &next in &operation.successors {
                match reached.get_mut(next as usize) {
                    Some(is_reached) if next as usize > index => *is_reached = true,
                    Some(_) => {
                        return make_error(format!("successor {next} does not come after it"));
                    }
                    None => {
                        return make_error(format!(
                            "the train has no operation {next} to follow it"
                        ));
                    }
                }
            }
            let releases = || operation.resources.iter().map(|usage| usage.release);
            if releases().fold(operation.duration.min(operation.earliest), i64::min) < 0 {
                return make_error("a duration, earliest start or release time is negative".into());
            }
            latest_start = operation.earliest.max(latest_start);
            total += i128::from(operation.duration) + i128::from(releases().max().unwrap_or(0));
            if total + i128::from(latest_start) >= i128::from(INFINITE_DURATION / 2) {
                return Err(Error::Overflow(format!(
                    "train {train}, operation {index}: the times could add up to more than 2³⁸. \
                     Use a later origin or a larger unit of time"
                )));
            }
        }
    }
    if node_count >= 1 << NODE_BITS {
        return Err(Error::Limit(
            "a problem can have at most four million operations".into(),
        ));
    }
    Ok(latest_start + total as i64)
}
