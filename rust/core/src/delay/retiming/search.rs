//! The search for the shifts that minimize the mean delay.

use super::clock::SearchClock;
use super::constraints::{Constraints, MINUTE};
use super::descent::{DescentStage, run_descent};
use super::objective::Objective;
use super::projection::{Budget, Projection};
use super::rounding::{allocate_budget, round_values, run_local_search};
use super::sweep::SweepPool;
use crate::delay::simulation::Simulator;
use crate::runtime::memory::allocate_filled;
use crate::{Error, Result};

const DEFAULT_ITERATIONS: f32 = 120.0;

/// The work limit of the local search, in units of a few nanoseconds.
const LOCAL_SEARCH_WORK: f32 = 1e7;

/// The result of [`search_shifts`].
#[derive(Debug, Clone, PartialEq)]
pub struct Retiming {
    /// The shift of each event in steps.
    pub shifts: Vec<i32>,
    /// Near-optimal shifts in ticks for the relaxation in which steps need not be integers.
    pub relaxed: Vec<i32>,
    /// The maximum number of ticks by which any feasible shifts improve on the mean delay of
    /// `relaxed`. This is an estimate from the runs of the search, and assumes convexity.
    pub gap: f64,
    /// Whether the time limit shortened the search.
    pub timed_out: bool,
}

/// Returns shifts that approximately minimize the mean delay, starting from the feasible shifts
/// `base`. The event `weights` sum to 1, and `effort` scales the iteration count, with 1 as the
/// default.
///
/// Unless the search times out, the result does not depend on the number of threads. `weights` and
/// `base` are indexed by event, and `base` is in steps.
pub fn search_shifts(
    simulator: &Simulator,
    weights: &[f32],
    constraints: &Constraints,
    base: &[i32],
    effort: f32,
    mut clock: SearchClock,
) -> Result<Retiming> {
    let (sweeps, mut system) = (
        SweepPool::new(simulator, weights)?,
        constraints.build_system()?,
    );
    let is_base_feasible = base.len() == weights.len()
        && base.len() == system.variable_count()
        && system.tighten_bounds()?
        && system.clamp_values(base)? == base
        && constraints
            .hard
            .iter()
            .all(|constraint| constraint.compute_excess(base) <= 0);
    if !is_base_feasible {
        return Err(Error::Invalid(
            "the initial shifts violate a constraint".into(),
        ));
    }
    let (mut system, literals) = system.merge_variables(base)?;
    let (variable_count, budget) = (
        system.variable_count(),
        constraints.build_budget(base, &literals)?,
    );
    let mut objective = Objective::new(sweeps, constraints.step, base, &literals, variable_count)?;
    // Delays are absorbed within minutes, so a wider range of shifts needs no larger learning rate.
    let shift_range = -system
        .lower_bounds
        .iter()
        .fold(-1, |lower_bound, &other| other.min(lower_bound));
    let shift_range = shift_range.min((3 * MINUTE / constraints.step).max(1)) as f32;
    let first_stage = DescentStage {
        iterations: if variable_count > 1 {
            DEFAULT_ITERATIONS * effort
        } else {
            1.0
        },
        rate: 0.3 * shift_range,
        progress: 0.0..if budget.constraints.is_empty() {
            0.85
        } else {
            0.6
        },
    };
    let mut projection = Projection::new(&system, &budget, allocate_filled(variable_count, 0.0)?)?;
    let tangents = run_descent(
        &mut objective,
        &mut projection,
        first_stage.clone(),
        &mut clock,
    )?;
    let gap = tangents.estimate_gap(projection.clone(), 2.0 * shift_range, &mut clock)?
        * f64::from(constraints.step);

    let mut values = projection.values;
    let mut best = if budget.constraints.is_empty() {
        round_values(&mut objective, &mut system, &values, &mut clock)?
    } else {
        // Allocate the budget to the trips, then optimize again under that allocation.
        let mut allocated_system =
            system.with_constraints(allocate_budget(&budget, &values)?.into_iter())?;
        allocated_system.tighten_bounds()?;
        let (empty_budget, second_stage) = (
            Budget::default(),
            DescentStage {
                iterations: first_stage.iterations / 2.0,
                rate: first_stage.rate / 2.0,
                progress: first_stage.progress.end..0.85,
            },
        );
        let mut projection = Projection::new(&allocated_system, &empty_budget, values)?;
        run_descent(&mut objective, &mut projection, second_stage, &mut clock)?;
        values = projection.values;
        round_values(&mut objective, &mut allocated_system, &values, &mut clock)?
    };
    let trial_limit = (LOCAL_SEARCH_WORK * effort) as usize / objective.work_estimate();
    if trial_limit >= 2 * variable_count {
        run_local_search(
            &mut objective,
            &mut system,
            &budget,
            &mut best,
            trial_limit,
            &mut clock,
        )?;
    }
    (clock.on_progress)(1.0)?;
    Ok(Retiming {
        shifts: objective.get_shift_steps(&best.values)?,
        relaxed: objective.get_shift_ticks(&tangents.values)?,
        gap,
        timed_out: clock.timed_out,
    })
}
