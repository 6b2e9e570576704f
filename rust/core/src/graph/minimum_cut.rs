//! Minimum cuts, by Dinic's algorithm.

use super::adjacency::{Adjacency, Arcs, NONE};
use super::breadth_first::BreadthFirstSearch;
use crate::Result;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_collect};

/// Returns a mask of the smallest node set that minimises the sum of its `costs` plus the
/// `capacity` of its outgoing arcs. Capacities must not be negative. `costs` and the result are
/// indexed by node, and `capacity` by arc.
///
/// Nodes of negative cost supply flow to those of positive cost. At maximum flow, the result is the
/// set that the remaining supplies reach in the residual graph. Takes O(nodes² × arcs) time.
pub fn find_minimum_cut(arcs: Arcs, capacity: &[i64], mut costs: Vec<i64>) -> Result<Vec<bool>> {
    arcs.check_len("capacity", capacity.len())?;
    // Residual arc 2i is arc i, and 2i + 1 is its reverse.
    let endpoints = [arcs.source(), arcs.target()];
    let residual_arcs = || 0..2 * arcs.len();
    let source = try_collect(residual_arcs().map(|arc| endpoints[arc & 1][arc / 2]))?;
    let target = try_collect(residual_arcs().map(|arc| source[arc ^ 1]))?;
    let mut residual =
        try_collect(residual_arcs().map(|arc| if arc & 1 == 0 { capacity[arc / 2] } else { 0 }))?;
    let graph = Adjacency::new(Arcs::new(arcs.node_count(), &source, &target)?)?;
    let mut supplies: Vec<u32> = (0..arcs.node_count() as u32).collect();
    let (mut level, mut next_slot) = (
        allocate_filled(arcs.node_count(), 0)?,
        allocate_filled(arcs.node_count(), 0)?,
    );
    let (mut search, mut poller) = (
        BreadthFirstSearch::new(arcs.node_count())?,
        InterruptPoller::default(),
    );
    loop {
        supplies.retain(|&node| costs[node as usize] < 0);
        supplies.iter().for_each(|&node| level[node as usize] = 0);
        search.search(supplies.iter().copied(), |node, search| {
            next_slot[node as usize] = graph.slots(node).start;
            for (target, arc) in graph.outgoing_arcs(node) {
                if residual[arc as usize] > 0 && search.mark_visited(target) {
                    level[target as usize] = level[node as usize] + 1;
                }
            }
            Ok(true)
        })?;
        if search.nodes().iter().all(|&node| costs[node as usize] <= 0) {
            return try_collect(search.visited().iter().copied());
        }
        for &supply in &supplies {
            let mut path: Vec<usize> = Vec::new();
            while costs[supply as usize] < 0 {
                poller.step(4)?;
                let node = path.last().map_or(supply, |&arc| target[arc]) as usize;
                if costs[node] > 0 {
                    let demand = costs[node].min(-costs[supply as usize]);
                    let flow = path
                        .iter()
                        .fold(demand, |flow, &arc| flow.min(residual[arc]));
                    costs[node] -= flow;
                    costs[supply as usize] += flow;
                    for arc in path.drain(..) {
                        residual[arc] -= flow;
                        residual[arc ^ 1] += flow;
                    }
                } else if next_slot[node] < graph.slots(node as u32).end {
                    let arc = graph.arcs()[next_slot[node]] as usize;
                    match residual[arc] > 0 && level[target[arc] as usize] == level[node] + 1 {
                        true => path.push(arc),
                        false => next_slot[node] += 1,
                    }
                } else if path.pop().is_some() {
                    level[node] = NONE;
                } else {
                    break;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::make_seeded_config;

    proptest! {
        #![proptest_config(make_seeded_config(300))]

        #[test]
        fn find_minimum_cut_returns_smallest_optimal_set(
            costs in vec(-6..6i64, 7),
            arcs in vec((0..7u32, 0..7u32, 0..5i64), 0..18),
        ) {
            let cost = |set: &u32| {
                let contains = |node: u32| set >> node & 1 == 1;
                let members = (0..7).filter(|&node| contains(node));
                let node_cost: i64 = members.map(|node| costs[node as usize]).sum();
                let cut_arcs = arcs.iter().filter(|arc| contains(arc.0) && !contains(arc.1));
                let cut_capacity: i64 = cut_arcs.map(|arc| arc.2).sum();
                (node_cost + cut_capacity, set.count_ones())
            };
            let best_set = (0..1 << 7).min_by_key(cost).unwrap();
            let (source, target, capacity): (Vec<_>, Vec<_>, Vec<_>) =
                arcs.iter().copied().collect();
            let endpoints = Arcs::new(7, &source, &target)?;
            let expected: Vec<_> = (0..7).map(|node| best_set >> node & 1 == 1).collect();
            prop_assert_eq!(find_minimum_cut(endpoints, &capacity, costs.clone())?, expected);
        }
    }
}
