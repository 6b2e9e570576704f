//! The events that a delay can reach, unrolled over the periods into a [`Problem`].

use num_integer::Integer;
use rustc_hash::FxHashMap;

use super::fallible::try_push;
use super::incident::Incident;
use super::problem::{Arc, GROUND, HARD_PENALTY, Problem};
use crate::Result;
use crate::delay::{Delay, PrimaryDelays, Propagation};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::try_collect;

pub(super) struct Expansion {
    /// Its `lower` bounds are the delays if no train waits, and its `upper` bounds those if all do.
    pub problem: Problem,
    /// The (event, period) of each node except the ground node.
    events: Vec<(u32, u32)>,
    /// The (activity, period) of each arc.
    pub activities: Vec<(u32, u32)>,
    /// The number of ticks in one unit of the problem's delays.
    unit: i64,
}

/// Returns the largest of `delays`, in ticks, for each (index, period).
pub(super) fn index_delays(delays: &[Delay]) -> FxHashMap<(u32, u32), i64> {
    let mut max_delays = FxHashMap::default();
    for delay in delays {
        let current = max_delays.entry((delay.index, delay.period)).or_insert(0);
        *current = delay.ticks.max(*current);
    }
    max_delays
}

impl Expansion {
    /// Unrolls the delayed events of `always_wait`, the propagation in which every train waits.
    pub fn new(incident: &Incident, always_wait: &Propagation) -> Result<Self> {
        let (timetable, mut poller) = (incident.timetable, InterruptPoller::default());
        let (event_delays, extra_times) = (&incident.primary.events, &incident.primary.activities);
        let (event_delays, extra_times) = (index_delays(event_delays), index_delays(extra_times));
        let node = |event, period| {
            always_wait
                .find_event(timetable, event, period)
                .map(|position| position as u32 + 1)
        };
        let mut arcs = Vec::new();
        let mut add_arc = |source: u32, delay: i64, activity: u32, period: u32| {
            let index = activity as usize;
            let slack =
                timetable.slack()[index] - extra_times.get(&(activity, period)).unwrap_or(&0);
            let target_period = period.saturating_add(timetable.tokens()[index]);
            let target = (delay > slack).then(|| node(timetable.target()[index], target_period));
            let Some(target) = target.flatten().filter(|&target| target != source) else {
                return Ok(());
            };
            let penalty = match incident.is_transfer(activity) {
                true => incident.objective.weights[index],
                false => HARD_PENALTY,
            };
            let arc = Arc {
                source,
                target,
                slack,
                penalty,
            };
            try_push(&mut arcs, (arc, (activity, period)))
        };
        let mut problem = Problem::new();
        for (source, delayed) in (1..).zip(&always_wait.delayed_events) {
            let lower = event_delays
                .get(&(delayed.event, delayed.period))
                .copied()
                .unwrap_or(0);
            problem.try_push(
                incident.get_delay_weight(delayed.event),
                lower,
                delayed.delay,
            )?;
            for arc in timetable.outgoing(delayed.event) {
                add_arc(source, delayed.delay, arc.activity, delayed.period)?;
                poller.step(32)?;
            }
        }
        // These activities can delay their target even if their source is on time.
        let periods =
            |&activity: &u32| (0..always_wait.periods).map(move |period| (activity, period));
        let violations = timetable.violations().iter().flat_map(periods);
        let slowed = extra_times.keys().copied();
        for (activity, period) in violations
            .filter(|key| !extra_times.contains_key(key))
            .chain(slowed)
        {
            if node(timetable.source()[activity as usize], period).is_none() {
                add_arc(GROUND, 0, activity, period)?;
            }
            poller.step(32)?;
        }
        arcs.sort_unstable_by_key(|&(arc, (activity, _))| (arc.target, activity));
        problem.arcs = try_collect(arcs.iter().map(|arc| arc.0))?;
        let unit = problem.divide_by_gcd();
        problem.lower = problem.compute_min_delays(Arc::is_hard)?;
        Ok(Self {
            problem,
            events: try_collect(
                always_wait
                    .delayed_events
                    .iter()
                    .map(|delayed| (delayed.event, delayed.period)),
            )?,
            activities: try_collect(arcs.iter().map(|arc| arc.1))?,
            unit,
        })
    }

    /// The transfers that the delay reaches if every train waits: the paper's set U.
    pub fn candidates(&self) -> impl Iterator<Item = &Arc> {
        self.problem.arcs.iter().filter(|arc| !arc.is_hard())
    }

    /// Returns a copy of `incident.primary`, plus an event delay for each candidate that `delays`
    /// satisfy and that raises its target above its lower bound. `delays[node]` is in multiples of
    /// `self.unit` ticks.
    pub fn build_primary_delays_with_holds(
        &self,
        incident: &Incident,
        delays: &[i64],
    ) -> Result<PrimaryDelays> {
        let mut primary = incident.primary.clone();
        for arc in self.candidates() {
            let (required, target) = (arc.get_required_delay(delays), arc.target as usize);
            if required > self.problem.lower[target] && required <= delays[target] {
                let (index, period) = self.events[target - 1];
                let hold = Delay {
                    index,
                    period,
                    ticks: required * self.unit,
                };
                try_push(&mut primary.events, hold)?;
            }
        }
        Ok(primary)
    }
}

impl Problem {
    /// Divides all delays by their greatest common divisor, and returns it. Costs then more often
    /// have a common step, which ends a search sooner.
    fn divide_by_gcd(&mut self) -> i64 {
        let times = self.arcs.iter().map(|arc| &arc.slack).chain(&self.lower);
        let divisor = |unit: i64, time: &i64| match unit != 0 && time % unit == 0 {
            true => unit,
            false => unit.gcd(time),
        };
        let unit = times.chain(&self.upper).fold(0, divisor).max(1);
        let slacks = self.arcs.iter_mut().map(|arc| &mut arc.slack);
        (slacks.chain(&mut self.lower).chain(&mut self.upper)).for_each(|time| *time /= unit);
        (self.weight.iter_mut()).for_each(|weight| *weight *= unit as f64);
        unit
    }
}
