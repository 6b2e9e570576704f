//! A timetable indexed once, so that a query costs time only for the events that it visits.

use crate::graph::{Adjacency, Arcs, Components, LongestPaths};
use crate::runtime::memory::{allocate_filled, try_collect, try_reserve};
use crate::{Error, Result};

/// The maximum slack or primary delay. It is small enough that many can be added without overflow.
pub(super) const MAX_TICKS: i64 = 1 << 52;

/// An activity in the adjacency list of one of its two events.
#[derive(Debug, Clone, Copy)]
pub struct Arc {
    /// The slack in ticks, which is the delay that the activity absorbs.
    pub slack: i64,
    /// The event at the opposite end.
    pub event: u32,
    /// The number of periods that the activity spans.
    pub tokens: u32,
    /// The index of the activity.
    pub activity: u32,
    /// The [rank](Timetable::rank) of `event`.
    pub rank: u32,
}

/// The adjacency lists of all events, in compressed sparse row form.
#[derive(Debug, Default)]
struct ArcLists {
    offsets: Vec<u32>,
    arcs: Vec<Arc>,
}

impl ArcLists {
    /// Groups `arcs` by source. `slack` and `tokens` are indexed by activity, and `rank` by event.
    fn new(arcs: Arcs, slack: &[i64], tokens: &[u32], rank: &[u32]) -> Result<Self> {
        let graph = Adjacency::new(arcs)?;
        let mut offsets = allocate_filled(arcs.node_count() + 1, 0)?;
        for (event, end) in offsets[1..].iter_mut().enumerate() {
            *end = graph.slots(event as u32).end as u32;
        }
        let arc = |(&event, &activity): (&u32, &u32)| Arc {
            slack: slack[activity as usize],
            event,
            tokens: tokens[activity as usize],
            activity,
            rank: rank[event as usize],
        };
        let arcs = try_collect(graph.targets().iter().zip(graph.arcs()).map(arc))?;
        Ok(Self { offsets, arcs })
    }

    /// Returns the adjacency list of `event`.
    #[inline]
    fn get_arcs(&self, event: u32) -> &[Arc] {
        &self.arcs[self.offsets[event as usize] as usize..self.offsets[event as usize + 1] as usize]
    }
}

/// Events and activities with their slack, and a topological order in which to compute delays.
#[derive(Debug)]
pub struct Timetable {
    source: Vec<u32>,
    target: Vec<u32>,
    slack: Vec<i64>,
    tokens: Vec<u32>,
    periodic: bool,
    outgoing: ArcLists,
    incoming: ArcLists,
    /// The strongly connected components of the activities without tokens.
    components: Components,
    cyclic: Vec<bool>,
    violations: Vec<u32>,
}

impl Timetable {
    /// Builds a timetable in linear time. If it is not `periodic`, it has only period 0.
    ///
    /// A circuit without tokens whose total slack is negative is an [`Error::Deadlock`].
    pub fn new(arcs: Arcs, slack: &[i64], tokens: &[u32], periodic: bool) -> Result<Self> {
        arcs.check_len("slack", slack.len())?;
        arcs.check_len("tokens", tokens.len())?;
        if slack
            .iter()
            .any(|value| !(-MAX_TICKS..=MAX_TICKS).contains(value))
        {
            return Err(Error::Limit(
                "the absolute value of a slack must be at most 2⁵² ticks".into(),
            ));
        }
        if !periodic && tokens.iter().any(|&count| count != 0) {
            return Err(Error::Invalid(
                "a timetable that is not periodic cannot have tokens".into(),
            ));
        }
        let components =
            Components::find_strong(&Adjacency::with_filter(arcs, |index| tokens[index] == 0)?)?;
        let rank = components.labels();
        let mut timetable = Self {
            source: try_collect(arcs.source().iter().copied())?,
            target: try_collect(arcs.target().iter().copied())?,
            slack: try_collect(slack.iter().copied())?,
            tokens: try_collect(tokens.iter().copied())?,
            periodic,
            outgoing: ArcLists::new(arcs, slack, tokens, rank)?,
            incoming: ArcLists::new(arcs.reversed(), slack, tokens, rank)?,
            cyclic: allocate_filled(arcs.node_count(), false)?,
            violations: filter_indices(arcs.len(), |index| slack[index as usize] < 0)?,
            components,
        };
        let circuit_activities =
            filter_indices(arcs.len(), |index| timetable.is_on_circuit(index))?;
        for &activity in &circuit_activities {
            timetable.cyclic[arcs.source()[activity as usize] as usize] = true;
        }
        if circuit_activities
            .iter()
            .any(|&index| slack[index as usize] < 0)
        {
            timetable.check_deadlock(arcs)?;
        }
        Ok(timetable)
    }

    /// Fails if a circuit without tokens has positive weight. The scheduled times cancel around
    /// such a circuit, so its weight is the negated total slack.
    fn check_deadlock(&self, arcs: Arcs) -> Result<()> {
        let graph = Adjacency::with_filter(arcs, |index| self.is_on_circuit(index as u32))?;
        let mut paths = LongestPaths::new(&graph, |index| -self.slack[index])?;
        for event in 0..self.event_count() as u32 {
            paths.raise_date(event, 0);
        }
        paths.propagate_dates().map_err(|error| match error {
            Error::PositiveCircuit { circuit } => Error::Deadlock { circuit },
            other => other,
        })
    }

    /// The number of events.
    pub fn event_count(&self) -> usize {
        self.cyclic.len()
    }

    /// The number of activities.
    pub fn activity_count(&self) -> usize {
        self.source.len()
    }

    /// Whether the timetable repeats, as opposed to covering a single day.
    pub fn is_periodic(&self) -> bool {
        self.periodic
    }

    /// The source event of each activity.
    pub fn source(&self) -> &[u32] {
        &self.source
    }

    /// The target event of each activity.
    pub fn target(&self) -> &[u32] {
        &self.target
    }

    /// The slack of each activity, in ticks.
    pub fn slack(&self) -> &[i64] {
        &self.slack
    }

    /// The tokens of each activity.
    pub fn tokens(&self) -> &[u32] {
        &self.tokens
    }

    /// The activities that start at `event`.
    #[inline]
    pub fn outgoing(&self, event: u32) -> &[Arc] {
        self.outgoing.get_arcs(event)
    }

    /// The activities that end at `event`.
    #[inline]
    pub fn incoming(&self, event: u32) -> &[Arc] {
        self.incoming.get_arcs(event)
    }

    /// Returns the topological rank of `event`. No activity decreases (period, rank), and events
    /// share a rank only if they lie on one circuit without tokens.
    #[inline]
    pub fn rank(&self, event: u32) -> u32 {
        self.components.labels()[event as usize]
    }

    /// The events of each rank, in order of rank.
    pub fn ranks(&self) -> impl ExactSizeIterator<Item = &[u32]> {
        (0..self.components.count()).map(|rank| self.components.members(rank))
    }

    /// Whether `event` lies on a circuit without tokens.
    #[inline]
    pub fn is_cyclic(&self, event: u32) -> bool {
        self.cyclic[event as usize]
    }

    /// Whether `activity` lies on a circuit without tokens.
    pub fn is_on_circuit(&self, activity: u32) -> bool {
        let index = activity as usize;
        self.tokens[index] == 0 && self.rank(self.source[index]) == self.rank(self.target[index])
    }

    /// The activities with negative slack. The timetable is realistic if there is none.
    pub fn violations(&self) -> &[u32] {
        &self.violations
    }

    /// Fails if an index in `events` is out of range.
    pub(super) fn check_events(&self, events: &[u32]) -> Result<()> {
        let unknown = events
            .iter()
            .find(|&&event| event as usize >= self.event_count());
        unknown.map_or(Ok(()), |event| {
            Err(Error::Invalid(format!("there is no event {event}")))
        })
    }

    /// Fails if the index `activity` is out of range.
    pub(super) fn check_activity(&self, activity: u32) -> Result<()> {
        if activity as usize >= self.activity_count() {
            return Err(Error::Invalid(format!("there is no activity {activity}")));
        }
        Ok(())
    }
}

/// Returns the indices below `count` for which `predicate` is true.
fn filter_indices(count: usize, predicate: impl Fn(u32) -> bool) -> Result<Vec<u32>> {
    let mut indices = Vec::new();
    for index in (0..count as u32).filter(|&index| predicate(index)) {
        try_reserve(&mut indices, 1)?;
        indices.push(index);
    }
    Ok(indices)
}
