//! The input of a delay propagation.

use super::waiting::WaitingRule;

/// A delay of one event or activity in one period.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Delay {
    /// The index of the event or activity.
    pub index: u32,
    /// The period in which it is delayed.
    pub period: u32,
    /// The delay in ticks.
    pub ticks: i64,
}

/// Primary delays. If an event or activity has several in one period, the largest applies.
#[derive(Debug, Clone, Default)]
pub struct PrimaryDelays {
    /// Lower bounds on the delays of events.
    pub events: Vec<Delay>,
    /// Extra times that activities take above their minimum.
    pub activities: Vec<Delay>,
}

/// The input of a propagation: the primary delays and the dispatching decisions.
#[derive(Debug, Clone, Copy)]
pub struct Scenario<'a> {
    /// The primary delays.
    pub primary: &'a PrimaryDelays,
    /// The waiting rule.
    pub waiting: &'a WaitingRule,
    /// The (activity, period) pairs that are not waited for, regardless of `waiting`.
    pub dropped: &'a [(u32, u32)],
    /// The number of periods to propagate. With `None`, propagation ends when the outcome is known.
    pub periods: Option<u32>,
}
