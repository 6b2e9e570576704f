//! Removal and insertion of route segments, recomputing only the times that change.
//!
//! Unlike the incremental longest paths of the exact search, this removes arcs in any order.
//! Changes propagate in the order of the old times, which is not a distance, so Dijkstra's
//! algorithm does not apply.

use std::cmp::Reverse;

use super::key::{UNVISITED, advance_key};
use super::schedule::{Link, Schedule};
use super::segment::Segment;
use crate::graph::NONE;

impl Schedule<'_> {
    /// Makes `next` the successor of `node` on their route, and logs the change.
    fn join_nodes(&mut self, node: u32, next: u32) {
        self.edit_event(node).next = next;
        self.edit_event(next).previous = node;
    }

    /// Queues `node` by its current key, unless it is already queued.
    #[inline]
    fn enqueue_node(&mut self, node: u32) {
        if !std::mem::replace(&mut self.queued[node as usize], true) {
            self.queue.push(Reverse((self.get_key(node), node)));
        }
    }

    /// Fills `followers` with the nodes that wait for `node`, and returns their number.
    #[inline]
    fn find_followers(&mut self, node: u32) -> usize {
        let mut followers = std::mem::take(&mut self.followers);
        followers.clear();
        self.for_each_dependent(node, |other, time| followers.push((other, time)));
        if self.get_event(node).next != NONE {
            followers.push((self.get_event(node).next, self.get_duration(node)));
        }
        self.followers = followers;
        self.followers.len()
    }

    /// Replaces a non-empty `segment` by a placeholder. [`Self::lower_times`] must be called
    /// afterwards.
    pub fn remove_segment(&mut self, segment: Segment) {
        let (traffic, Segment { from, to }) = (self.traffic, segment);
        let train = traffic.get_node(from).train;
        let mut node = from;
        while node != to {
            for claim in traffic.get_node(node).claims.clone() {
                let Link { previous, mut next } = self.get_link(claim);
                if node != from {
                    self.edit_link(previous).next = next;
                    self.edit_link(next).previous = previous;
                }
                while traffic.get_claim(next).train == train {
                    next = self.get_link(next).next;
                }
                if traffic.get_claim(next).train != NONE {
                    self.enqueue_node(traffic.get_claim(next).node);
                }
            }
            if node != from {
                self.set_key(node, UNVISITED);
            }
            node = self.get_event(node).next;
            self.steps += 6;
        }
        let placeholder = traffic.get_train(from).placeholder();
        self.durations[placeholder as usize] =
            segment.compute_min_run_times(traffic, &mut self.run_times);
        self.join_nodes(from, placeholder);
        self.join_nodes(placeholder, to);
        self.set_key(placeholder, self.get_unhindered_key(placeholder));
        self.enqueue_node(to);
    }

    /// Moves events to their earliest times after removals.
    pub fn lower_times(&mut self) {
        while let Some(Reverse((_, node))) = self.queue.pop() {
            self.queued[node as usize] = false;
            self.steps += 8;
            if !self.is_visited(node) {
                continue;
            }
            let (old, key) = (self.get_key(node), self.compute_earliest_key(node));
            if key < old {
                self.set_key(node, key);
                for index in 0..self.find_followers(node) {
                    let (other, time) = self.followers[index];
                    if advance_key(old, time) >= self.get_key(other) {
                        self.enqueue_node(other);
                    }
                }
            }
        }
    }

    /// Replaces a placeholder by the nodes of `route`, inserting each of their claims before the
    /// next entry of `gaps`. It returns false for a deadlock, a missed latest start or a cost above
    /// `limit`, and the changes must then be reverted.
    pub fn insert_route(
        &mut self,
        segment: Segment,
        route: &[u32],
        gaps: &[u32],
        limit: i64,
    ) -> bool {
        let (traffic, mut gaps, mut last) = (self.traffic, gaps.iter(), segment.from);
        self.set_key(traffic.get_train(last).placeholder(), UNVISITED);
        for &node in route {
            self.join_nodes(last, node);
            for (claim, &gap) in traffic.get_node(node).claims.clone().zip(&mut gaps) {
                self.link_claim(claim, gap);
            }
            last = node;
        }
        self.join_nodes(last, segment.to);
        let are_on_time = route.iter().chain([&segment.to]).all(|&node| {
            self.steps += 8;
            let is_on_time = self.set_key(node, self.compute_earliest_key(node));
            let mut delays_others = node == segment.to;
            let key = self.get_key(node);
            self.for_each_dependent(node, |other, time| {
                delays_others |= advance_key(key, time) > self.get_key(other)
            });
            if is_on_time && delays_others {
                self.enqueue_node(node);
            }
            is_on_time
        });
        let is_feasible = are_on_time && self.raise_times(traffic.get_node(last).train, limit);
        for Reverse((_, node)) in self.queue.drain() {
            self.queued[node as usize] = false;
        }
        is_feasible
    }

    /// Delays the events that wait for the queued ones. Every new circuit passes through `train`,
    /// and is detected when one of its events raises itself or an earlier event.
    fn raise_times(&mut self, train: u32, limit: i64) -> bool {
        let is_inserted = |node: u32| self.traffic.get_node(node).train == train;
        while let Some(Reverse((_, node))) = self.queue.pop() {
            self.queued[node as usize] = false;
            self.steps += 8;
            let cause = if is_inserted(node) {
                node
            } else {
                self.cause[node as usize]
            };
            for index in 0..self.find_followers(node) {
                let (other, time) = self.followers[index];
                let key = advance_key(self.get_key(node), time);
                if key > self.get_key(other) {
                    self.enqueue_node(other);
                    if (is_inserted(other) && other <= cause) || !self.set_key(other, key) {
                        return false;
                    }
                    self.cause[other as usize] = cause;
                }
            }
            if self.cost > limit {
                return false;
            }
        }
        self.cost <= limit
    }
}
