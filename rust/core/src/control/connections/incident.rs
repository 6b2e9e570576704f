//! An incident: primary delays and an objective, which together give the cost of any strategy.

use super::objective::{CostFunction, Objective, Score};
use crate::Result;
use crate::delay::{
    DelayedEvent, Outcome, PrimaryDelays, Propagation, Scenario, Timetable, UNLIMITED, WaitingRule,
    propagate_delays,
};

/// Primary delays in a timetable, and the objective for responding to them.
pub struct Incident<'a> {
    pub(super) timetable: &'a Timetable,
    pub(super) primary: PrimaryDelays,
    pub(super) never_wait: &'a WaitingRule,
    pub(super) objective: Objective<'a>,
    pub(super) horizon: Option<u32>,
    /// The first period after all primary delays.
    pub(super) first_undisturbed_period: u32,
    /// The propagation in which no train waits.
    pub(super) never_wait_result: Propagation,
    /// The sum of the primary delays. Waiting for a transfer is a decision, so it is never primary.
    pub(super) primary_ticks: i128,
    /// For the ratio, 1 + the weight of all candidates.
    pub(super) denominator: f64,
}

impl<'a> Incident<'a> {
    /// The number of periods over which costs are counted, or `None` for all.
    pub fn horizon(&self) -> Option<u32> {
        self.horizon
    }

    /// Returns the score of following `waiting` and also dropping the (activity, period) pairs in
    /// `dropped`.
    pub fn evaluate_strategy(
        &self,
        waiting: &WaitingRule,
        dropped: &[(u32, u32)],
    ) -> Result<Score> {
        Ok(self.compute_score(&self.propagate_strategy(waiting, dropped)?))
    }

    /// Whether `activity` may be dropped, which is so if it has a limit in `never_wait`.
    pub(super) fn is_transfer(&self, activity: u32) -> bool {
        self.never_wait.get_limit(activity) != UNLIMITED
    }

    /// Propagates the primary delays up to the horizon, following `waiting` and also dropping the
    /// (activity, period) pairs in `dropped`.
    pub(super) fn propagate_strategy(
        &self,
        waiting: &WaitingRule,
        dropped: &[(u32, u32)],
    ) -> Result<Propagation> {
        propagate_within(
            self.timetable,
            &self.primary,
            waiting,
            dropped,
            self.horizon,
        )
    }

    /// Returns what one tick of delay at `event` adds to [`Self::compute_delay_term`].
    pub(super) fn get_delay_weight(&self, event: u32) -> f64 {
        let Objective {
            cost_function,
            alpha,
            ..
        } = self.objective;
        let factor = match cost_function {
            _ if event as usize >= self.objective.counted_events => 0.0,
            CostFunction::Linear => alpha,
            CostFunction::Ratio => 1.0,
            CostFunction::Passengers(passengers) => alpha * passengers[event as usize],
        };
        factor / self.objective.unit
    }

    /// Returns the delayed events of `propagation` that count towards the cost.
    fn iter_counted_delays<'p>(
        &self,
        propagation: &'p Propagation,
    ) -> impl Iterator<Item = &'p DelayedEvent> {
        (propagation.delayed_events.iter())
            .filter(|delayed| (delayed.event as usize) < self.objective.counted_events)
    }

    /// Returns the total delay of `propagation` minus the primary delays, in multiples of
    /// `objective.unit` ticks.
    fn compute_knock_on(&self, propagation: &Propagation) -> f64 {
        let total: i128 = self
            .iter_counted_delays(propagation)
            .map(|delayed| i128::from(delayed.delay))
            .sum();
        (total - self.primary_ticks) as f64 / self.objective.unit
    }

    /// Returns the `delay` argument of [`Self::compute_cost`] for `propagation`.
    pub(super) fn compute_delay_term(&self, propagation: &Propagation) -> f64 {
        let Objective { alpha, unit, .. } = self.objective;
        match self.objective.cost_function {
            CostFunction::Linear => alpha * self.compute_knock_on(propagation),
            CostFunction::Ratio => self.compute_knock_on(propagation),
            CostFunction::Passengers(passengers) => {
                let ticks = (self.iter_counted_delays(propagation))
                    .map(|delayed| passengers[delayed.event as usize] * delayed.delay as f64);
                alpha * ticks.sum::<f64>() / unit
            }
        }
    }

    /// Returns the objective, which increases with both `delay` and the `dropped` weight.
    pub(super) fn compute_cost(&self, delay: f64, dropped: f64) -> f64 {
        match self.objective.cost_function {
            CostFunction::Ratio => {
                delay.max(0.0).powf(self.objective.alpha) / (self.denominator - dropped).max(1.0)
            }
            CostFunction::Linear | CostFunction::Passengers(_) => delay + dropped,
        }
    }

    /// Returns the score of `propagation`. If it never settles and there is no horizon, the
    /// knock-on delay is +∞.
    pub(super) fn compute_score(&self, propagation: &Propagation) -> Score {
        let weights = (propagation.missed.iter())
            .map(|missed| self.objective.weights[missed.activity as usize]);
        let mut score = Score {
            // Adding 0 turns the −0 of an empty sum into 0.
            cost: self.compute_cost(self.compute_delay_term(propagation), weights.sum()) + 0.0,
            knock_on: self.compute_knock_on(propagation),
            missed: propagation.missed.len(),
        };
        if propagation.outcome == Outcome::NeverSettles && self.horizon.is_none() {
            score.knock_on = f64::INFINITY;
            // The cost is finite only if delay has no weight and no connection is missed.
            if self.objective.alpha > 0.0 || score.missed > 0 {
                score.cost = f64::INFINITY;
            }
        }
        score
    }
}

/// Propagates delays, and omits the missed connections whose train runs after `periods`.
pub(super) fn propagate_within(
    timetable: &Timetable,
    primary: &PrimaryDelays,
    waiting: &WaitingRule,
    dropped: &[(u32, u32)],
    periods: Option<u32>,
) -> Result<Propagation> {
    let scenario = Scenario {
        primary,
        waiting,
        dropped,
        periods,
    };
    let mut propagation = propagate_delays(timetable, &scenario)?;
    if let Some(end) = periods {
        let tokens = |activity: u32| timetable.tokens()[activity as usize];
        (propagation.missed)
            .retain(|missed| missed.period.saturating_add(tokens(missed.activity)) < end);
    }
    Ok(propagation)
}
