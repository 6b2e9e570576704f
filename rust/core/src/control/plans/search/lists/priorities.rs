//! Search over the priorities of [`PriorityInsertion`].

use super::incumbent::Incumbent;
use super::insertion::PriorityInsertion;
use crate::Result;
use crate::control::plans::run::Score;
use crate::control::plans::search::budget::Budget;
use crate::control::plans::search::random::RandomStream;
use crate::control::plans::time::MAX_TIME;
use crate::graph::NONE;
use crate::runtime::memory::{allocate_filled, try_collect};

/// The number of users that compete for each rank in [`PriorityInsertion::group_users`].
const GROUPING_WINDOW: usize = 64;

impl PriorityInsertion<'_> {
    /// Tries the greedy order in which, of the next few users, the one that completes first goes
    /// first. This groups users of the same direction, which single moves are slow to do.
    pub fn group_users(&mut self, best: &mut Incumbent, budget: &mut Budget) -> Result<()> {
        budget.remaining_steps = usize::MAX;
        for rank in 0..self.order.len() {
            let mut earliest = None;
            for other in rank..self.order.len().min(rank + GROUPING_WINDOW) {
                self.swap_ranks(rank, other);
                let end =
                    self.schedule_user(rank as u32, earliest.map_or(MAX_TIME, |(end, _)| end - 1));
                earliest = end
                    .map(|end| (end, other))
                    .into_iter()
                    .chain(earliest)
                    .min();
                self.swap_ranks(rank, other);
            }
            let has_budget = budget.spend_steps(std::mem::take(&mut self.steps))?;
            let Some((_, other)) = earliest.filter(|_| has_budget) else {
                return self.submit_best(best);
            };
            (rank + 1..=other)
                .rev()
                .for_each(|from| self.swap_ranks(from - 1, from));
            self.schedule_user(rank as u32, MAX_TIME);
        }
        if let Some(score) = self
            .schedule_from(0, self.best_order.score.makespan)?
            .filter(|&score| score < self.best_order.score)
        {
            self.save_best(score);
        }
        self.submit_best(best)
    }

    /// Exchanges the users at ranks `a` and `b`, without rescheduling them.
    fn swap_ranks(&mut self, a: usize, b: usize) {
        self.order.swap(a, b);
        self.ranks
            .swap(self.order[a] as usize, self.order[b] as usize);
    }

    /// Varies the priorities until the budget is exhausted or `bound` is reached, and updates
    /// `best`.
    ///
    /// This is late acceptance hill climbing: a move is accepted if it is no worse than the current
    /// order or than the order of some moves ago.
    pub fn search_priorities(
        &mut self,
        best: &mut Incumbent,
        bound: i64,
        random: &mut RandomStream,
        budget: &mut Budget,
    ) -> Result<()> {
        let (user_count, mut score) = (self.order.len(), self.best_order.score);
        let to_cost = |Score { makespan, sum }| i128::from(makespan) * user_count as i128 + sum;
        // A longer history explores further, and needs more moves to converge.
        let history_length = 1 + budget.remaining_steps / (8 * user_count * self.problem.size());
        let mut history = allocate_filled(history_length.min(1 << 12), score)?;
        let (mut times, mut scores) = (self.times.clone(), self.scores.clone());
        let mut slot = 0;
        while self.best_order.score.makespan > bound
            && budget.spend_steps(std::mem::take(&mut self.steps) + times.len() / 4 + user_count)?
        {
            let from = random.random_index(user_count);
            let max_distance = if random.random_index(2) == 0 {
                user_count
            } else {
                6
            };
            let to = (from + random.random_index(2 * max_distance)).wrapping_sub(max_distance);
            if to >= user_count || to == from {
                continue;
            }
            slot = (slot + 1) % history.len();
            let threshold = to_cost(score).max(to_cost(history[slot]));
            let user = self.order.remove(from);
            self.order.insert(to, user);
            let limit = score.makespan.max(history[slot].makespan);
            let limit = limit + limit / 50;
            let result = self.schedule_from(from.min(to), limit.min(MAX_TIME))?;
            if let Some(candidate) = result.filter(|&candidate| to_cost(candidate) <= threshold) {
                score = candidate;
                times.copy_from_slice(&self.times);
                scores.copy_from_slice(&self.scores);
                if score < self.best_order.score {
                    self.save_best(score);
                }
            } else {
                let user = self.order.remove(to);
                self.order.insert(from, user);
                self.times.copy_from_slice(&times);
                self.scores.copy_from_slice(&scores);
            }
            history[slot] = score;
        }
        self.submit_best(best)
    }

    /// Restores the best order, and updates `best` with its list if that can be better.
    fn submit_best(&mut self, best: &mut Incumbent) -> Result<()> {
        self.order.clone_from(&self.best_order.order);
        self.times.clone_from(&self.best_order.times);
        self.scores.clone_from(&self.best_order.scores);
        self.update_ranks();
        if self.best_order.score.makespan > best.makespan {
            return Ok(());
        }
        let selections = (self.problem.fixed.iter().enumerate()).map(|(decision, &fixed)| {
            if fixed == NONE {
                self.find_cheapest_option(decision, NONE).1
            } else {
                fixed
            }
        });
        best.update_if_better(self.problem, &try_collect(selections)?)
    }
}
