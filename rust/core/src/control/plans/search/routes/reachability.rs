//! Queries of whether one event of a schedule waits for another.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::key::Key;
use super::schedule::Schedule;
use crate::Result;
use crate::graph::NONE;
use crate::runtime::memory::allocate_filled;

/// The events that wait for one event, explored only as far in time as queries require. Unlike a
/// search of [`crate::graph`], it resumes where the previous query stopped.
pub struct Reachability {
    start: u32,
    reached_version: Vec<u64>,
    version: u64,
    frontier: BinaryHeap<Reverse<(Key, u32)>>,
    pub steps: usize,
}

impl Reachability {
    pub fn new(node_count: usize) -> Result<Self> {
        Ok(Self {
            start: NONE,
            reached_version: allocate_filled(node_count, 0)?,
            version: 0,
            frontier: BinaryHeap::new(),
            steps: 0,
        })
    }

    /// Discards the explored events. It must be called after the schedule changes.
    pub fn invalidate(&mut self) {
        self.start = NONE;
    }

    /// Whether `end` is `start`, or waits for it directly or indirectly.
    #[inline]
    pub fn is_reachable(&mut self, schedule: &Schedule, start: u32, end: u32) -> bool {
        let train = |node| schedule.traffic.get_node(node).train;
        schedule.get_key(start) <= schedule.get_key(end)
            && (train(start) == train(end) || self.search_until(schedule, start, end))
    }

    /// Explores the events that wait for `start` up to the key of `end`, and returns whether `end`
    /// is among them. It resumes the previous search if `start` is the same.
    fn search_until(&mut self, schedule: &Schedule, start: u32, end: u32) -> bool {
        if std::mem::replace(&mut self.start, start) != start {
            self.version += 1;
            self.frontier.clear();
            self.frontier
                .push(Reverse((schedule.get_key(start), start)));
        }
        while self.reached_version[end as usize] != self.version
            && let Some(&Reverse((key, node))) = self.frontier.peek()
            && key < schedule.get_key(end)
        {
            self.frontier.pop();
            self.steps += 6;
            let mut reach = |other: u32| {
                if std::mem::replace(&mut self.reached_version[other as usize], self.version)
                    != self.version
                {
                    self.frontier
                        .push(Reverse((schedule.get_key(other), other)));
                }
            };
            schedule.for_each_dependent(node, |other, _| reach(other));
            if schedule.get_event(node).next != NONE {
                reach(schedule.get_event(node).next);
            }
        }
        self.reached_version[end as usize] == self.version
    }
}
