//! Conversion of an observed state to the conditions of the remaining run (Li, section 2.3).

use super::fleet::Fleet;
use super::run::Run;
use crate::{Error, Result};

/// The subject of a block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    /// A user is stopped, on its journey of the given cycle, or else on its first unfinished
    /// journey.
    User(u32, Option<u32>),
    /// No user may enter the resource, and any user on it is stopped.
    Resource(u32),
}

/// A block that is in effect, and its expected end.
#[derive(Debug, Clone, Copy)]
pub struct ActiveBlock {
    /// The blocked user or resource.
    pub subject: Subject,
    /// The expected end in fine ticks. For a block of unknown length, the earliest possible end.
    pub until: i64,
}

/// The positions of all users. A *journey* is a user in one cycle, with index `cycle · users +
/// user`.
#[derive(Debug, Clone)]
pub struct ObservedState {
    /// The current time.
    pub now: i64,
    /// The time of each node that has occurred.
    pub occurred: Vec<Option<i64>>,
    /// For each journey in progress, the minimum time to the end of its leg. If it is `None`, the
    /// user is assumed to have run at full speed since its last event.
    pub remaining: Vec<Option<i64>>,
}

impl ObservedState {
    /// Returns the number of events of `journey` that have occurred.
    pub(super) fn count_occurred(&self, fleet: &Fleet, journey: usize) -> usize {
        let nodes = fleet.get_journey(journey).1;
        self.occurred[nodes].iter().map_while(|time| *time).count()
    }

    /// Returns the first cycle in which `user` has not arrived, or the number of cycles.
    pub(super) fn find_current_cycle(&self, fleet: &Fleet, user: usize) -> usize {
        let journeys = (user..self.remaining.len()).step_by(fleet.users.len());
        let arrived =
            |&journey: &usize| self.occurred[fleet.get_journey(journey).1.end - 1].is_some();
        journeys.take_while(arrived).count()
    }

    /// Returns the time until which `journey` is stopped by `blocks`, if it is.
    pub(super) fn get_stop_end(
        &self,
        fleet: &Fleet,
        journey: usize,
        blocks: &[ActiveBlock],
    ) -> Option<i64> {
        let (cycle, user) = (journey / fleet.users.len(), journey % fleet.users.len());
        let applies = |block: &&ActiveBlock| match block.subject {
            Subject::User(blocked_user, blocked_cycle) => {
                blocked_user as usize == user
                    && cycle
                        == blocked_cycle.map_or_else(
                            || self.find_current_cycle(fleet, user),
                            |index| index as usize,
                        )
            }
            Subject::Resource(resource) => {
                let leg = self.count_occurred(fleet, journey).checked_sub(1);
                let leg = leg.and_then(|leg| fleet.users[user].legs.get(leg));
                leg.is_some_and(|leg| leg.resource == resource)
            }
        };
        blocks.iter().filter(applies).map(|block| block.until).max()
    }

    /// Reinitializes `run` from this state (equations 2.21 to 2.25), and excludes the alternatives
    /// that can no longer be selected.
    pub fn apply_to_run(&self, fleet: &Fleet, blocks: &[ActiveBlock], run: &mut Run) -> Result<()> {
        let journey_count = run.cycle_count * fleet.users.len();
        if self.occurred.len() != run.node_count() || self.remaining.len() != journey_count {
            return Err(Error::Invalid(
                "the observed state does not match the run's nodes and journeys".into(),
            ));
        }
        for (node, occurred) in self.occurred.iter().enumerate() {
            run.raise_release(node, self.now)?;
            if let Some(time) = *occurred {
                (run.release[node], run.occurred[node]) = (time.clamp(0, self.now), true);
            }
        }
        run.check_past()?;
        for journey in 0..journey_count {
            let ((legs, nodes), occurred_count) = (
                fleet.get_journey(journey),
                self.count_occurred(fleet, journey),
            );
            let next = nodes.start + occurred_count;
            if next == nodes.end {
                continue;
            }
            let remaining = occurred_count.checked_sub(1).map_or(0, |leg| {
                let at_full_speed = run.release[next - 1] + legs[leg].time - self.now;
                self.remaining[journey].unwrap_or(at_full_speed).max(0)
            });
            let resume_time = self.get_stop_end(fleet, journey, blocks).unwrap_or(0);
            run.raise_release(next, resume_time.max(self.now).saturating_add(remaining))?;
            for (node, leg) in nodes.zip(legs).skip(occurred_count) {
                let blocks_leg =
                    |block: &&ActiveBlock| block.subject == Subject::Resource(leg.resource);
                for block in blocks.iter().filter(blocks_leg) {
                    run.raise_release(node, block.until)?;
                }
            }
        }
        run.exclude_contradicted();
        Ok(())
    }
}
