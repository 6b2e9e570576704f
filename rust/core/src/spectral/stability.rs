//! The stability of a periodic timetable (Goverde, Bovy and Olsder, 1999).

use super::ratio::{CriticalCircuit, Solver, Variant};
use crate::graph::{Arcs, Components};
use crate::runtime::memory::{allocate_filled, try_collect, try_with_capacity};
use crate::{Error, Result};

/// The result of [`analyze_stability`].
#[derive(Debug, Clone)]
pub struct Stability {
    /// The critical circuit, followed by each highest-ratio circuit that shares no node with the
    /// previous ones.
    pub bottlenecks: Vec<CriticalCircuit>,
    /// The weakly connected components.
    pub components: Components,
    /// The index and the critical circuit of each component that has one.
    pub component_circuits: Vec<(u32, CriticalCircuit)>,
    /// The largest amount that can be added to every selected arc before the cycle time exceeds the
    /// period, with the limiting circuit. `None` if no selected arc lies on a circuit, or if a
    /// circuit without selected arcs already exceeds the period.
    pub margin: Option<CriticalCircuit>,
}

/// Returns the cycle time of each component, up to `max_bottlenecks` bottlenecks and, with a
/// `period`, the stability margin of the `selected` arcs. `solver` must have been built from the
/// same arcs, weights and tokens. `weights`, `tokens` and `selected` are indexed by arc, and
/// `period` is in the unit of `weights`.
pub fn analyze_stability(
    solver: &Solver,
    (arcs, weights, tokens): (Arcs, &[i64], &[u32]),
    period: Option<i64>,
    selected: &[bool],
    max_bottlenecks: usize,
) -> Result<Stability> {
    arcs.check_len("selected", selected.len())?;
    let components = Components::find_weak(arcs)?;
    let component_of = |critical: &CriticalCircuit| {
        components.labels()[arcs.source()[critical.circuit[0]] as usize]
    };
    let mut component_circuits = Vec::new();
    if let Some(critical) = solver.critical() {
        let others =
            (0..components.count()).filter(|&other| other != component_of(critical) as usize);
        let others =
            solver.solve_subgraph(others.flat_map(|other| components.members(other)).copied())?;
        component_circuits = try_collect(
            others
                .into_iter()
                .map(|other| (component_of(&other), other)),
        )?;
        component_circuits.push((component_of(critical), critical.clone()));
        component_circuits.sort_by(|(left_index, left), (right_index, right)| {
            left_index
                .cmp(right_index)
                .then_with(|| right.ratio.cmp(&left.ratio))
        });
        component_circuits.dedup_by_key(|(component, _)| *component);
    }
    let margin = period.map(|period| compute_margin(solver, weights, tokens, period, selected));
    Ok(Stability {
        bottlenecks: find_bottlenecks(solver, arcs, max_bottlenecks)?,
        components,
        component_circuits,
        margin: margin.transpose()?.flatten(),
    })
}

/// Returns up to `max_bottlenecks` circuits, each the highest-ratio one that shares no node with
/// the previous ones.
fn find_bottlenecks(
    solver: &Solver,
    arcs: Arcs,
    max_bottlenecks: usize,
) -> Result<Vec<CriticalCircuit>> {
    let mut bottlenecks =
        Vec::from_iter(solver.critical().cloned().filter(|_| max_bottlenecks > 0));
    let (mut is_used, mut absent) = (
        allocate_filled(arcs.node_count(), false)?,
        allocate_filled(arcs.len(), false)?,
    );
    while let Some(last) = bottlenecks
        .last()
        .filter(|_| bottlenecks.len() < max_bottlenecks)
    {
        (last.circuit.iter()).for_each(|&arc| is_used[arcs.source()[arc] as usize] = true);
        (absent.iter_mut().zip(arcs.source()))
            .for_each(|(is_set, &source)| *is_set = is_used[source as usize]);
        match solver.solve(Variant {
            absent: Some(&absent),
            ..Variant::default()
        })? {
            Some(next) => bottlenecks.push(next),
            None => break,
        }
    }
    Ok(bottlenecks)
}

/// Returns the limiting circuit, whose `ratio` is the margin Δ = min (period · Σ tokens − Σ
/// weight) ÷ (number of selected arcs) over all circuits. This is a negated cycle ratio in which
/// each selected arc has one token. See [`Stability::margin`] for when it is `None`.
fn compute_margin(
    solver: &Solver,
    weights: &[i64],
    tokens: &[u32],
    period: i64,
    selected: &[bool],
) -> Result<Option<CriticalCircuit>> {
    let mut excess = try_with_capacity(weights.len())?;
    for (arc, (weight, &tokens)) in weights.iter().zip(tokens).enumerate() {
        let value = period
            .checked_mul(tokens.into())
            .and_then(|duration| weight.checked_sub(duration));
        let make_error = || {
            Error::Overflow(format!(
                "weight − period × tokens of arc {arc} overflows 64 bits"
            ))
        };
        excess.push(value.ok_or_else(make_error)?);
    }
    let selected_tokens = try_collect(selected.iter().map(|&is_set| u32::from(is_set)))?;
    let variant = Variant {
        weights: Some(&excess),
        tokens: Some(&selected_tokens),
        absent: None,
    };
    let tightest = match solver.solve(variant) {
        Err(Error::Deadlock { .. }) => None,
        result => result?,
    };
    Ok(
        tightest.map(|CriticalCircuit { ratio, circuit }| CriticalCircuit {
            ratio: -ratio,
            circuit,
        }),
    )
}
