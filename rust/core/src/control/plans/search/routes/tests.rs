//! Tests the heuristics and bounds separately, because the first exact search already solves small
//! problems. The Python tests compare that search with brute force.

use proptest::collection::vec;
use proptest::prelude::*;

use super::annealing::AnnealingChain;
use super::bound::GroupBound;
use super::exact::SearchGoal;
use super::neighbourhood::Neighbourhood;
use super::route_graph::RouteGraph;
use super::schedule::{Schedule, sort_visited};
use crate::control::plans::costs::CostTerm;
use crate::control::plans::search::branching::Termination;
use crate::control::plans::search::budget::Budget;
use crate::control::plans::search::random::RandomStream;
use crate::control::plans::traffic::{Operation, ResourceUse, Traffic};
use crate::testing::make_seeded_config;

/// For each operation: duration, earliest start, resources, and the distance to a second successor.
type OperationSpecs = Vec<(i64, i64, Vec<(u32, i64)>, u32)>;

fn generate_trains() -> impl Strategy<Value = Vec<(OperationSpecs, bool)>> {
    let resources = vec((0..5u32, prop_oneof![Just(0i64), 0..9i64]), 0..3);
    vec(
        (
            vec((0..5i64, 0..6i64, resources, 1..4u32), 1..7),
            any::<bool>(),
        ),
        2..5,
    )
}

fn build_traffic(trains: &[(OperationSpecs, bool)]) -> Traffic {
    let train = |(steps, has_fixed_entry): &(OperationSpecs, bool)| {
        let exit = steps.len() as u32;
        let operations = (0..)
            .zip(steps)
            .map(|(index, (duration, earliest, resources, skip))| Operation {
                duration: *duration,
                earliest: *earliest,
                latest: (index == 0 && *has_fixed_entry).then_some(*earliest),
                resources: (resources.iter())
                    .map(|&(resource, release)| ResourceUse { resource, release })
                    .collect(),
                successors: vec![index + 1, exit.min(index + skip)],
            });
        operations.chain([Operation::default()]).collect()
    };
    let terms = (0..).zip(trains).flat_map(|(train, (steps, _))| {
        let term = |node, rate, step| {
            (
                train,
                CostTerm {
                    node,
                    threshold: 6,
                    rate,
                    step,
                },
            )
        };
        [
            term(steps.len() as u32, 1 + i64::from(train), 0),
            term(1, 0, 3),
        ]
    });
    Traffic::new(
        &trains.iter().map(train).collect::<Vec<_>>(),
        &terms.collect::<Vec<_>>(),
    )
    .unwrap()
}

fn make_budget(steps: usize) -> Budget {
    Budget::new(None).create_child(steps)
}

/// Returns the optimal cost, or `i64::MAX` if the problem is infeasible.
fn compute_optimum(traffic: &Traffic) -> i64 {
    let mut goal = SearchGoal {
        cost: i64::MAX,
        order: None,
    };
    if let Some(mut groups) = GroupBound::new(traffic).unwrap() {
        assert_eq!(
            groups.solve_all(&mut goal, &mut make_budget(usize::MAX)),
            Ok(Termination::Complete)
        );
    }
    goal.cost
}

proptest! {
    #![proptest_config(make_seeded_config(150))]

    #[test]
    fn moves_keep_times_exact_and_bounds_bracket_optimum(trains in generate_trains()) {
        let (traffic, random) = (&build_traffic(&trains), &mut RandomStream(1));
        let (optimum, mut chain) = (
            compute_optimum(traffic),
            AnnealingChain::new(traffic).unwrap(),
        );
        if !chain
            .construct_schedule(random, &mut make_budget(100_000))
            .unwrap()
        {
            return Ok(());
        }
        let (mut groups, mut reloaded) = (
            GroupBound::new(traffic).unwrap().unwrap(),
            Schedule::new(traffic).unwrap(),
        );
        for _ in 0..40 {
            chain.try_move(random.next_seed(), &groups.min_costs, 5.0);
            let order = sort_visited(&chain.schedule.events);
            prop_assert!(reloaded.load_order(&order));
            prop_assert!(
                order
                    .iter()
                    .all(|&node| reloaded.get_time(node) == chain.schedule.get_time(node))
            );
            prop_assert!(optimum <= reloaded.cost && reloaded.cost == chain.schedule.cost);
        }
        prop_assert!(
            reloaded.load_order(&sort_visited(chain.best_events()))
                && reloaded.cost == chain.best_cost
        );
        groups
            .merge_groups(&reloaded, 100_000, &mut make_budget(usize::MAX))
            .unwrap();
        prop_assert!(groups.bound() <= optimum);

        // An exact search of a neighbourhood finds the original schedule or a better one.
        let mut neighbourhood = Neighbourhood::default();
        neighbourhood.sample_trains(&reloaded, &groups.min_costs, 2, random);
        let segments = neighbourhood.collect_segments(&reloaded);
        let mut goal = SearchGoal {
            cost: reloaded.cost + 1,
            order: Some(Vec::new()),
        };
        let mut route_graph = RouteGraph::without_segments(&mut reloaded, &segments).unwrap();
        route_graph
            .search_segments(&segments, &mut goal, &mut make_budget(usize::MAX))
            .unwrap();
        prop_assert!(reloaded.load_order(&goal.order.unwrap()));
        prop_assert!(
            optimum <= reloaded.cost && reloaded.cost <= goal.cost && goal.cost <= chain.best_cost
        );
    }
}
