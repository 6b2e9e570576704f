//! Lowering dates until every constraint holds.
//!
//! The unit of work is a stop and the span of its dates that changed. A visit restores the stop's
//! headways by one sweep in each direction, applies its peaks, and propagates the span through its
//! links. Passes over the stops alternate in direction, because runs bound earlier stops and
//! waiting limits bound later ones.
//!
//! [`crate::graph::LongestPaths`] does not apply: a link represents a row of arcs, which are never
//! built and are applied in vectorized loops, and headways and peaks depend on the dates
//! themselves.
//!
//! Most problems converge in a few passes. One that does not may be decreasing slowly around a
//! circuit, so from then on each date records its cause, and circuits of causes are detected.

use std::ops::Range;

use super::cause::Cause;
use super::layout::Layout;
use super::problem::Departure;
use super::row::{Span, Sweep, lower_dates};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::allocate_filled;
use crate::{Error, Result};

/// Sums of dates and durations are exact below this magnitude.
const MAX_EXACT: f64 = (1u64 << 52) as f64;
/// The number of steps per date after which causes are recorded.
const STEPS_BEFORE_CAUSE_TRACKING: u64 = 64;
/// The fixed cost of a visit or a link, in steps.
const OVERHEAD_STEPS: usize = 8;

/// Returns the error for a date that is too large to be exact in an `f64`.
pub(super) fn make_overflow_error() -> Error {
    Error::Overflow("the times of this timetable are too large to be exact".into())
}

/// The reason why a descent stopped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Termination {
    Converged,
    /// `departure` is too early for `rule`. Without a rule, it lies on a circuit that decreases
    /// without bound.
    Infeasible {
        departure: Departure,
        rule: Option<u32>,
    },
    StepLimitReached,
}

pub(super) struct Descent<'a> {
    pub layout: &'a Layout<'a>,
    pub dates: Vec<f64>,
    /// Empty until causes are recorded.
    pub causes: Vec<Cause>,
    /// For each stop, the dates that still have to be propagated through its links.
    changed: Vec<Span>,
    /// For each stop, the changed dates that may violate its headways.
    unchecked: Vec<Span>,
    /// A bit set of the stops that have changes.
    pending: Vec<u64>,
    /// The departure that changed most recently.
    last_changed: Departure,
    pub steps: u64,
    pub poller: InterruptPoller,
}

impl<'a> Descent<'a> {
    /// Starts with every date at `top`.
    pub fn new(layout: &'a Layout<'a>, top: f64) -> Result<Self> {
        let stop_count = layout.rows.len();
        let mut descent = Self {
            layout,
            dates: allocate_filled(layout.date_count, top)?,
            causes: Vec::new(),
            changed: allocate_filled(stop_count, Span::EMPTY)?,
            unchecked: allocate_filled(stop_count, Span::EMPTY)?,
            pending: allocate_filled(stop_count.div_ceil(64), 0)?,
            last_changed: Departure { stop: 0, index: 0 },
            steps: 0,
            poller: InterruptPoller::default(),
        };
        for (stop, row) in (0..).zip(&layout.rows) {
            if top.is_finite() {
                descent.mark_changed(stop, 0..row.len, true);
            } else if !layout.peaks.slots(stop).is_empty() {
                descent.mark_changed(stop, 0..1, false);
            }
        }
        Ok(descent)
    }

    /// Enables the recording of causes, with every cause initially [`Cause::Unbounded`].
    pub fn record_causes(&mut self) -> Result<()> {
        self.causes = allocate_filled(self.dates.len(), Cause::Unbounded)?;
        Ok(())
    }

    /// Returns whether no date is ⊤. Fails if a date is too large to be exact.
    pub fn is_bounded(&self) -> Result<bool> {
        let mut bounded = true;
        for row in &self.layout.rows {
            let dates = &self.dates[row.start..][..row.len];
            if dates[row.len - 1] >= MAX_EXACT {
                if dates[dates.partition_point(|&date| date < MAX_EXACT)].is_finite() {
                    return Err(make_overflow_error());
                }
                bounded = false;
            }
        }
        Ok(bounded)
    }

    /// Lowers the dates until they converge, or for about `step_limit` steps.
    pub fn run_descent(&mut self, step_limit: u64) -> Result<Termination> {
        for &(constraint, deadline) in &self.layout.deadlines {
            self.lower_date(
                deadline.departure,
                deadline.date as f64,
                Cause::Deadline(constraint),
            );
        }
        let size = (self.dates.len() + OVERHEAD_STEPS * self.changed.len()) as u64;
        let mut next_circuit_check = if self.causes.is_empty() {
            STEPS_BEFORE_CAUSE_TRACKING * size
        } else {
            0
        };
        let (mut position, mut upwards) = (self.changed.len().saturating_sub(1), false);
        while let Some(stop) = self.find_next_stop(position, upwards).or_else(|| {
            upwards = !upwards;
            self.find_next_stop(position, upwards)
        }) {
            position = stop;
            let steps_before = self.steps;
            if let Some(end) = self.visit_stop(stop as u32)? {
                return Ok(end);
            }
            self.poller.step((self.steps - steps_before) as usize)?;
            if self.steps > step_limit {
                return Ok(Termination::StepLimitReached);
            }
            if self.steps < next_circuit_check {
                continue;
            }
            if self.causes.is_empty() {
                self.record_causes()?;
            }
            let (step_count, unbounded) = self.break_circuit(self.last_changed)?;
            if let Some(departure) = unbounded {
                return Ok(Termination::Infeasible {
                    departure,
                    rule: None,
                });
            }
            next_circuit_check = self.steps + 256 + 16 * step_count;
        }
        Ok(Termination::Converged)
    }

    /// Returns the nearest pending stop in one direction, including `from`.
    #[inline]
    fn find_next_stop(&self, from: usize, upwards: bool) -> Option<usize> {
        let (mut word, bit) = (from / 64, from % 64);
        let mask = if upwards { !0 << bit } else { !0 >> (63 - bit) };
        let mut bits = self.pending.get(word)? & mask;
        while bits == 0 {
            word = if upwards {
                word + 1
            } else {
                word.checked_sub(1)?
            };
            bits = *self.pending.get(word)?;
        }
        let bit = if upwards {
            bits.trailing_zeros()
        } else {
            bits.ilog2()
        };
        Some(64 * word + bit as usize)
    }

    /// Marks `stop` as pending because its departures in `range` changed. With `needs_check`, their
    /// headways are also checked at the next visit.
    #[inline]
    fn mark_changed(&mut self, stop: u32, range: Range<usize>, needs_check: bool) {
        self.last_changed = Departure {
            stop,
            index: range.start as u32,
        };
        let stop = stop as usize;
        self.changed[stop].extend_to(&range);
        if needs_check {
            self.unchecked[stop].extend_to(&range);
        }
        self.pending[stop / 64] |= 1 << (stop % 64);
    }

    /// Lowers the date of `departure` to at most `date`.
    pub fn lower_date(&mut self, departure: Departure, date: f64, cause: Cause) {
        let index = self.layout.get_index(departure);
        if date < self.dates[index] {
            self.dates[index] = date;
            if let Some(recorded) = self.causes.get_mut(index) {
                *recorded = cause;
            }
            self.mark_changed(
                departure.stop,
                departure.index as usize..departure.index as usize + 1,
                true,
            );
        }
    }

    /// Restores the headways of `stop`, applies its floors and peaks, and propagates its changes
    /// through its links. Returns `Some` if a floor or a peak is infeasible.
    #[inline]
    fn visit_stop(&mut self, stop: u32) -> Result<Option<Termination>> {
        let (layout, row) = (self.layout, stop as usize);
        self.steps += OVERHEAD_STEPS as u64;
        let unchecked = self.unchecked[row].take();
        if !unchecked.is_empty() {
            self.restore_headways(stop, unchecked);
        }
        if self.dates[layout.rows[row].start] <= -MAX_EXACT {
            return Err(make_overflow_error());
        }
        if let Some(end) = self.check_floors(stop).or_else(|| self.apply_peaks(stop)) {
            return Ok(Some(end));
        }
        // A row is propagated only once it satisfies its headways. Until then it remains pending.
        if self.unchecked[row].end == 0 {
            self.pending[row / 64] &= !(1 << (row % 64));
            let changed = self.changed[row].take();
            for (_, link) in layout.links.outgoing_arcs(stop) {
                self.propagate_link(link, &changed);
            }
        }
        Ok(None)
    }

    /// Lowers dates of `stop` to satisfy its headways, sweeping outward from the departures in
    /// `unchecked`. The stop stays pending if it needs another sweep.
    fn restore_headways(&mut self, stop: u32, unchecked: Range<usize>) {
        let layout = self.layout;
        let row = layout.rows[stop as usize];
        let indices = row.start..row.start + row.len;
        let mut sweep = Sweep {
            dates: &mut self.dates[indices.clone()],
            causes: self.causes.get_mut(indices).unwrap_or_default(),
            span: unchecked,
        };
        let recheck = if let Some((min_offset, max_offset)) = layout.get_constant_offsets(stop) {
            sweep.sweep_backward(|date| date + min_offset);
            let lowered = sweep.sweep_forward(|date| date + max_offset);
            // A date lowered by the maximum headway still satisfies a minimum headway that is no
            // larger.
            lowered.filter(|_| min_offset + max_offset < 0.0)
        } else {
            let min_offset = layout.get_min_headway(stop);
            sweep.sweep_backward(|date| min_offset.compute_bound(date));
            (layout.get_max_headway(stop))
                .and_then(|max_offset| sweep.sweep_forward(|date| max_offset.compute_bound(date)))
        };
        let span = sweep.span;
        self.steps += 2 * span.len() as u64;
        self.changed[stop as usize].extend_to(&span);
        if let Some(recheck) = recheck {
            self.mark_changed(stop, recheck, true);
        }
    }

    /// Returns [`Termination::Infeasible`] for the first violated floor of `stop`, if any.
    #[inline]
    fn check_floors(&self, stop: u32) -> Option<Termination> {
        let layout = self.layout;
        let constraints = layout.floors.outgoing_arcs(stop);
        let mut floors =
            constraints.map(|(_, constraint)| layout.problem.floors[constraint as usize]);
        let violated = floors
            .find(|floor| self.dates[layout.get_index(floor.departure)] < floor.date as f64)?;
        Some(Termination::Infeasible {
            departure: violated.departure,
            rule: Some(violated.rule),
        })
    }

    /// For each peak, requires the first departures that do not precede its window to leave by its
    /// end. Returns `Some` if too few such departures remain.
    #[inline]
    fn apply_peaks(&mut self, stop: u32) -> Option<Termination> {
        let layout = self.layout;
        for (_, constraint) in layout.peaks.outgoing_arcs(stop) {
            let (peak, row) = (
                layout.problem.peaks[constraint as usize],
                layout.rows[stop as usize],
            );
            let dates = &self.dates[row.start..][..row.len];
            let early_count = dates.partition_point(|&date| date < peak.start as f64);
            self.steps += OVERHEAD_STEPS as u64;
            if row.len - early_count < peak.departure_count as usize {
                let index = (row.len as u32).saturating_sub(peak.departure_count);
                return Some(Termination::Infeasible {
                    departure: Departure { stop, index },
                    rule: Some(peak.rule),
                });
            }
            let index = early_count as u32 + peak.departure_count - 1;
            self.lower_date(
                Departure { stop, index },
                peak.end as f64,
                Cause::Peak(constraint),
            );
        }
        None
    }

    /// Lowers the targets of the link with index `constraint` whose sources are in `changed`, a
    /// range of departures of its source stop.
    #[inline]
    fn propagate_link(&mut self, constraint: u32, changed: &Range<usize>) {
        let layout = self.layout;
        let link = &layout.problem.links[constraint as usize];
        let (first, weight) = (link.source.index as usize, link.weight as f64);
        // Pairs are indexed from the link's first pair.
        let pairs = changed.start.saturating_sub(first)
            ..changed.end.saturating_sub(first).min(link.count as usize);
        self.steps += (OVERHEAD_STEPS + pairs.len()) as u64;
        if pairs.is_empty() {
            return;
        }
        let [source, target] = [link.source, link.target]
            .map(|end| layout.get_index(end))
            .map(|index| index + pairs.start..index + pairs.end);
        let lowered = if self.causes.is_empty()
            && let Ok([bounds, dates]) = self
                .dates
                .get_disjoint_mut([source.clone(), target.clone()])
        {
            lower_dates(dates, bounds, weight)
        } else {
            let mut lowered = Span::EMPTY;
            for (pair, (from, to)) in source.zip(target).enumerate() {
                if self.dates[from] + weight < self.dates[to] {
                    self.dates[to] = self.dates[from] + weight;
                    if let Some(cause) = self.causes.get_mut(to) {
                        *cause = Cause::Link(constraint);
                    }
                    lowered.extend_to(&(pair..pair + 1));
                }
            }
            lowered.take()
        };
        if !lowered.is_empty() {
            let offset = link.target.index as usize + pairs.start;
            let needs_check = !layout.preserves_headways[constraint as usize];
            self.mark_changed(
                link.target.stop,
                offset + lowered.start..offset + lowered.end,
                needs_check,
            );
        }
    }
}
