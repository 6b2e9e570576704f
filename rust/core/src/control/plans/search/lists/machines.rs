//! Detection of machines: resources that one user occupies at a time.
//!
//! Two operations are mutually exclusive if a decision has exactly the two arcs from the exit of
//! each to the entry of the other. Operations that are all mutually exclusive form a machine, which
//! allows a stronger bound and a faster local search than arbitrary choices do.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rustc_hash::{FxHashMap, FxHashSet};

use super::problem::Problem;
use crate::Result;
use crate::control::plans::model::Model;
use crate::graph::{Arcs, Components, NONE};
use crate::runtime::memory::allocate_filled;

#[derive(Debug, Clone, Copy)]
pub struct Operation {
    pub entry: u32,
    pub exit: u32,
    /// The minimum time from entry to exit.
    pub duration: i64,
    /// The minimum time from its entry to the entry of the next operation.
    pub load: i64,
}

/// Two operations of a machine, and the decision that orders them. Selection 0 puts `a` before `b`.
#[derive(Debug, Clone, Copy)]
pub struct OperationPair {
    pub decision: u32,
    pub a: u32,
    pub b: u32,
}

#[derive(Debug, Default)]
pub struct Machine {
    pub operations: Vec<Operation>,
    pub pairs: Vec<OperationPair>,
    gaps: Vec<i64>,
}

impl Machine {
    /// Returns the minimum time from the exit of operation `first` to the entry of `second`.
    #[inline]
    pub fn get_gap(&self, first: u32, second: u32) -> i64 {
        self.gaps[first as usize * self.operations.len() + second as usize]
    }

    /// Returns the optimal preemptive makespan by Jackson's rule, which is a lower bound.
    fn compute_bound(&self, heads: &[i64], tails: &[i64]) -> i64 {
        let job = |operation: &Operation| {
            let entry = operation.entry as usize;
            (heads[entry], tails[entry] - operation.load, operation.load)
        };
        let mut unreleased: Vec<(i64, i64, i64)> = self.operations.iter().map(job).collect();
        unreleased.sort_unstable_by_key(|job| Reverse(job.0));
        let mut released = BinaryHeap::with_capacity(unreleased.len());
        let (mut time, mut bound) = (0, 0);
        loop {
            while let Some((_, tail, load)) = unreleased.pop_if(|job| job.0 <= time) {
                released.push((tail, load));
            }
            let next = unreleased.last().map(|job| job.0);
            match (released.pop(), next) {
                (None, None) => return bound,
                (None, Some(next)) => time = next,
                (Some((tail, load)), Some(next)) if next < time + load => {
                    released.push((tail, time + load - next));
                    time = next;
                }
                (Some((tail, load)), _) => {
                    time += load;
                    bound = bound.max(time + tail);
                }
            }
        }
    }

    /// Computes gaps and loads. Returns false unless each pair of operations has exactly one
    /// decision, which separates them.
    fn compute_gaps(&mut self, problem: &Problem) -> Result<bool> {
        let count = self.operations.len();
        if self.pairs.len() != count * (count - 1) / 2 {
            return Ok(false);
        }
        self.gaps = allocate_filled(count * count, -1)?;
        for &OperationPair { decision, a, b } in &self.pairs {
            for (selection, first, second) in [(0, a, b), (1, b, a)] {
                let weight = problem.get_arcs(decision as usize, selection)[0].weight;
                let gap = &mut self.gaps[first as usize * count + second as usize];
                let operation = &mut self.operations[first as usize];
                // Without a positive load, the pairwise orders could form a cycle.
                if *gap >= 0
                    || weight < 0
                    || operation.duration < 0
                    || operation.duration + weight == 0
                {
                    return Ok(false);
                }
                (*gap, operation.load) = (weight, operation.load.min(operation.duration + weight));
            }
        }
        Ok(true)
    }
}

/// The machines of a problem. No node is the entry of two operations, or the exit of two.
#[derive(Debug, Default)]
pub struct Machines {
    pub all: Vec<Machine>,
    /// The cycle of each machine, in increasing order.
    cycles: Vec<usize>,
}

impl Machines {
    /// Finds the groups of operations in `problem` of which each pair is ordered by exactly one
    /// decision.
    pub fn detect(problem: &Problem) -> Result<Self> {
        let node_count = problem.run.node_count();
        // An operation is identified by its entry. The first decision that refers to it determines
        // its exit.
        let (mut exit, mut entry) = (
            allocate_filled(node_count, NONE)?,
            allocate_filled(node_count, NONE)?,
        );
        let (mut decisions, mut firsts, mut seconds) = (Vec::new(), Vec::new(), Vec::new());
        for decision in
            (0..problem.fixed.len()).filter(|&decision| problem.get_options(decision).len() == 2)
        {
            let ([a_before_b], [b_before_a]) =
                (problem.get_arcs(decision, 0), problem.get_arcs(decision, 1))
            else {
                continue;
            };
            let operations = [
                (b_before_a.target, a_before_b.source),
                (a_before_b.target, b_before_a.source),
            ];
            let is_consistent = |&(entry_node, exit_node): &(u32, u32)| {
                [(NONE, NONE), (exit_node, entry_node)]
                    .contains(&(exit[entry_node as usize], entry[exit_node as usize]))
            };
            if a_before_b.target != b_before_a.target
                && a_before_b.source != b_before_a.source
                && operations.iter().all(is_consistent)
            {
                for (entry_node, exit_node) in operations {
                    (exit[entry_node as usize], entry[exit_node as usize]) =
                        (exit_node, entry_node);
                }
                decisions.push(decision as u32);
                firsts.push(b_before_a.target);
                seconds.push(a_before_b.target);
            }
        }
        let mut duration = allocate_filled(node_count, -1)?;
        for arc in problem
            .common_arcs()
            .iter()
            .filter(|arc| exit[arc.source as usize] == arc.target)
        {
            duration[arc.source as usize] = arc.weight.max(duration[arc.source as usize]);
        }
        let groups = Components::find_weak(Arcs::new(node_count, &firsts, &seconds)?)?;
        let mut machines: FxHashMap<u32, Machine> = FxHashMap::default();
        let mut positions = allocate_filled(node_count, NONE)?;
        for node in (0..node_count).filter(|&node| exit[node] != NONE) {
            let machine = machines.entry(groups.labels()[node]).or_default();
            positions[node] = machine.operations.len() as u32;
            machine.operations.push(Operation {
                entry: node as u32,
                exit: exit[node],
                duration: if exit[node] as usize == node {
                    0
                } else {
                    duration[node]
                },
                load: i64::MAX,
            });
        }
        for ((&decision, &a), &b) in decisions.iter().zip(&firsts).zip(&seconds) {
            let machine = machines.entry(groups.labels()[a as usize]).or_default();
            machine.pairs.push(OperationPair {
                decision,
                a: positions[a as usize],
                b: positions[b as usize],
            });
        }
        let mut all = Vec::new();
        for mut machine in machines.into_values() {
            if machine.compute_gaps(problem)? {
                all.push(machine);
            }
        }
        all.sort_by_key(|machine| machine.operations[0].entry);
        let cycle = |machine: &Machine| {
            machine.operations[0].entry as usize / problem.run.model.event_count
        };
        let cycles = all.iter().map(cycle).collect();
        Ok(Self { all, cycles })
    }

    /// Whether the machines cover all decisions, and a user can wait between any two machines.
    pub fn is_job_shop(&self, problem: &Problem) -> bool {
        let operations = || self.all.iter().flat_map(|machine| &machine.operations);
        let exits: FxHashSet<u32> = operations().map(|operation| operation.exit).collect();
        let pairs: usize = self.all.iter().map(|machine| machine.pairs.len()).sum();
        pairs == problem.fixed.len()
            && operations().all(|operation| {
                operation.entry == operation.exit || !exits.contains(&operation.entry)
            })
    }

    /// Returns a lower bound on the makespan from the machines of `cycle`, and adds its work to
    /// `steps`.
    pub fn compute_bound(
        &self,
        cycle: usize,
        heads: &[i64],
        tails: &[i64],
        steps: &mut usize,
    ) -> i64 {
        let [start, end] = [cycle, cycle + 1].map(|bound_cycle| {
            self.cycles
                .partition_point(|&machine_cycle| machine_cycle < bound_cycle)
        });
        // For two operations, branching on their order gives the same bound.
        let large = self.all[start..end]
            .iter()
            .filter(|machine| machine.operations.len() > 2);
        let large = large.inspect(|machine| *steps += 12 * machine.operations.len());
        large
            .map(|machine| machine.compute_bound(heads, tails))
            .max()
            .unwrap_or(0)
    }

    /// For a run of one cycle, returns the maximum total load among the machines that the common
    /// arcs clear before the next cycle.
    pub fn compute_cycle_bound(&self, model: &Model) -> i64 {
        let common = model.arcs[model.common_arcs()]
            .iter()
            .filter(|arc| arc.tokens == 1);
        let next: FxHashMap<_, _> = common
            .map(|arc| ((arc.source, arc.target), arc.weight))
            .collect();
        let total_load = |machine: &Machine| {
            // A choice that also has arcs with tokens still counts as a pair within one cycle.
            let loads = machine.operations.iter().map(|operation| {
                let mut others = machine
                    .operations
                    .iter()
                    .filter(|other| other.entry != operation.entry);
                others.try_fold(operation.load, |load, other| {
                    Some(load.min(operation.duration + next.get(&(operation.exit, other.entry))?))
                })
            });
            loads.sum::<Option<i64>>()
        };
        self.all.iter().filter_map(total_load).max().unwrap_or(0)
    }
}
