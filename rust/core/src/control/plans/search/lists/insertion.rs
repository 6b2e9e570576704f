//! Lists from priorities: each user in turn takes its earliest schedule around the users of higher
//! priority.
//!
//! A user can always wait until the others have finished, so this cannot deadlock where users block
//! each other. One change of priority reorders a user on all resources at once, which the tabu
//! search can only do one resource at a time.

use super::arc_lists::ArcsByNode;
use super::problem::Problem;
use crate::Result;
use crate::control::plans::run::Score;
use crate::control::plans::time::MAX_TIME;
use crate::control::plans::weighted_graph::Arc;
use crate::graph::{Components, NONE};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_collect, try_reserve};

/// The maximum number of steps for scheduling one user.
const MAX_STEPS_PER_USER: usize = 1 << 24;

/// Decisions, each with the other user that it involves.
type WatchList = Vec<(u32, u32)>;

/// The best order so far, with its times and scores.
#[derive(Default)]
pub(super) struct BestOrder {
    pub(super) score: Score,
    pub(super) order: Vec<u32>,
    pub(super) times: Vec<i64>,
    pub(super) scores: Vec<Score>,
}

pub struct PriorityInsertion<'a> {
    pub(super) problem: &'a Problem<'a>,
    users: &'a Components,
    heads: Vec<i64>,
    outgoing: ArcsByNode,
    incoming: ArcsByNode,
    /// For each node, the open decisions that a later time may violate.
    watched: Vec<WatchList>,
    /// The users by priority. `ranks` is its inverse.
    pub(super) order: Vec<u32>,
    pub(super) ranks: Vec<u32>,
    pub(super) times: Vec<i64>,
    /// The cumulative score of the users up to each rank. Its sum is over their completion times.
    pub(super) scores: Vec<Score>,
    pub(super) best_order: BestOrder,
    /// Whether each node's decisions must be checked again.
    changed: Vec<bool>,
    stack: Vec<(u32, i64)>,
    pub(super) steps: usize,
    /// The value of `steps` at which scheduling the current user fails.
    step_limit: usize,
}

impl<'a> PriorityInsertion<'a> {
    /// Schedules the users in the order of their `heads`. Returns `None` if that fails, or if a
    /// decision does not involve exactly two users.
    pub fn new(
        problem: &'a Problem<'a>,
        users: &'a Components,
        heads: &[i64],
    ) -> Result<Option<Self>> {
        let (graph, node_count) = (
            problem.build_graph(&problem.fixed)?,
            problem.run.node_count(),
        );
        let Some(mut watched) = build_watch_lists(problem, users.labels())? else {
            return Ok(None);
        };
        let mut order = try_collect(0..users.count() as u32)?;
        order.sort_by_cached_key(|&user| {
            let nodes = users
                .members(user as usize)
                .iter()
                .map(|&node| node as usize);
            nodes
                .map(|node| (node / problem.run.model.event_count, heads[node]))
                .min()
        });
        let mut ranks = allocate_filled(order.len(), 0)?;
        (0..)
            .zip(&order)
            .for_each(|(rank, &user)| ranks[user as usize] = rank);
        // A user that waits for many others passes them in one sweep if it checks them in priority
        // order.
        for decisions in &mut watched {
            decisions.sort_unstable_by_key(|&(decision, other)| (ranks[other as usize], decision));
        }
        let mut insertion = Self {
            problem,
            users,
            heads: heads.to_vec(),
            outgoing: ArcsByNode::new(graph.as_arcs(node_count)?, &graph.weight)?,
            incoming: ArcsByNode::new(graph.as_arcs(node_count)?.reversed(), &graph.weight)?,
            watched,
            ranks,
            times: allocate_filled(node_count, 0)?,
            scores: allocate_filled(order.len(), Score::default())?,
            best_order: BestOrder::default(),
            order,
            changed: allocate_filled(node_count, false)?,
            stack: Vec::new(),
            steps: 0,
            step_limit: 0,
        };
        let Some(score) = insertion.schedule_from(0, MAX_TIME)? else {
            return Ok(None);
        };
        insertion.save_best(score);
        Ok(Some(insertion))
    }

    /// Copies the current order, times and scores to `best_order`, with the total `score`.
    pub(super) fn save_best(&mut self, score: Score) {
        self.best_order.score = score;
        self.best_order.order.clone_from(&self.order);
        self.best_order.times.clone_from(&self.times);
        self.best_order.scores.clone_from(&self.scores);
    }

    /// Recomputes `ranks` as the inverse of `order`.
    pub(super) fn update_ranks(&mut self) {
        for (rank, &user) in (0..).zip(&self.order) {
            self.ranks[user as usize] = rank;
        }
    }

    /// Returns the rank of the user of `node`, where 0 is the highest priority.
    fn get_rank(&self, node: u32) -> u32 {
        self.ranks[self.users.labels()[node as usize] as usize]
    }

    /// Returns the earliest time that `arc` allows for its target. In a strict model, a user stays
    /// one tick ahead of those that it overtakes, so that no circuit of weight 0 can form.
    #[inline]
    fn get_required_time(&self, arc: &Arc) -> i64 {
        let is_zero_arc = arc.weight == 0 && self.problem.run.model.strict;
        let needs_margin = is_zero_arc && self.get_rank(arc.source) > self.get_rank(arc.target);
        self.times[arc.source as usize] + arc.weight + i64::from(needs_margin)
    }

    /// Delays `node` of the user at `rank` to `time`. Returns false if that would move a user of
    /// higher priority. A user is usually a chain, so a stack suffices.
    fn delay_node(&mut self, node: u32, time: i64, rank: u32) -> bool {
        self.stack.clear();
        self.stack.push((node, time));
        while let Some((node, time)) = self.stack.pop() {
            self.steps += 2;
            if time <= self.times[node as usize] || self.get_rank(node) > rank {
                continue;
            }
            if self.get_rank(node) < rank || self.steps > self.step_limit {
                return false;
            }
            (self.times[node as usize], self.changed[node as usize]) = (time, true);
            let next = self.outgoing.get_arcs(node).iter();
            self.stack
                .extend(next.map(|&(to, weight)| (to, time + weight)));
        }
        true
    }

    /// Returns the delay and the selection of the option that delays the user at `rank` least and
    /// moves no other user.
    #[inline]
    pub(super) fn find_cheapest_option(&self, decision: usize, rank: u32) -> (i64, u32) {
        let mut cheapest = (i64::MAX, NONE);
        for (selection, arcs) in self.problem.iter_allowed(decision) {
            let mut max_delay = 0;
            for arc in arcs {
                let delay = self.get_required_time(arc) - self.times[arc.target as usize];
                if delay > 0 {
                    let is_current_user = self.get_rank(arc.target) == rank;
                    max_delay = if is_current_user {
                        max_delay.max(delay)
                    } else {
                        i64::MAX
                    };
                }
            }
            if max_delay == 0 {
                return (0, selection);
            }
            cheapest = cheapest.min((max_delay, selection));
        }
        cheapest
    }

    /// Computes the earliest schedule of the user at `rank`, and returns its completion time, or
    /// `None` on failure.
    pub(super) fn schedule_user(&mut self, rank: u32, limit: i64) -> Option<i64> {
        let (problem, nodes) = (
            self.problem,
            self.users.members(self.order[rank as usize] as usize),
        );
        self.step_limit = self.steps + MAX_STEPS_PER_USER;
        for &node in nodes {
            (self.times[node as usize], self.changed[node as usize]) =
                (self.heads[node as usize], true);
        }
        for &node in nodes {
            let scheduled = (self.incoming.get_arcs(node).iter())
                .filter(|(from, _)| self.get_rank(*from) < rank);
            let waits = scheduled.map(|&(from, weight)| self.times[from as usize] + weight);
            let time = waits.fold(0, i64::max);
            self.delay_node(node, time, rank).then_some(())?;
        }
        while let Some(&node) = nodes.iter().find(|&&node| self.changed[node as usize]) {
            self.changed[node as usize] = false;
            (self.times[node as usize] <= limit && self.steps <= self.step_limit).then_some(())?;
            self.steps += nodes.len() / 4 + self.watched[node as usize].len();
            for index in 0..self.watched[node as usize].len() {
                let (decision, other) = self.watched[node as usize][index];
                if self.ranks[other as usize] > rank {
                    continue;
                }
                self.steps += 2;
                match self.find_cheapest_option(decision as usize, rank) {
                    (0, _) => {}
                    (i64::MAX, _) => return None,
                    (_, selection) => {
                        for arc in problem.get_arcs(decision as usize, selection) {
                            self.delay_node(arc.target, self.get_required_time(arc), rank)
                                .then_some(())?;
                        }
                    }
                }
            }
        }
        nodes.iter().map(|&node| self.times[node as usize]).max()
    }

    /// Reschedules the users from rank `first` on. Returns `None` if one fails or completes after
    /// `limit`.
    pub(super) fn schedule_from(&mut self, first: usize, limit: i64) -> Result<Option<Score>> {
        let mut poller = InterruptPoller::default();
        self.update_ranks();
        let mut score = first
            .checked_sub(1)
            .map_or(Score::default(), |last| self.scores[last]);
        for rank in first..self.order.len() {
            let before = self.steps;
            let Some(end) = self.schedule_user(rank as u32, limit) else {
                return Ok(None);
            };
            score = Score {
                makespan: score.makespan.max(end),
                sum: score.sum + i128::from(end),
            };
            self.scores[rank] = score;
            poller.step(self.steps - before)?;
        }
        Ok(Some(score))
    }
}

/// Returns, for each node, the open decisions with an arc from it, or `None` unless all arcs of
/// each decision join the same two users.
fn build_watch_lists(problem: &Problem, user: &[u32]) -> Result<Option<Vec<WatchList>>> {
    let mut watched = allocate_filled(user.len(), Vec::new())?;
    for decision in (0..problem.fixed.len()).filter(|&decision| problem.fixed[decision] == NONE) {
        let arcs = || problem.iter_allowed(decision).flat_map(|(_, arcs)| arcs);
        let ends = |arc: &Arc| (user[arc.source as usize], user[arc.target as usize]);
        let Some(first) = arcs().next() else {
            continue;
        };
        let (a, b) = ends(first);
        if a == b || arcs().any(|arc| ends(arc) != (a, b) && ends(arc) != (b, a)) {
            return Ok(None);
        }
        // A user that no arc leaves must still check the decision once.
        let extra_watch = arcs()
            .all(|arc| ends(arc).0 == a)
            .then_some((first.target, a));
        for (node, other) in arcs()
            .map(|arc| (arc.source, ends(arc).1))
            .chain(extra_watch)
        {
            let list = &mut watched[node as usize];
            if list.last() != Some(&(decision as u32, other)) {
                try_reserve(list, 1)?;
                list.push((decision as u32, other));
            }
        }
    }
    Ok(Some(watched))
}
