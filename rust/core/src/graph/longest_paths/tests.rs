use proptest::prelude::*;

use super::*;
use crate::graph::Arcs;
use crate::testing::make_seeded_config;

const NODE_COUNT: usize = 8;

fn build_graph<L>(nodes: usize, arcs: &[(u32, u32, L)]) -> Adjacency {
    let (source, target): (Vec<_>, Vec<_>) = arcs.iter().map(|arc| (arc.0, arc.1)).unzip();
    Adjacency::new(Arcs::new(nodes, &source, &target).unwrap()).unwrap()
}

/// Textbook Bellman–Ford. A date that still increases after `NODE_COUNT` rounds becomes ⊤.
fn run_bellman_ford(arcs: &[(u32, u32, i64)], mut dates: [i64; NODE_COUNT]) -> [i64; NODE_COUNT] {
    for round in 0..3 * NODE_COUNT {
        for &(source, target, weight) in arcs {
            let (from, to) = (dates[source as usize], &mut dates[target as usize]);
            if from != i64::BOTTOM && from.add_weight(weight).unwrap() > *to {
                let is_finite = round < NODE_COUNT && from != i64::TOP;
                *to = if is_finite { from + weight } else { i64::TOP };
            }
        }
    }
    dates
}

proptest! {
    #![proptest_config(make_seeded_config(3000))]
    #[test]
    fn dates_match_bellman_ford_after_each_resumption(
        arcs in prop::collection::vec(
            (0..NODE_COUNT as u32, 0..NODE_COUNT as u32, -12..6i64), 0..24),
        batches in prop::collection::vec(
            prop::collection::vec((0..NODE_COUNT as u32, -20..20i64), 1..3), 1..4),
    ) {
        let graph = build_graph(NODE_COUNT, &arcs);
        let mut strict = LongestPaths::new(&graph, |arc| arcs[arc].2).unwrap();
        let mut complete = strict.clone();
        let mut starts = [i64::BOTTOM; NODE_COUNT];
        for batch in batches {
            for (node, date) in batch {
                starts[node as usize] = starts[node as usize].max(date);
                strict.raise_date(node, date);
                complete.raise_date(node, date);
            }
            let expected = run_bellman_ford(&arcs, starts);
            let diverged = complete.propagate_complete().unwrap();
            prop_assert_eq!(complete.dates(), expected);
            if let Err(Error::PositiveCircuit { circuit }) = strict.propagate_dates() {
                prop_assert!(circuit.iter().map(|&arc| arcs[arc].2).sum::<i64>() > 0);
                for (index, &arc) in circuit.iter().enumerate() {
                    prop_assert_eq!(arcs[arc].1, arcs[circuit[(index + 1) % circuit.len()]].0);
                }
                let component = strict.components().labels()[arcs[circuit[0]].0 as usize];
                prop_assert_eq!(diverged.first(), Some(&component));
                strict.reset();
                prop_assert_eq!(strict.propagate_dates(), Ok(()));
                prop_assert_eq!(strict.dates(), [i64::BOTTOM; NODE_COUNT]);
                break;
            }
            prop_assert_eq!(strict.dates(), expected);
            for (node, &date) in expected.iter().enumerate() {
                let (mut root, mut length, mut steps) = (node as u32, 0, 0);
                while let Some(arc) = strict.get_parent_arc(root) {
                    prop_assert!(arcs[arc].1 == root && steps < NODE_COUNT);
                    (root, length, steps) = (arcs[arc].0, length + arcs[arc].2, steps + 1);
                }
                prop_assert_eq!(starts[root as usize] + length, date);
            }
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
struct Rounded(f64);

impl Length for Rounded {
    const BOTTOM: Self = Self(f64::NEG_INFINITY);
    const TOP: Self = Self(f64::INFINITY);

    fn add_weight(self, weight: Self) -> Option<Self> {
        Some(Self(self.0 + weight.0))
    }

    fn is_positive_circuit(circuit: impl Iterator<Item = Self>) -> bool {
        circuit.map(|weight| weight.0).sum::<f64>() > 1e-15
    }
}

fn compute_rounded_dates(nodes: usize, arcs: &[(u32, u32, f64)]) -> Result<Vec<f64>> {
    let graph = build_graph(nodes, arcs);
    let mut paths = LongestPaths::new(&graph, |arc| Rounded(arcs[arc].2))?;
    paths.raise_date(0, Rounded(0.0));
    paths.propagate_dates()?;
    Ok(paths.dates().iter().map(|date| date.0).collect())
}

#[test]
fn rounding_error_is_not_reported_as_positive_circuit() {
    let dates = compute_rounded_dates(3, &[(0, 1, 0.1), (1, 2, 0.2), (2, 0, -0.3)]);
    assert_eq!(dates, Ok(vec![0.0, 0.1, 0.1 + 0.2]));
    assert!(compute_rounded_dates(3, &[(0, 1, 0.1), (1, 2, 0.2), (2, 0, -0.29)]).is_err());
}

#[test]
fn stale_node_is_requeued_when_rounding_absorbs_increase() {
    // Node 3 is queued, then becomes stale when node 1 increases by less than its precision.
    let arcs = [
        (0, 1, 1.0),
        (0, 2, 1.0),
        (1, 3, 1e20),
        (2, 1, 1.0),
        (3, 4, 0.0),
        (4, 0, -1e30),
    ];
    assert_eq!(
        compute_rounded_dates(5, &arcs),
        Ok(vec![0.0, 2.0, 1.0, 1e20, 1e20])
    );
}

#[test]
fn propagate_dates_reports_overflow() {
    let graph = build_graph(2, &[(0, 1, ())]);
    for (date, weight) in [(i64::MAX - 5, 5), (i64::MAX - 5, 9), (i64::MIN + 5, -5)] {
        let mut paths = LongestPaths::new(&graph, |_| weight).unwrap();
        paths.raise_date(0, date);
        assert!(matches!(paths.propagate_dates(), Err(Error::Overflow(_))));
    }
}
