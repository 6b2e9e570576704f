//! Construction of an [`Incident`], including the choice of its horizon.

use super::expansion::Expansion;
use super::incident::{Incident, propagate_within};
use super::objective::{CostFunction, Objective};
use crate::delay::{Delay, MAX_DELAYED_EVENTS, Outcome, PrimaryDelays, Timetable, WaitingRule};
use crate::{Error, Result};

/// If the cost would be infinite, it is counted for this many periods after the last primary delay.
const DEFAULT_HORIZON_PERIODS: u32 = 10;

/// Adds a zero delay in every period. A transfer with negative slack is missed even in a period
/// without delays, and a propagation only visits periods that have one.
fn add_zero_delays(timetable: &Timetable, primary: &mut PrimaryDelays, horizon: u32) -> Result<()> {
    if timetable
        .violations()
        .len()
        .saturating_mul(horizon as usize)
        > MAX_DELAYED_EVENTS
    {
        let message = "the timetable is late by itself: too many activities have negative slack \
                     to propagate this many periods";
        return Err(Error::Limit(message.into()));
    }
    primary.events.extend((0..horizon).map(|period| Delay {
        index: 0,
        period,
        ticks: 0,
    }));
    Ok(())
}

impl<'a> Incident<'a> {
    /// Builds an incident. The transfers are the activities that have a limit in `never_wait`,
    /// which must be 0.
    ///
    /// Costs are counted over `periods`, or by default over all periods. If every strategy would
    /// then have infinite cost, or the ratio would have infinitely many candidates, a finite
    /// horizon is used.
    pub fn new(
        timetable: &'a Timetable,
        primary: &PrimaryDelays,
        never_wait: &'a WaitingRule,
        objective: Objective<'a>,
        periods: Option<u32>,
    ) -> Result<Self> {
        objective.validate_values(timetable)?;
        let delays = primary.events.iter().chain(&primary.activities);
        let last_period = delays.map(|delay| delay.period).max().unwrap_or(0);
        let first_undisturbed_period = last_period.saturating_add(1);
        let default_horizon = first_undisturbed_period.saturating_add(DEFAULT_HORIZON_PERIODS);
        let (mut primary, mut horizon) = (primary.clone(), periods);
        if timetable.is_periodic() && !timetable.violations().is_empty() {
            add_zero_delays(
                timetable,
                &mut primary,
                *horizon.get_or_insert(default_horizon),
            )?;
        }
        let (always_wait, is_ratio) = (
            WaitingRule::always(),
            objective.cost_function == CostFunction::Ratio,
        );
        let mut never_wait_result =
            propagate_within(timetable, &primary, never_wait, &[], horizon)?;
        if horizon.is_none() && never_wait_result.outcome != Outcome::Settled {
            horizon = Some(default_horizon);
        } else if horizon.is_none() && is_ratio {
            let outcome = propagate_within(timetable, &primary, &always_wait, &[], None)?.outcome;
            horizon = (outcome != Outcome::Settled)
                .then_some(default_horizon.max(never_wait_result.periods));
        }
        if horizon != periods {
            never_wait_result = propagate_within(timetable, &primary, never_wait, &[], horizon)?;
        }
        let mut incident = Self {
            timetable,
            primary,
            never_wait,
            objective,
            horizon,
            first_undisturbed_period,
            primary_ticks: never_wait_result
                .delayed_events
                .iter()
                .map(|delayed| i128::from(delayed.primary))
                .sum(),
            never_wait_result,
            denominator: 1.0,
        };
        if is_ratio {
            let expansion =
                Expansion::new(&incident, &incident.propagate_strategy(&always_wait, &[])?)?;
            incident.denominator += expansion.candidates().map(|arc| arc.penalty).sum::<f64>();
        }
        Ok(incident)
    }
}
