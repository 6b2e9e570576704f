//! Users with routes over resources, and the control arcs that separate them.

use std::ops::Range;

use super::model::{Model, Precedence};
use crate::graph::NONE;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{require_memory, try_with_capacity};
use crate::{Error, Result};

/// One leg of a route, between two locations. Times are in fine ticks.
#[derive(Debug, Clone, Copy)]
pub struct Leg {
    /// The minimum duration.
    pub time: i64,
    /// The length; 0 for work that has no speed.
    pub length: f64,
    /// The resource that the leg occupies from start to end, or `NONE`.
    pub resource: u32,
    /// The locations at which the leg starts and ends.
    pub endpoints: (u32, u32),
    /// How long the resource is reserved before the leg starts.
    pub margin_before: i64,
    /// How long the resource stays blocked after the leg ends.
    pub margin_after: i64,
    /// Like `margin_after`, for a user that enters where this one left.
    pub margin_after_facing: i64,
    /// The leg's position in a cycle if the order on the resource is fixed, or `NONE`.
    pub rank: u32,
}

/// A train or a batch, in one cycle.
#[derive(Debug, Clone)]
pub struct User {
    /// The legs of its route.
    pub legs: Vec<Leg>,
    /// The user that it continues as in the next cycle, or `NONE`.
    pub next_user: u32,
    /// The minimum time from its arrival to its start as `next_user`.
    pub turnaround: i64,
    /// Its earliest start in cycle 0.
    pub release: i64,
}

/// Users and their model. Each user has one event for its start and one for the end of each leg.
#[derive(Debug, Clone)]
pub struct Fleet {
    pub(super) users: Vec<User>,
    pub(super) owner: Vec<u32>,
    first_event: Vec<usize>,
    model: Model,
    competing_events: Vec<(u32, u32)>,
}

/// A leg on a resource, and the event at which it starts.
type Visit<'a> = (u32, &'a Leg);

/// Returns the arc by which `second` enters the resource only after `first` has left it and both
/// margins have passed. `second` belongs to a cycle that is `tokens` later.
fn make_control_arc((start, first): Visit, (target, second): Visit, tokens: i32) -> Precedence {
    let facing = first.endpoints.1 == second.endpoints.0;
    let margin = if facing {
        first.margin_after_facing
    } else {
        first.margin_after
    };
    Precedence {
        source: start + 1,
        target,
        weight: margin.saturating_add(second.margin_before),
        tokens,
    }
}

impl Fleet {
    /// Generates the model, with one choice for each pair of legs of different users on one
    /// resource. Its size is quadratic in the number of legs on a resource.
    ///
    /// A user may precede one from up to `overlap` cycles earlier; 0 is Li's conservative condition
    /// (section 3.1). A choice between a and b has 2 · (`overlap` + 1) alternatives (equation 4.2):
    /// a precedes b; b precedes a; a precedes the previous cycle's b; b precedes the previous
    /// cycle's a; and so on.
    pub fn new(users: Vec<User>, overlap: u8) -> Result<Self> {
        let (mut owner, mut first_event, mut visits) = (Vec::new(), vec![0], Vec::new());
        let (mut arcs, mut output, mut release) = (Vec::new(), Vec::new(), Vec::new());
        for (index, user) in users.iter().enumerate() {
            let is_valid_leg = |leg: &Leg| leg.length == 0.0 || (leg.length > 0.0 && leg.time > 0);
            let is_next_valid = user.next_user == NONE || (user.next_user as usize) < users.len();
            if user.legs.is_empty() || !user.legs.iter().all(is_valid_leg) || !is_next_valid {
                return Err(Error::Invalid(format!(
                    "user {index} has no legs, an invalid leg or an unknown next user"
                )));
            }
            for (source, leg) in (owner.len() as u32..).zip(&user.legs) {
                arcs.push(Precedence {
                    source,
                    target: source + 1,
                    weight: leg.time,
                    tokens: 0,
                });
                visits.extend((leg.resource != NONE).then_some((source, leg)));
            }
            owner.resize(owner.len() + user.legs.len() + 1, index as u32);
            release.resize(owner.len(), user.release);
            output.resize(owner.len() - 1, false);
            output.push(true);
            first_event.push(owner.len());
        }
        for (user, &end) in users.iter().zip(&first_event[1..]) {
            arcs.extend((user.next_user != NONE).then(|| Precedence {
                source: end as u32 - 1,
                target: first_event[user.next_user as usize] as u32,
                weight: user.turnaround,
                tokens: 1,
            }));
        }
        visits.sort_by_key(|(_, leg)| leg.resource);
        let resources = || visits.chunk_by(|a, b| a.1.resource == b.1.resource);
        let max_lead = i32::from(overlap);
        let (alternative_count, arcs_per_alternative) =
            (2 * max_lead as usize + 2, 2 * max_lead as usize + 1);
        let pair_count: u128 = resources()
            .map(|resource_visits| (resource_visits.len() as u128).pow(2) / 2)
            .sum();
        let max_arcs = pair_count * (alternative_count * arcs_per_alternative + 3) as u128
            + visits.len() as u128;
        if max_arcs >= 1 << 28 {
            let message = format!("the users need {max_arcs} control arcs, and the limit is 2²⁸");
            return Err(Error::Limit(message));
        }
        require_memory(max_arcs * 64, || {
            format!("a model of {max_arcs} control arcs")
        })?;

        let (mut competing_visits, mut poller) = (Vec::new(), InterruptPoller::default());
        for resource_visits in resources() {
            for (index, &a) in resource_visits.iter().enumerate() {
                arcs.push(make_control_arc(a, a, 1));
                for &b in &resource_visits[index + 1..] {
                    let is_same_user = owner[a.0 as usize] == owner[b.0 as usize];
                    let is_open = !is_same_user && a.1.rank == NONE;
                    let cycle_distance = if is_open { max_lead + 1 } else { 1 };
                    arcs.extend([
                        make_control_arc(a, b, cycle_distance),
                        make_control_arc(b, a, cycle_distance),
                    ]);
                    if is_open {
                        competing_visits.push((a, b));
                    } else if !is_same_user {
                        let (first, second) = if a.1.rank < b.1.rank { (a, b) } else { (b, a) };
                        arcs.push(make_control_arc(first, second, 0));
                    }
                }
                poller.step(resource_visits.len())?;
            }
        }
        let mut first_arc = try_with_capacity(competing_visits.len() * alternative_count + 1)?;
        for &(a, b) in &competing_visits {
            for lowest in (0..=max_lead).flat_map(|lead| [-lead, lead + 1]) {
                first_arc.push(arcs.len() as u32);
                // Arcs implied by the lowest order are retained, because plans may change between
                // cycles.
                arcs.extend((-max_lead..=max_lead).map(|order| match order >= lowest {
                    true => make_control_arc(a, b, order),
                    false => make_control_arc(b, a, -order),
                }));
            }
            poller.step(alternative_count * arcs_per_alternative)?;
        }
        first_arc.push(arcs.len() as u32);
        let first_alternative =
            (0..=competing_visits.len()).map(|choice| (choice * alternative_count) as u32);
        let first_alternative = first_alternative.collect();
        Ok(Self {
            model: Model::new(arcs, first_arc, first_alternative, output, release, true)?,
            competing_events: competing_visits.iter().map(|(a, b)| (a.0, b.0)).collect(),
            users,
            owner,
            first_event,
        })
    }

    /// The generated model, which is strict.
    pub fn model(&self) -> &Model {
        &self.model
    }

    /// For each choice, the events at which its two users enter the resource.
    pub fn competing_events(&self) -> &[(u32, u32)] {
        &self.competing_events
    }

    /// The number of users.
    pub fn user_count(&self) -> usize {
        self.users.len()
    }

    /// The user of each event.
    pub fn owner(&self) -> &[u32] {
        &self.owner
    }

    /// Returns the legs and nodes of the journey with index `cycle · users + user`.
    pub(super) fn get_journey(&self, journey: usize) -> (&[Leg], Range<usize>) {
        let (cycle, user) = (journey / self.users.len(), journey % self.users.len());
        let base = cycle * self.model.event_count;
        let nodes = base + self.first_event[user]..base + self.first_event[user + 1];
        (&self.users[user].legs, nodes)
    }
}
