//! Tabu search on the machine sequences.
//!
//! A move takes an operation in a block of the critical path to the block's start or end, or the
//! first or last operation into the block. It is estimated by the longest path through the
//! operations that move.
//!
//! Each search starts between two good schedules, as in path relinking: a weighted mean of their
//! times preserves the order of each user's operations, and so defines valid sequences.

use super::incumbent::Incumbent;
use super::shop::Shop;
use crate::Result;
use crate::control::plans::search::budget::Budget;
use crate::control::plans::search::random::RandomStream;
use crate::graph::{Components, NONE};

/// A search ends after this many moves without an improvement.
const MAX_STALE_MOVES: u32 = 1200;
/// The number of schedules in the pool.
const POOL_SIZE: usize = 12;

struct EliteSchedule {
    makespan: i64,
    heads: Vec<i64>,
}

/// Good schedules that persist between rounds.
#[derive(Default)]
pub struct ElitePool {
    schedules: Vec<EliteSchedule>,
    /// The best heads of a search that the budget interrupted.
    unfinished: Option<Vec<i64>>,
    /// The minimum makespan that any search has started from or found.
    best_makespan: Option<i64>,
}

impl ElitePool {
    /// Adds a schedule, replacing a similar one, or else the worst if the pool is full.
    fn add_schedule(&mut self, makespan: i64, heads: &[i64]) {
        let distance = |other: &[i64]| -> i128 {
            (heads
                .iter()
                .zip(other)
                .map(|(a, b)| i128::from((a - b).abs())))
            .sum()
        };
        let max_distance = i128::from(makespan) * heads.len() as i128 / 200;
        let similar = self
            .schedules
            .iter()
            .position(|other| distance(&other.heads) <= max_distance);
        let worst = (0..self.schedules.len()).max_by_key(|&index| self.schedules[index].makespan);
        match similar.or(worst.filter(|_| self.schedules.len() == POOL_SIZE)) {
            None => self.schedules.push(EliteSchedule {
                makespan,
                heads: heads.to_vec(),
            }),
            Some(index) if makespan <= self.schedules[index].makespan => {
                self.schedules[index] = EliteSchedule {
                    makespan,
                    heads: heads.to_vec(),
                };
            }
            Some(_) => {}
        }
    }
}

/// Consecutive operations of a machine on the critical path, by their first and last positions.
#[derive(Clone, Copy)]
struct Block {
    machine: usize,
    first: usize,
    last: usize,
}

#[derive(Clone, Copy)]
struct Move {
    machine: usize,
    from: usize,
    to: usize,
}

pub struct TabuSearch<'a, 'b> {
    shop: Shop<'a>,
    random: &'b mut RandomStream,
    /// For each machine and each pair of operations, the iteration until which the first may not
    /// precede the second.
    tabu_until: Vec<Vec<u32>>,
    iteration: u32,
    blocks: Vec<Block>,
    /// For each position on the current machine, the head and tail without machine arcs.
    fixed: Vec<(i64, i64)>,
    starts: Vec<i64>,
    steps: usize,
}

impl<'a, 'b> TabuSearch<'a, 'b> {
    pub fn new(shop: Shop<'a>, random: &'b mut RandomStream) -> Self {
        let sizes = || {
            shop.machines
                .all
                .iter()
                .map(|machine| machine.operations.len())
        };
        let longest = sizes().max().unwrap_or(0);
        Self {
            tabu_until: sizes().map(|count| vec![0; count * count]).collect(),
            shop,
            random,
            iteration: 0,
            blocks: Vec::new(),
            fixed: vec![(0, 0); longest],
            starts: vec![0; longest],
            steps: 0,
        }
    }

    /// Searches from the shop's sequences, which are those of the best list, and from starting
    /// points derived from `pool`, until the budget is exhausted or `bound` is reached.
    pub fn run_searches(
        mut self,
        pool: &mut ElitePool,
        users: &Components,
        best: &mut Incumbent,
        bound: i64,
        budget: &mut Budget,
    ) -> Result<()> {
        let Some(initial_makespan) = self.shop.evaluate_sequences()? else {
            return Ok(());
        };
        let (sequences, heads) = (self.shop.sequences.clone(), self.shop.heads.clone());
        if pool
            .best_makespan
            .is_none_or(|best_makespan| initial_makespan < best_makespan)
        {
            (pool.best_makespan, pool.unfinished) = (Some(initial_makespan), Some(heads.clone()));
        }
        while budget.remaining_steps > 0 && best.makespan > bound {
            if let Some(times) = pool.unfinished.take() {
                self.shop.sort_sequences(|node| times[node].into());
            } else if pool.schedules.len() < POOL_SIZE {
                let shift = |_| {
                    i128::from(initial_makespan) * self.random.random_index(1024) as i128 / 2048
                };
                let shifts: Vec<i128> = (0..users.count()).map(shift).collect();
                let user = users.labels();
                (self.shop)
                    .sort_sequences(|node| i128::from(heads[node]) + shifts[user[node] as usize]);
            } else {
                self.random.shuffle(&mut pool.schedules);
                let (a, b, share) = (
                    &pool.schedules[0].heads,
                    &pool.schedules[1].heads,
                    6 + self.random.random_index(5) as i128,
                );
                (self.shop).sort_sequences(|node| {
                    share * i128::from(a[node]) + (16 - share) * i128::from(b[node])
                });
            }
            // If users can block each other, such sequences often deadlock.
            if self.shop.evaluate_sequences()?.is_none() {
                self.shop.sequences.clone_from(&sequences);
                self.shop.link_all();
            }
            let Some(best_makespan) = self.search_once(bound, budget)? else {
                break;
            };
            pool.best_makespan = pool.best_makespan.min(Some(best_makespan));
            if best_makespan <= best.makespan {
                best.update_if_better(self.shop.problem, &self.shop.to_list())?;
            }
            if budget.spend_steps(16 * self.shop.size())? {
                pool.add_schedule(best_makespan, &self.shop.heads);
            } else {
                pool.unfinished = Some(self.shop.heads.clone());
            }
        }
        Ok(())
    }

    /// Runs one tabu search. Leaves the best sequences in the shop, and returns their makespan.
    fn search_once(&mut self, bound: i64, budget: &mut Budget) -> Result<Option<i64>> {
        let Some(mut makespan) = self.shop.evaluate_sequences()? else {
            return Ok(None);
        };
        let (mut best_makespan, mut best_sequences, mut stale_moves) =
            (makespan, self.shop.sequences.clone(), 0);
        while best_makespan > bound
            && budget.spend_steps(self.shop.size() + std::mem::take(&mut self.steps))?
        {
            self.iteration = self.iteration.wrapping_add(1);
            self.find_blocks(makespan);
            let Some(Move { machine, from, to }) = self.select_move(makespan, best_makespan) else {
                break;
            };
            if let Some(after) = self.shop.try_shift(machine, from, to) {
                makespan = after;
                self.mark_tabu(machine, to, from);
            } else {
                self.mark_tabu(machine, from, to);
            }
            stale_moves += 1;
            if makespan <= best_makespan {
                stale_moves = if makespan < best_makespan {
                    0
                } else {
                    stale_moves
                };
                best_makespan = makespan;
                best_sequences.clone_from(&self.shop.sequences);
            }
            if stale_moves > MAX_STALE_MOVES {
                break;
            }
        }
        self.shop.sequences = best_sequences;
        self.shop.link_all();
        self.shop.evaluate_sequences()
    }

    /// Collects the blocks of a random critical path, following it backward.
    fn find_blocks(&mut self, makespan: i64) {
        let shop = &self.shop;
        self.blocks.clear();
        let (mut node, mut ends) = (0, 0);
        let is_last = |end: &&u32| shop.heads[**end as usize] == makespan;
        for &end in shop.ends.iter().filter(is_last) {
            ends += 1;
            if self.random.random_index(ends) == 0 {
                node = end;
            }
        }
        loop {
            let is_tight = |&(from, weight): &(u32, i64)| {
                from != NONE && shop.heads[from as usize] + weight == shop.heads[node as usize]
            };
            let sequenced = Some(shop.previous[node as usize]).filter(is_tight);
            let fixed = shop.incoming.get_arcs(node).iter().copied().find(is_tight);
            node = match (sequenced, fixed) {
                (Some((exit, _)), _) if fixed.is_none() || self.random.random_index(2) == 0 => {
                    let (machine, last) = shop.positions[node as usize];
                    let (machine, last) = (machine as usize, last as usize);
                    let first = last - 1;
                    match self.blocks.last_mut() {
                        Some(block) if (block.machine, block.first) == (machine, last) => {
                            block.first = first;
                        }
                        _ => self.blocks.push(Block {
                            machine,
                            first,
                            last,
                        }),
                    }
                    exit
                }
                (_, Some((from, _))) => from,
                _ => return,
            };
        }
    }

    /// Yields the pairs (first, second) that a move creates, as indices into `tabu_until`.
    fn iter_reversed_pairs(
        &self,
        machine: usize,
        from: usize,
        to: usize,
    ) -> impl Iterator<Item = usize> {
        let sequence = &self.shop.sequences[machine];
        let (count, moved) = (sequence.len(), sequence[from] as usize);
        let passed = &sequence[if from < to {
            from + 1..to + 1
        } else {
            to..from
        }];
        passed.iter().map(move |&other| match from < to {
            true => other as usize * count + moved,
            false => moved * count + other as usize,
        })
    }

    /// Makes the pair orders that a move on `machine` from position `from` to `to` would create
    /// tabu for a random 3 to 9 iterations.
    fn mark_tabu(&mut self, machine: usize, from: usize, to: usize) {
        let until = self
            .iteration
            .wrapping_add(3 + self.random.random_index(7) as u32);
        let mut tabu_until = std::mem::take(&mut self.tabu_until[machine]);
        self.iter_reversed_pairs(machine, from, to)
            .for_each(|pair| tabu_until[pair] = until);
        self.tabu_until[machine] = tabu_until;
    }

    /// Returns the best move that is not tabu or is estimated below `best_makespan`, or else a
    /// random move.
    fn select_move(&mut self, makespan: i64, best_makespan: i64) -> Option<Move> {
        let (mut best, mut ties, mut fallback, mut candidate_count) = (None, 0, None, 0);
        for block in 0..self.blocks.len() {
            let Block {
                machine,
                first,
                last,
            } = self.blocks[block];
            for position in first..=last {
                let operation = self.shop.sequences[machine][position];
                let operation = self.shop.machines.all[machine].operations[operation as usize];
                self.fixed[position] = (
                    self.shop.compute_fixed_head(operation.entry),
                    self.shop.compute_fixed_tail(operation.exit),
                );
            }
            let to_end = (first..last).map(|from| (from, last));
            let to_start = (first + 1..=last).map(|from| (from, first));
            let inwards = (first + 2..last).map(|to| (first, to));
            let inwards = inwards.chain((first + 1..last - 1).map(|to| (last, to)));
            for (from, to) in to_end.chain(to_start).chain(inwards) {
                let candidate = Move { machine, from, to };
                let Some(estimate) = self.estimate_move(candidate) else {
                    continue;
                };
                // Such a move only permutes the block, and leaves the path length unchanged.
                if estimate == makespan && from.abs_diff(to) > 1 {
                    continue;
                }
                candidate_count += 1;
                if self.random.random_index(candidate_count) == 0 {
                    fallback = Some(candidate);
                }
                let is_tabu = |pair: usize| self.tabu_until[machine][pair] > self.iteration;
                if best.is_some_and(|(value, _)| estimate > value)
                    || (estimate >= best_makespan
                        && self.iter_reversed_pairs(machine, from, to).any(is_tabu))
                {
                    continue;
                }
                ties = if best.is_some_and(|(value, _)| estimate == value) {
                    ties + 1
                } else {
                    1
                };
                if self.random.random_index(ties) == 0 {
                    best = Some((estimate, candidate));
                }
            }
        }
        best.map(|(_, candidate)| candidate).or(fallback)
    }

    /// Returns the longest path through the operations that a move shifts, or `None` if it may
    /// close a circuit.
    fn estimate_move(&mut self, Move { machine, from, to }: Move) -> Option<i64> {
        let shop = &self.shop;
        let (sequence, machine) = (&shop.sequences[machine], &shop.machines.all[machine]);
        let operation = |position: usize| &machine.operations[sequence[position] as usize];
        let gap = |first: usize, second: usize| machine.get_gap(sequence[first], sequence[second]);
        // A path from the moved operation to one that it passes would be at least this long.
        let is_safe = match from < to {
            true => self.fixed[from].1 <= shop.tails[operation(to).entry as usize],
            false => self.fixed[from].0 <= shop.heads[operation(to).exit as usize],
        };
        if !is_safe && from.abs_diff(to) > 1 {
            return None;
        }
        let (low, high) = (from.min(to), from.max(to));
        let old_position_of = |position: usize| match (position == to, from < to) {
            (true, _) => from,
            (false, true) => position + 1,
            (false, false) => position - 1,
        };
        let mut before = low
            .checked_sub(1)
            .map(|adjacent| (adjacent, shop.heads[operation(adjacent).exit as usize]));
        for position in low..=high {
            let old_position = old_position_of(position);
            let start = before
                .map_or(0, |(other, exit)| exit + gap(other, old_position))
                .max(self.fixed[old_position].0);
            self.starts[position] = start;
            before = Some((old_position, start + operation(old_position).duration));
        }
        let after = Some(high + 1).filter(|&position| position < sequence.len());
        let mut after =
            after.map(|adjacent| (adjacent, shop.tails[operation(adjacent).entry as usize]));
        let mut longest = 0;
        for position in (low..=high).rev() {
            let old_position = old_position_of(position);
            let tail = after
                .map_or(0, |(other, tail)| tail + gap(old_position, other))
                .max(self.fixed[old_position].1);
            let tail = tail + operation(old_position).duration;
            longest = longest.max(self.starts[position] + tail);
            after = Some((old_position, tail));
        }
        self.steps += 2 * (high - low) + 4;
        Some(longest)
    }
}
