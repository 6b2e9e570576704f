//! The objective of a dispatch, and the score of a strategy.

use crate::delay::Timetable;
use crate::{Error, Result};

/// How delay and dropped transfers are combined into one cost.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum CostFunction<'a> {
    /// alpha · knock-on delay + the weight of the dropped transfers.
    Linear,
    /// (knock-on delay)^alpha ÷ (1 + the weight of the candidates that are kept): the paper's J.
    Ratio,
    /// alpha · Σ passengers · delay + the weight of the dropped transfers. The slice holds the
    /// number of passengers whose journey ends at each event.
    Passengers(&'a [f64]),
}

/// The objective to minimize.
#[derive(Debug, Clone, Copy)]
pub struct Objective<'a> {
    /// The formula of the cost.
    pub cost_function: CostFunction<'a>,
    /// The weight of the delay, or for the ratio its exponent.
    pub alpha: f64,
    /// For each activity, the weight of dropping it. Only the entries of transfers are read.
    pub weights: &'a [f64],
    /// The number of leading events whose delay counts. The others only pass delay on, and must
    /// have no primary delay.
    pub counted_events: usize,
    /// The number of ticks in the time unit of the costs.
    pub unit: f64,
}

/// The cost of a strategy.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Score {
    /// The value of the objective; +∞ if the delay never settles.
    pub cost: f64,
    /// The knock-on delay in the objective's unit; +∞ if the delay never settles.
    pub knock_on: f64,
    /// The number of missed connections in the propagated periods.
    pub missed: usize,
}

impl Objective<'_> {
    /// Fails unless there is a weight for each activity, any passenger counts are one per counted
    /// event, all values are from 0 to 10³⁰, and `unit` and the ratio's exponent are
    /// positive.
    pub(super) fn validate_values(&self, timetable: &Timetable) -> Result<()> {
        let are_costs = |costs: &[f64]| costs.iter().all(|cost| (0.0..=1e30).contains(cost));
        let is_valid = |costs: &[f64], count: usize| costs.len() == count && are_costs(costs);
        let is_function_valid = match self.cost_function {
            CostFunction::Linear => true,
            CostFunction::Ratio => self.alpha > 0.0,
            CostFunction::Passengers(passengers) => is_valid(passengers, self.counted_events),
        };
        let are_factors = are_costs(&[self.alpha, self.unit, 1.0 / self.unit]);
        if is_function_valid && are_factors && is_valid(self.weights, timetable.activity_count()) {
            return Ok(());
        }
        let message = "an objective needs a weight for each activity and passengers for each \
                       event, all numbers from 0 to 10³⁰, and for the ratio a positive exponent";
        Err(Error::Invalid(message.into()))
    }
}
