//! The smallest shifts that satisfy all constraints, or a circuit of constraints that proves
//! infeasibility.

use std::iter::zip;

use super::constraints::Constraints;
use super::system::{Constraint, ConstraintSystem, get_literal_value};
use crate::graph::{Adjacency, Arcs, LongestPaths, find_minimum_cut};
use crate::runtime::memory::{allocate_filled, try_collect};
use crate::{Error, Result};

const INFINITE_COST: i64 = i64::MAX / 4;

/// Returns the solution of the tightened `system` that minimizes first the violation of `soft` and
/// then the sum of absolute values.
///
/// The cost is L♮-convex, so a solution is optimal once moving no set of variables one step up or
/// down improves it, and the best such set is a minimum cut (Murota 2003). The two literals of a
/// variable are solved independently, which is exact unless some variables move in opposite
/// directions.
pub(super) fn minimize_shifts(
    system: &mut ConstraintSystem,
    soft: &[Constraint],
) -> Result<Option<Vec<i32>>> {
    let Some(start) = system.find_nearest_solution(|_| 0)? else {
        return Ok(None);
    };
    let soft = ConstraintSystem::new(
        try_collect(soft.iter().copied())?,
        system.lower_bounds.clone(),
    )?;
    let mut values = try_collect(
        (0..system.lower_bounds.len() as u32).map(|literal| get_literal_value(&start, literal)),
    )?;
    for direction in [1, -1] {
        while apply_best_step(system, &soft, &mut values, direction)? {}
    }
    system.find_nearest_solution(|variable| values[2 * variable])
}

/// Moves the smallest optimal set of literals by one step, and returns whether that set was
/// non-empty. `values` is indexed by literal, and `direction` is 1 or −1.
fn apply_best_step(
    system: &ConstraintSystem,
    soft: &ConstraintSystem,
    values: &mut [i32],
    direction: i32,
) -> Result<bool> {
    let cost = |(literal, &value): (usize, &i32)| match direction * value {
        signed_value
            if signed_value == -system.lower_bounds[literal ^ usize::from(direction > 0)] =>
        {
            INFINITE_COST
        }
        ..0 => -1,
        _ => 1,
    };
    let mut costs = try_collect(values.iter().enumerate().map(cost))?;
    let (mut source, mut target, mut capacity) = (Vec::new(), Vec::new(), Vec::new());
    // Violating a soft constraint by one step costs more than moving every literal by one step.
    for (constraints, penalty) in [(system, INFINITE_COST), (soft, values.len() as i64 + 1)] {
        for arc in constraints.arcs() {
            let excess = values[arc.source as usize] - values[arc.target as usize] - arc.slack;
            let (tail, head) = match direction {
                1 => (arc.source, arc.target),
                _ => (arc.target, arc.source),
            };
            if excess > 0 {
                costs[tail as usize] += penalty;
                costs[head as usize] -= penalty;
            } else if excess == 0 {
                source.push(tail);
                target.push(head);
                capacity.push(penalty);
            }
        }
    }
    let moved = find_minimum_cut(Arcs::new(values.len(), &source, &target)?, &capacity, costs)?;
    zip(values, &moved).for_each(|(value, &moved)| *value += direction * i32::from(moved));
    Ok(moved.contains(&true))
}

/// An element of an infeasible circuit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// The constraint with this index.
    Constraint(usize),
    /// The lower bound of this literal.
    Bound(u32),
}

/// Returns, in circuit order, constraints of the untightened `system` that cannot all hold. The
/// result is empty if `system` has a solution in half steps.
pub(super) fn find_infeasible_circuit(system: &ConstraintSystem) -> Result<Vec<Cause>> {
    // Bounds are arcs from and to a node that is fixed at 0.
    let (origin, constraint_arc_count) = (
        system.lower_bounds.len() as u32,
        2 * system.constraints.len(),
    );
    let bounds = zip(0.., &system.lower_bounds).flat_map(|(literal, &lower_bound)| {
        [(origin, literal), (literal ^ 1, origin)].map(|(source, target)| Constraint {
            source,
            target,
            slack: -lower_bound,
        })
    });
    let arcs: Vec<_> = system.arcs().chain(bounds).collect();
    let source = try_collect(arcs.iter().map(|arc| arc.source))?;
    let target = try_collect(arcs.iter().map(|arc| arc.target))?;
    let all_arcs = Arcs::new(origin as usize + 1, &source, &target)?;
    // A circuit without bounds is reported first, since a larger maximum shift cannot resolve it.
    for arc_count in [constraint_arc_count, arcs.len()] {
        let graph = Adjacency::with_filter(all_arcs, |arc| arc < arc_count)?;
        let mut paths = LongestPaths::new(&graph, |arc| -i64::from(arcs[arc].slack))?;
        for node in 0..=origin {
            paths.raise_date(node, 0);
        }
        let mut circuit = match paths.propagate_dates() {
            Err(Error::PositiveCircuit { circuit }) => circuit,
            Err(error) => return Err(error),
            Ok(_) => continue,
        };
        // The negated circuit runs opposite to the direction of travel.
        if circuit
            .iter()
            .all(|&arc| arc >= constraint_arc_count || arc & 1 == 1)
        {
            circuit.reverse();
        }
        let cause = |arc: usize| match arc.checked_sub(constraint_arc_count) {
            None => Cause::Constraint(arc / 2),
            Some(bound) => Cause::Bound(bound as u32 / 2),
        };
        return try_collect(circuit.into_iter().map(cause));
    }
    Ok(Vec::new())
}

/// The result of [`repair_shifts`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Repair {
    /// The shift of each event in steps. The caller must check the shifts against the budget.
    Shifts(Vec<i32>),
    /// A circuit of hard constraints and bounds that cannot all hold. It is empty if they hold only
    /// with opposite shifts of half a step.
    Infeasible(Vec<Cause>),
}

/// Returns the shifts that satisfy the hard constraints and minimize first the violation of the
/// soft ones and then the sum of absolute shifts, or else the constraints that conflict.
pub fn repair_shifts(constraints: &Constraints) -> Result<Repair> {
    let mut system = constraints.build_system()?;
    let is_satisfied = |constraint: &Constraint| constraint.slack >= 0;
    if constraints
        .hard
        .iter()
        .chain(&constraints.soft)
        .all(is_satisfied)
        && constraints.lower_bounds.iter().all(|&bound| bound <= 0)
    {
        return allocate_filled(system.variable_count(), 0).map(Repair::Shifts);
    }
    if system.tighten_bounds()?
        && let Some(shifts) = minimize_shifts(&mut system, &constraints.soft)?
    {
        return Ok(Repair::Shifts(shifts));
    }
    find_infeasible_circuit(&constraints.build_system()?).map(Repair::Infeasible)
}
