use num_bigint::BigInt;
use num_rational::BigRational;
use proptest::prelude::*;

use super::*;
use crate::graph::Arcs;
use crate::testing::make_seeded_config;
use crate::{Error, Result};

type ExactArc = (u32, u32, BigRational, u32);

fn to_rational(value: impl Into<BigInt>) -> BigRational {
    BigRational::from(value.into())
}

/// Returns the weight and tokens of every simple circuit, by enumerating all simple paths.
fn enumerate_circuits(arcs: &[ExactArc]) -> Vec<(BigRational, u64)> {
    let mut circuits = Vec::new();
    let mut paths: Vec<_> = (0..8)
        .map(|node| (node, node, 0u32, to_rational(0), 0))
        .collect();
    while let Some((first, last, visited, weight, tokens)) = paths.pop() {
        for (_, target, w, m) in arcs.iter().filter(|arc| arc.0 == last) {
            let (weight, tokens) = (&weight + w, tokens + u64::from(*m));
            if *target == first {
                circuits.push((weight, tokens));
            } else if *target > first && visited & 1 << target == 0 {
                paths.push((first, *target, visited | 1 << target, weight, tokens));
            }
        }
    }
    circuits
}

fn sum_circuit(arcs: &[ExactArc], circuit: &[usize]) -> (BigRational, u64) {
    for (index, &arc) in circuit.iter().enumerate() {
        assert_eq!(arcs[arc].1, arcs[circuit[(index + 1) % circuit.len()]].0);
    }
    let weight = circuit.iter().map(|&arc| &arcs[arc].2).sum();
    (
        weight,
        circuit.iter().map(|&arc| u64::from(arcs[arc].3)).sum(),
    )
}

fn solve_arcs(nodes: usize, arcs: &[ExactArc], weights: Weights) -> Result<Option<CycleRatio>> {
    let (source, target): (Vec<_>, Vec<_>) = arcs.iter().map(|arc| (arc.0, arc.1)).unzip();
    let tokens: Vec<_> = arcs.iter().map(|arc| arc.3).collect();
    compute_cycle_ratio(Arcs::new(nodes, &source, &target)?, weights, &tokens)
}

fn assert_valid_certificate(arcs: &[ExactArc], result: &CycleRatio) {
    let (weight, tokens) = sum_circuit(arcs, &result.critical.circuit);
    assert_eq!(weight / to_rational(tokens), result.critical.ratio);
    let potential =
        |node: u32| to_rational(result.scaled_potential.get(node as usize)) * &result.unit;
    for (source, target, w, m) in arcs {
        assert!(
            potential(*target) >= potential(*source) + w - &result.critical.ratio * to_rational(*m)
        );
    }
}

fn assert_matches_brute_force(arcs: &[ExactArc], weights: Weights) {
    let all_circuits = enumerate_circuits(arcs);
    let has_deadlock = all_circuits
        .iter()
        .any(|(w, m)| *m == 0 && *w > to_rational(0));
    let best = all_circuits
        .iter()
        .filter(|(_, m)| *m > 0)
        .map(|(w, m)| w / to_rational(*m))
        .max();
    match solve_arcs(8, arcs, weights) {
        Err(Error::Deadlock { circuit }) => {
            let (weight, tokens) = sum_circuit(arcs, &circuit);
            assert!(tokens == 0 && weight > to_rational(0));
        }
        solution => {
            let result = solution.unwrap();
            assert!(!has_deadlock);
            assert_eq!(
                result.as_ref().map(|result| result.critical.ratio.clone()),
                best
            );
            result.inspect(|result| assert_valid_certificate(arcs, result));
        }
    }
}

fn generate_graphs<W: Strategy>(
    nodes: u32,
    max_arcs: usize,
    weight: W,
    tokens: impl Strategy<Value = u32>,
) -> impl Strategy<Value = Vec<(u32, u32, W::Value, u32)>> {
    prop::collection::vec((0..nodes, 0..nodes, weight, tokens), 0..max_arcs)
}

fn to_exact_arcs(graph: &[(u32, u32, i64, u32)]) -> (Vec<ExactArc>, Vec<i64>) {
    graph
        .iter()
        .map(|&(source, target, w, m)| ((source, target, to_rational(w), m), w))
        .unzip()
}

proptest! {
    #![proptest_config(make_seeded_config(1000))]

    #[test]
    fn cycle_ratio_matches_brute_force_with_ties(
        graph in generate_graphs(7, 16, -3..3i64, 0..3u32),
    ) {
        let (arcs, weights) = to_exact_arcs(&graph);
        assert_matches_brute_force(&arcs, Weights::Integer(&weights));
    }

    #[test]
    fn cycle_ratio_matches_brute_force_at_integer_limits(
        graph in generate_graphs(
            6,
            12,
            prop_oneof![any::<i64>(), Just(i64::MIN), Just(i64::MAX), -2..2i64],
            prop_oneof![0..3u32, Just(u32::MAX)],
        ),
    ) {
        let (arcs, weights) = to_exact_arcs(&graph);
        assert_matches_brute_force(&arcs, Weights::Integer(&weights));
    }
}

proptest! {
    #![proptest_config(make_seeded_config(100))]

    #[test]
    fn cycle_ratio_is_exact_for_floats_of_any_magnitude(
        graph in prop_oneof![
            generate_graphs(5, 10, -9.0..9.0f64, 1..3u32).boxed(),
            generate_graphs(4, 7, any::<f64>(), 1..3u32).boxed(),
        ],
    ) {
        let exact = |&(source, target, weight, tokens)| {
            ((source, target, BigRational::from_float(weight).unwrap(), tokens), weight)
        };
        let (arcs, weights): (Vec<_>, Vec<f64>) = graph.iter().map(exact).unzip();
        assert_matches_brute_force(&arcs, Weights::Float(&weights));
    }

    #[test]
    fn cycle_ratio_certifies_larger_graphs(
        mut graph in generate_graphs(200, 600, -50..50i64, 0..3u32),
    ) {
        for (source, target, _, tokens) in &mut graph {
            *tokens += u32::from(source >= target);
        }
        let (arcs, weights) = to_exact_arcs(&graph);
        let result = solve_arcs(200, &arcs, Weights::Integer(&weights)).unwrap();
        result.inspect(|result| assert_valid_certificate(&arcs, result));
    }
}

#[test]
fn rounding_error_is_not_reported_as_deadlock() {
    let arcs = Arcs::new(3, &[0, 1, 2, 0], &[1, 2, 0, 0]).unwrap();
    let ratio = |weights: &[f64]| compute_cycle_ratio(arcs, Weights::Float(weights), &[0, 0, 0, 1]);
    for scale in [1.0, 1e-20, 1e20] {
        for circuit in [[0.1, 0.2, -0.3], [0.1, 0.7, -0.8]] {
            let [a, b, c] = circuit.map(|weight| weight * scale);
            assert_eq!(
                ratio(&[a, b, c, 5.0]).unwrap().unwrap().critical.ratio,
                to_rational(5)
            );
            assert!(matches!(
                ratio(&[a, b, c * (1.0 - 1e-12), 5.0]),
                Err(Error::Deadlock { .. })
            ));
        }
    }
}

/// Generates a ring of small circuits and chains that is large enough to be solved locally.
fn generate_rings() -> impl Strategy<Value = Vec<(u32, u32, i64, u32)>> {
    let arc = (0..7u32, -20..100i64, 0..2u32);
    (prop::collection::vec(arc, 100..900), 40..300u32, -60..20i64).prop_map(
        |(arcs, node_count, bias)| {
            let ring_arcs = arcs
                .into_iter()
                .zip(0..)
                .map(|((step, weight, tokens), index)| {
                    let source = index % node_count;
                    let target = (source + node_count + if index < node_count { 1 } else { step }
                        - 3 * u32::from(index >= node_count))
                        % node_count;
                    (
                        source,
                        target,
                        weight + bias,
                        tokens + u32::from(target <= source),
                    )
                });
            ring_arcs.collect()
        },
    )
}

proptest! {
    #![proptest_config(make_seeded_config(300))]

    #[test]
    fn local_solver_certifies_integer_weights(
        graph in generate_rings(),
        scale in prop_oneof![Just(1), 1..1i64 << 50],
    ) {
        let mut graph = graph;
        graph.iter_mut().for_each(|(_, _, weight, _)| *weight *= scale);
        let (arcs, weights) = to_exact_arcs(&graph);
        let result = solve_arcs(300, &arcs, Weights::Integer(&weights)).unwrap();
        result.inspect(|result| assert_valid_certificate(&arcs, result));
        let big: Vec<_> = weights.iter().map(|&weight| BigInt::from(weight) << 200).collect();
        let ratio =
            |weights| solve_arcs(300, &arcs, weights).unwrap().map(|result| result.critical.ratio);
        let factor = to_rational(BigInt::from(1) << 200);
        let scaled = ratio(Weights::Integer(&weights)).map(|ratio| ratio * factor);
        prop_assert_eq!(ratio(Weights::Big(&big)), scaled);
    }

    #[test]
    fn local_solver_certifies_float_weights(graph in generate_rings()) {
        let exact = |&(source, target, w, m)| {
            let weight = w as f64 / 60.0;
            ((source, target, BigRational::from_float(weight).unwrap(), m), weight)
        };
        let (arcs, weights): (Vec<_>, Vec<f64>) = graph.iter().map(exact).unzip();
        let result = solve_arcs(300, &arcs, Weights::Float(&weights)).unwrap();
        result.inspect(|result| assert_valid_certificate(&arcs, result));
    }

    #[test]
    fn solver_variant_matches_fresh_solution(
        graph in generate_rings(),
        edits in prop::collection::vec((any::<prop::sample::Index>(), 0..5u8, 1..200i64), 1..6),
    ) {
        let (source, target): (Vec<_>, Vec<_>) = graph.iter().map(|arc| (arc.0, arc.1)).unzip();
        let (mut weights, mut tokens): (Vec<_>, Vec<_>) =
            graph.iter().map(|arc| (arc.2, arc.3)).unzip();
        let nodes = *source.iter().chain(&target).max().unwrap() as usize + 1;
        let endpoints = Arcs::new(nodes, &source, &target).unwrap();
        let solver = Solver::new(endpoints, &weights, &tokens).unwrap();
        let (mut absent, mut last) = (vec![false; graph.len()], solver.critical().cloned());
        for (selector, kind, amount) in edits {
            let on_circuit = last.as_ref().map(|last| *selector.get(&last.circuit));
            let (random_arc, critical) = (selector.index(graph.len()), on_circuit.unwrap_or(0));
            match kind {
                0 => weights[critical] -= amount,
                1 => tokens[critical] += 1,
                2 => absent[critical] = true,
                3 => weights[random_arc] += amount,
                _ => tokens[random_arc] = tokens[random_arc].saturating_sub(1),
            }
            let get_arc = |arc: usize| (source[arc], target[arc], weights[arc], tokens[arc]);
            let all_arcs: Vec<_> = (0..graph.len()).map(get_arc).collect();
            let present_indices = (0..graph.len()).filter(|&arc| !absent[arc]);
            let present: Vec<_> = present_indices.map(get_arc).collect();
            let (arcs, present_weights) = to_exact_arcs(&present);
            let expected = solve_arcs(nodes, &arcs, Weights::Integer(&present_weights));
            let variant =
                Variant { weights: Some(&weights), tokens: Some(&tokens), absent: Some(&absent) };
            match solver.solve(variant) {
                Err(Error::Deadlock { circuit }) => {
                    let (weight, tokens) = sum_circuit(&to_exact_arcs(&all_arcs).0, &circuit);
                    prop_assert!(tokens == 0 && weight > to_rational(0) && expected.is_err());
                }
                result => {
                    last = result.unwrap();
                    let expected = expected.unwrap();
                    expected.as_ref().inspect(|result| assert_valid_certificate(&arcs, result));
                    prop_assert_eq!(
                        last.clone().map(|critical| critical.ratio),
                        expected.map(|result| result.critical.ratio)
                    );
                    if let Some(CriticalCircuit { ratio, circuit }) = &last {
                        let (weight, tokens) = sum_circuit(&to_exact_arcs(&all_arcs).0, circuit);
                        prop_assert_eq!(&(weight / to_rational(tokens)), ratio);
                        prop_assert!(circuit.iter().all(|&arc| !absent[arc]));
                    }
                }
            }
        }
    }
}

#[test]
fn solver_variant_reports_deadlock_without_tokens() {
    let arcs = Arcs::new(3, &[0, 1, 1, 2, 0, 2], &[1, 0, 2, 0, 1, 1]).unwrap();
    let solver = Solver::new(arcs, &[0, 0, 9, 9, 0, 9], &[0, 0, 1, 1, 0, 1]).unwrap();
    let variant = Variant {
        weights: Some(&[-5, 3, 9, 9, -2, 9]),
        tokens: None,
        absent: Some(&[false, false, true, false, false, false]),
    };
    assert!(matches!(solver.solve(variant), Err(Error::Deadlock { .. })));
}
