//! A route for each train and a sequence for each resource, with the earliest times that they
//! allow.
//!
//! The arcs are not stored: they follow from the neighbours in the routes and sequences. Changes
//! are logged, so that they can be reverted to the last commit.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::key::{Key, UNVISITED, advance_key, key_to_time, time_to_key};
use super::segment::Segment;
use crate::Result;
use crate::control::plans::traffic::Traffic;
use crate::graph::NONE;
use crate::runtime::memory::{allocate_filled, try_collect};

/// A node's key, and its neighbours on the route.
#[derive(Debug, Clone, Copy)]
pub struct Event {
    pub key: Key,
    pub previous: u32,
    pub next: u32,
}

/// A claim's neighbours in the sequence of its resource.
#[derive(Debug, Clone, Copy)]
pub struct Link {
    pub previous: u32,
    pub next: u32,
}

/// Returns the visited nodes in the order of their keys.
pub fn sort_visited(events: &[Event]) -> Vec<u32> {
    let mut order: Vec<u32> = (0..events.len() as u32).collect();
    order.retain(|&node| events[node as usize].key != UNVISITED);
    order.sort_unstable_by_key(|&node| (events[node as usize].key, node));
    order
}

pub struct Schedule<'a> {
    pub traffic: &'a Traffic,
    pub events: Vec<Event>,
    links: Vec<Link>,
    /// The duration of each node. That of a placeholder is the minimum run time through its
    /// segment.
    pub(super) durations: Vec<i64>,
    pub cost: i64,
    /// The current cost of each train.
    pub costs: Vec<i64>,
    /// The cost of each train at the last commit.
    pub committed_costs: Vec<i64>,
    old_events: Vec<(u32, Event)>,
    old_links: Vec<(u32, Link)>,
    pub(super) queue: BinaryHeap<Reverse<(Key, u32)>>,
    pub(super) queued: Vec<bool>,
    /// For a raised node, the last node of the inserted train on the path that raised it.
    pub(super) cause: Vec<u32>,
    pub(super) followers: Vec<(u32, i64)>,
    pub(super) run_times: Vec<i64>,
    pub steps: usize,
}

impl<'a> Schedule<'a> {
    /// Returns a schedule in which no node is visited.
    pub fn new(traffic: &'a Traffic) -> Result<Self> {
        let node_count = traffic.nodes.len();
        let (previous, next) = (NONE, NONE);
        let key = UNVISITED;
        Ok(Self {
            traffic,
            events: allocate_filled(
                node_count,
                Event {
                    key,
                    previous,
                    next,
                },
            )?,
            links: try_collect(traffic.claims.iter().map(|claim| {
                let end = traffic.get_sentinel(claim.resource);
                Link {
                    previous: end,
                    next: end,
                }
            }))?,
            durations: try_collect(traffic.nodes.iter().map(|node| node.duration))?,
            cost: 0,
            costs: allocate_filled(traffic.trains.len(), 0)?,
            committed_costs: allocate_filled(traffic.trains.len(), 0)?,
            old_events: Vec::new(),
            old_links: Vec::new(),
            queue: BinaryHeap::new(),
            queued: allocate_filled(node_count, false)?,
            cause: allocate_filled(node_count, NONE)?,
            followers: Vec::new(),
            run_times: Vec::new(),
            steps: 0,
        })
    }

    /// Sets the routes and sequences from an `order` of events. Returns false if one misses its
    /// latest start.
    pub fn load_order(&mut self, order: &[u32]) -> bool {
        let traffic = self.traffic;
        self.events
            .iter_mut()
            .for_each(|event| event.key = UNVISITED);
        self.costs.fill(0);
        self.cost = 0;
        for end in (0..traffic.resource_count as u32).map(|resource| traffic.get_sentinel(resource))
        {
            let (previous, next) = (end, end);
            self.links[end as usize] = Link { previous, next };
        }
        let mut last = vec![NONE; traffic.trains.len()];
        for &node in order {
            let previous =
                std::mem::replace(&mut last[traffic.get_node(node).train as usize], node);
            self.events[node as usize].previous = previous;
            self.events[node as usize].next = NONE;
            if previous != NONE {
                self.events[previous as usize].next = node;
            }
            if previous == traffic.get_train(node).placeholder() {
                let (from, to) = (self.get_event(previous).previous, node);
                self.durations[previous as usize] =
                    Segment { from, to }.compute_min_run_times(traffic, &mut self.run_times);
            }
        }
        let is_on_time = order.iter().all(|&node| {
            for claim in traffic.get_node(node).claims.clone() {
                self.link_claim(
                    claim,
                    traffic.get_sentinel(traffic.get_claim(claim).resource),
                );
            }
            self.set_key(node, self.compute_earliest_key(node))
        });
        self.steps += 20 * order.len();
        self.commit_changes();
        is_on_time
    }

    /// Copies `other`, which must have no uncommitted changes.
    pub fn copy_from(&mut self, other: &Self) {
        self.events.copy_from_slice(&other.events);
        self.links.copy_from_slice(&other.links);
        self.costs.copy_from_slice(&other.costs);
        self.cost = other.cost;
        self.commit_changes();
    }

    /// Makes the current state the one that [`Self::revert_changes`] restores.
    pub fn commit_changes(&mut self) {
        self.old_events.clear();
        self.old_links.clear();
        self.committed_costs.copy_from_slice(&self.costs);
    }

    /// Reverts to the last commit.
    pub fn revert_changes(&mut self) {
        self.steps += self.old_events.len() / 2 + self.costs.len() / 4;
        for (node, event) in self.old_events.drain(..).rev() {
            self.events[node as usize] = event;
        }
        for (claim, link) in self.old_links.drain(..).rev() {
            self.links[claim as usize] = link;
        }
        self.costs.copy_from_slice(&self.committed_costs);
        self.cost = self.costs.iter().sum();
    }

    /// Writes the events as of the last commit to `events`.
    pub fn save_committed(&self, events: &mut Vec<Event>) {
        events.clone_from(&self.events);
        for &(node, event) in self.old_events.iter().rev() {
            events[node as usize] = event;
        }
    }

    #[inline]
    pub fn get_event(&self, node: u32) -> Event {
        self.events[node as usize]
    }

    #[inline]
    pub fn get_key(&self, node: u32) -> Key {
        self.events[node as usize].key
    }

    /// Returns the start time of `node`, or −1 if no route visits it.
    #[inline]
    pub fn get_time(&self, node: u32) -> i64 {
        key_to_time(self.get_key(node))
    }

    /// Returns the minimum duration of `node`; for a placeholder, that of its segment.
    #[inline]
    pub fn get_duration(&self, node: u32) -> i64 {
        self.durations[node as usize]
    }

    /// Whether `node` is on its train's current route.
    #[inline]
    pub fn is_visited(&self, node: u32) -> bool {
        self.get_key(node) != UNVISITED
    }

    /// Returns the neighbours of `claim` in the sequence of its resource.
    #[inline]
    pub fn get_link(&self, claim: u32) -> Link {
        self.links[claim as usize]
    }

    /// Yields the nodes of a route from `node` on.
    pub fn iter_route(&self, node: u32) -> impl Iterator<Item = u32> + '_ {
        let next = |&node: &u32| Some(self.get_event(node).next).filter(|&next| next != NONE);
        std::iter::successors(Some(node), next)
    }

    /// Calls `visit` with each event and release time that `train` must wait for if it follows
    /// `claim`.
    #[inline]
    pub fn for_each_release(&self, mut claim: u32, train: u32, mut visit: impl FnMut(u32, i64)) {
        let mut holder = self.traffic.get_claim(claim);
        let other = holder.train;
        if other == train || other == NONE {
            return;
        }
        while holder.train == other {
            visit(self.get_event(holder.node).next, holder.release);
            if !holder.has_varying_release {
                break;
            }
            claim = self.get_link(claim).previous;
            holder = self.traffic.get_claim(claim);
        }
    }

    /// Calls `visit` with each event of another train that `node` waits for, and the release time.
    #[inline]
    pub fn for_each_predecessor(&self, node: u32, mut visit: impl FnMut(u32, i64)) {
        let node_info = self.traffic.get_node(node);
        for claim in node_info.claims.clone() {
            self.for_each_release(self.get_link(claim).previous, node_info.train, &mut visit);
        }
    }

    /// Calls `visit` with each node of another train that waits for `node`, and the release time.
    #[inline]
    pub fn for_each_dependent(&self, node: u32, mut visit: impl FnMut(u32, i64)) {
        let Some(previous_node) = self
            .traffic
            .nodes
            .get(self.get_event(node).previous as usize)
        else {
            return;
        };
        for claim in previous_node.claims.clone() {
            let this_claim = self.traffic.get_claim(claim);
            let mut next = self.get_link(claim).next;
            while this_claim.has_varying_release
                && self.traffic.get_claim(next).train == this_claim.train
            {
                next = self.get_link(next).next;
            }
            let next = self.traffic.get_claim(next);
            if next.train != this_claim.train && next.train != NONE {
                visit(next.node, this_claim.release);
            }
        }
    }

    /// Returns the key that `node` would have if it waited for no other train.
    #[inline]
    pub fn get_unhindered_key(&self, node: u32) -> Key {
        let (key, previous) = (
            time_to_key(self.traffic.get_node(node).earliest),
            self.get_event(node).previous,
        );
        match previous {
            NONE => key,
            _ => key.max(advance_key(
                self.get_key(previous),
                self.get_duration(previous),
            )),
        }
    }

    /// Returns the smallest key of `node` that its route and the other trains allow.
    #[inline]
    pub(super) fn compute_earliest_key(&self, node: u32) -> Key {
        let mut key = self.get_unhindered_key(node);
        self.for_each_predecessor(node, |other, time| {
            key = key.max(advance_key(self.get_key(other), time))
        });
        key
    }

    /// Logs the event of `node` for [`Self::revert_changes`], and returns it for modification.
    #[inline]
    pub(super) fn edit_event(&mut self, node: u32) -> &mut Event {
        self.old_events.push((node, self.get_event(node)));
        &mut self.events[node as usize]
    }

    /// Sets the key of `node`. If that exceeds its latest start, changes nothing and returns false.
    #[inline]
    pub(super) fn set_key(&mut self, node: u32, key: Key) -> bool {
        let node_info = self.traffic.get_node(node);
        if key_to_time(key) > node_info.latest {
            return false;
        }
        let old = std::mem::replace(&mut self.edit_event(node).key, key);
        if node_info.has_cost {
            let costs = &self.traffic.costs;
            let change = costs.compute_cost(node, key_to_time(key))
                - costs.compute_cost(node, key_to_time(old));
            self.cost += change;
            self.costs[node_info.train as usize] += change;
        }
        true
    }

    /// Logs the link of `claim` for [`Self::revert_changes`], and returns it for modification.
    #[inline]
    pub(super) fn edit_link(&mut self, claim: u32) -> &mut Link {
        self.old_links.push((claim, self.get_link(claim)));
        &mut self.links[claim as usize]
    }

    /// Inserts `claim` before the claim `next` in the sequence of their resource.
    pub(super) fn link_claim(&mut self, claim: u32, next: u32) {
        let previous = std::mem::replace(&mut self.edit_link(next).previous, claim);
        self.edit_link(previous).next = claim;
        *self.edit_link(claim) = Link { previous, next };
    }
}
