//! Rules for how long a train waits for a delayed feeder (De Vries, De Schutter and De Moor, 1998,
//! section 4).

use super::timetable::Timetable;
use crate::{Error, Result};

/// The waiting limit of an activity that is always waited for.
pub const UNLIMITED: i64 = i64::MAX;

/// The maximum delay that each activity passes on to its target.
#[derive(Debug, Clone, Default)]
pub struct WaitingRule {
    /// Empty if every activity is unlimited.
    limits: Vec<i64>,
    foresight: bool,
}

impl WaitingRule {
    /// Returns the rule by which every train waits for every feeder.
    pub fn always() -> Self {
        Self::default()
    }

    /// Returns the rule by which a train waits up to `limits[activity]` ticks, where [`UNLIMITED`]
    /// means no limit. With `foresight` it does not wait at all for a feeder that will exceed the
    /// limit, which is the paper's condition 14.
    pub fn new(limits: Vec<i64>, foresight: bool) -> Result<Self> {
        if limits.iter().any(|&ticks| ticks < 0) {
            return Err(Error::Invalid("a waiting time must not be negative".into()));
        }
        Ok(Self { limits, foresight })
    }

    /// Returns the waiting limit of `activity` in ticks.
    #[inline]
    pub fn get_limit(&self, activity: u32) -> i64 {
        *self.limits.get(activity as usize).unwrap_or(&UNLIMITED)
    }

    /// Whether a train departs on time when its feeder will exceed the limit.
    pub fn has_foresight(&self) -> bool {
        self.foresight
    }

    /// Returns the delay that `activity` passes on, if keeping the connection takes
    /// `required_delay`. Both are in ticks.
    #[inline]
    pub fn get_passed_delay(&self, activity: u32, required_delay: i64) -> i64 {
        match self.get_limit(activity) {
            limit if required_delay <= limit => required_delay,
            _ if self.foresight => 0,
            limit => limit,
        }
    }

    /// Like [`Self::get_passed_delay`], for an activity on a circuit without tokens. There the
    /// feeder also waits for the train, so foresight does not apply.
    #[inline]
    pub fn get_passed_delay_on_circuit(&self, activity: u32, required_delay: i64) -> i64 {
        required_delay.min(self.get_limit(activity))
    }

    /// Fails unless the rule has either no limits or one for each activity of `timetable`.
    pub(super) fn validate_length(&self, timetable: &Timetable) -> Result<()> {
        let (limit_count, activity_count) = (self.limits.len(), timetable.activity_count());
        if limit_count == 0 || limit_count == activity_count {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "there are {activity_count} activities, but {limit_count} waiting times"
        )))
    }
}
