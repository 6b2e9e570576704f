//! The labels and buffers of the insertion search.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::Result;
use crate::control::plans::search::random::RandomStream;
use crate::control::plans::search::routes::delay_cost::DelayCostCache;
use crate::control::plans::search::routes::key::Key;
use crate::control::plans::search::routes::reachability::Reachability;
use crate::control::plans::search::routes::schedule::Schedule;
use crate::control::plans::search::routes::segment::Segment;
use crate::control::plans::traffic::Traffic;
use crate::graph::NONE;
use crate::runtime::memory::allocate_filled;

/// The weights and limits of one insertion.
#[derive(Clone, Copy)]
pub struct InsertionOptions {
    /// The weight of the cost to the trains that the inserted train delays.
    pub direct_weight: f32,
    /// The weight of the cost to a train that those trains delay in turn.
    pub indirect_weight: f32,
    /// The maximum number of earlier trains on a resource that the inserted train may overtake.
    pub max_overtakes: usize,
    /// A node to avoid if there is an alternative, or `NONE`.
    pub avoided_node: u32,
}

/// A partial path that ends at `node`.
#[derive(Clone, Copy)]
pub(super) struct Label {
    pub(super) node: u32,
    pub(super) parent: u32,
    /// The offset of its gaps, one for each claim of `node`.
    pub(super) gap_offset: u32,
    /// The index of its most recent delay to another train.
    pub(super) last_delay: u32,
    pub(super) key: Key,
    /// The key of the latest event that the path waits for.
    pub(super) awaited_key: Key,
    pub(super) cost: f32,
    /// The previous label that was expanded at `node`.
    pub(super) previous_at_node: u32,
    /// Whether later gaps remain to be tried.
    pub(super) has_later_gaps: bool,
}

/// A delay that a path imposes on another train.
#[derive(Clone, Copy)]
pub(super) struct ImposedDelay {
    pub(super) train: u32,
    pub(super) node: u32,
    pub(super) time: i64,
    /// The total cost that the path has been charged for this train.
    pub(super) charged: f32,
    pub(super) previous: u32,
}

/// The result and the reusable buffers of the insertion search.
pub struct Insertion {
    /// The nodes of the path that was found.
    pub route: Vec<u32>,
    /// The gap selected for each claim of `route`.
    pub selected_gaps: Vec<u32>,
    /// The typical cost of one unit of delay.
    pub rate: f32,
    pub(super) labels: Vec<Label>,
    pub(super) gaps: Vec<u32>,
    pub(super) imposed_delays: Vec<ImposedDelay>,
    /// The open labels, ordered by estimate, then by remaining run time, then randomly.
    pub(super) open: BinaryHeap<Reverse<(u64, u32)>>,
    /// For each node of the segment, the most recently expanded label.
    pub(super) expanded: Vec<u32>,
    /// For each node of the segment, the minimum run time to its end.
    pub(super) min_run_times: Vec<i64>,
    /// The gaps being tried, and whether each is new rather than continued from the previous
    /// operation.
    pub(super) trial_gaps: Vec<(u32, bool)>,
    /// For each claim, the gap at which its last lookup ended and the next starts.
    pub(super) hints: Vec<u32>,
    pub(super) cost_cache: DelayCostCache,
    pub(super) end_reachability: Reachability,
    pub(super) delayed_reachability: Reachability,
    pub(super) steps: usize,
}

/// The state of one search.
pub(super) struct PathSearch<'a, 'b> {
    pub(super) buffers: &'b mut Insertion,
    pub(super) schedule: &'b Schedule<'a>,
    pub(super) traffic: &'a Traffic,
    pub(super) segment: Segment,
    pub(super) train: u32,
    pub(super) options: InsertionOptions,
    pub(super) limit: f32,
    /// A small cost rate on every delay, which preserves slack when costs are equal.
    pub(super) tie_rate: f32,
    pub(super) random: &'b mut RandomStream,
}

impl Insertion {
    pub fn new(traffic: &Traffic) -> Result<Self> {
        let (node_count, terms) = (traffic.nodes.len(), &traffic.costs.terms);
        let rates =
            (terms.iter()).map(|term| term.rate as f32 + term.step as f32 / traffic.scale as f32);
        Ok(Self {
            route: Vec::new(),
            selected_gaps: Vec::new(),
            rate: (rates.sum::<f32>() / terms.len() as f32).max(1e-6),
            labels: Vec::new(),
            gaps: Vec::new(),
            imposed_delays: Vec::new(),
            open: BinaryHeap::new(),
            expanded: Vec::new(),
            min_run_times: Vec::new(),
            trial_gaps: Vec::new(),
            hints: allocate_filled(traffic.claims.len(), NONE)?,
            cost_cache: DelayCostCache::new(node_count)?,
            end_reachability: Reachability::new(node_count)?,
            delayed_reachability: Reachability::new(node_count)?,
            steps: 0,
        })
    }

    /// Returns and resets the number of steps taken, including those of the caches.
    pub fn take_steps(&mut self) -> usize {
        let (end, delayed) = (
            &mut self.end_reachability.steps,
            &mut self.delayed_reachability.steps,
        );
        let counts = [&mut self.steps, &mut self.cost_cache.steps, end, delayed];
        counts.into_iter().map(std::mem::take).sum()
    }
}
