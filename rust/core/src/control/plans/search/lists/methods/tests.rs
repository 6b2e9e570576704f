//! Tests each method separately, because the first exact search already solves small problems.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::control::plans::fleet::{Fleet, Leg, User};
use crate::control::plans::run::{Run, Score};
use crate::control::plans::weighted_graph::catch_deadlock;
use crate::graph::NONE;
use crate::testing::make_seeded_config;

/// For each user, its release time and its legs as (time, resource, headway). Resource 3 means
/// none.
type Routes = Vec<(i64, Vec<(i64, u32, i64)>)>;

fn generate_routes() -> impl Strategy<Value = Routes> {
    vec((0..9i64, vec((0..7i64, 0..4u32, 0..2i64), 1..4)), 2..5)
}

fn build_fleet(routes: &Routes, overlap: u8) -> Fleet {
    let leg = |&(time, resource, margin): &(i64, u32, i64)| Leg {
        time,
        length: 0.0,
        resource: if resource == 3 { NONE } else { resource },
        endpoints: (0, 1),
        margin_before: 0,
        margin_after: margin,
        margin_after_facing: margin,
        rank: NONE,
    };
    let users = (1..).zip(routes).map(|(next, (release, legs))| User {
        legs: legs.iter().map(leg).collect(),
        next_user: next % routes.len() as u32,
        turnaround: 1,
        release: *release,
    });
    Fleet::new(users.collect(), overlap).unwrap()
}

/// Returns the best score of all lists, or `None` if there are too many.
fn enumerate_best_score(run: &Run, alternatives: usize) -> Option<Score> {
    let count = alternatives.checked_pow(run.decision_count() as u32);
    let scores = (0..count.filter(|&count| count <= 512)?).filter_map(|code| {
        let digit = |position| (code / alternatives.pow(position) % alternatives) as u32;
        let list: Vec<u32> = (0..run.decision_count() as u32).map(digit).collect();
        let times = catch_deadlock(run.compute_earliest_times(&list)).unwrap()?;
        Some(run.compute_score(&times))
    });
    scores.min()
}

fn build_methods<'a, 'b>(
    problem: &'a Problem,
    best: &'b mut Incumbent,
    budget: &'b mut Budget,
) -> ListMethods<'a, 'b> {
    let state = SearchState::new(problem, problem.fixed.clone()).unwrap();
    ListMethods::new(state.unwrap(), Goal::MakespanThenSum, 1, best, budget)
}

proptest! {
    #![proptest_config(make_seeded_config(150))]

    #[test]
    fn exact_search_matches_enumeration(
        routes in generate_routes(), cycles in 1..5usize, overlap in 0..2u8,
    ) {
        let fleet = build_fleet(&routes, overlap);
        let run = Run::new(fleet.model(), cycles).unwrap();
        let Some(optimum) = enumerate_best_score(&run, 2 + 2 * overlap as usize) else {
            return Ok(());
        };
        let problem = Problem::new(&run, None).unwrap();
        for (goal, layered) in [Goal::Makespan, Goal::MakespanThenSum]
            .map(|goal| [(goal, false), (goal, true)])
            .concat()
        {
            let (mut best, mut budget) = (Incumbent::empty(), Budget::new(None));
            let mut methods = build_methods(&problem, &mut best, &mut budget);
            methods.machines = Machines::detect(&problem).unwrap();
            prop_assert_eq!(
                methods.run_tree_search(goal, layered, usize::MAX).unwrap(),
                Termination::Complete
            );
            let score =
                run.compute_score(&problem.compute_times(&best.list.unwrap()).unwrap().unwrap());
            prop_assert_eq!(
                score,
                Score {
                    makespan: best.makespan,
                    sum: best.sum
                }
            );
            prop_assert_eq!(score.makespan, optimum.makespan);
            prop_assert!(goal == Goal::Makespan || score == optimum);
        }
    }

    #[test]
    fn bounds_and_local_searches_bracket_optimum(routes in generate_routes(), cycles in 1..3usize) {
        let fleet = build_fleet(&routes, 0);
        let run = Run::new(fleet.model(), cycles).unwrap();
        let Some(optimum) = enumerate_best_score(&run, 2) else {
            return Ok(());
        };
        let problem = Problem::new(&run, None).unwrap();
        let (mut best, mut budget) = (Incumbent::empty(), Budget::new(None));
        let users = find_users(&problem).unwrap();
        let mut methods = build_methods(&problem, &mut best, &mut budget);
        let mut insertion =
            PriorityInsertion::new(&problem, &users, methods.state.heads()).unwrap();
        let (mut grouped, mut unlimited) = (Incumbent::empty(), Budget::new(None));
        insertion
            .as_mut()
            .unwrap()
            .group_users(&mut grouped, &mut unlimited)
            .unwrap();
        prop_assert!(grouped.list.is_some());
        methods.prepare_methods(&users).unwrap();
        prop_assert!(methods.bound <= optimum.makespan);
        for method in [
            LocalSearch::TabuSearch,
            LocalSearch::PriorityInsertion,
            LocalSearch::Neighbourhoods,
        ] {
            methods.budget.remaining_steps = 20_000;
            methods.improve_solution(method).unwrap();
            let times = problem
                .compute_times(methods.best.list.as_ref().unwrap())
                .unwrap()
                .unwrap();
            prop_assert_eq!(
                run.compute_score(&times),
                Score {
                    makespan: methods.best.makespan,
                    sum: methods.best.sum
                }
            );
        }
        prop_assert_eq!(methods.best.makespan, optimum.makespan);
    }
}
