//! Tracing the causes of dates: around a circuit, back to a fixed date, and over a proof of
//! infeasibility.

use super::cause::Cause;
use super::descent::Descent;
use super::headway::HeadwayBound;
use super::problem::Departure;
use crate::Result;
use crate::runtime::memory::{allocate_filled, try_reserve};

impl Descent<'_> {
    /// Returns the constraint that last lowered the date of `departure`. Causes must be recorded.
    fn get_cause(&self, departure: Departure) -> Cause {
        self.causes[self.layout.get_index(departure)]
    }

    /// Returns the current date of `departure`.
    fn get_date(&self, departure: Departure) -> f64 {
        self.dates[self.layout.get_index(departure)]
    }

    /// Returns the departure from whose date that of `departure` was derived.
    fn get_parent(&self, departure: Departure) -> Option<Departure> {
        let (stop, index) = match self.get_cause(departure) {
            Cause::MinHeadway => (departure.stop, departure.index + 1),
            Cause::MaxHeadway => (departure.stop, departure.index - 1),
            Cause::Link(constraint) => {
                let link = &self.layout.problem.links[constraint as usize];
                let pair = departure.index - link.target.index;
                (link.source.stop, link.source.index + pair)
            }
            Cause::Unbounded | Cause::Deadline(_) | Cause::Peak(_) => return None,
        };
        Some(Departure { stop, index })
    }

    /// Returns the headway that last lowered the date of `departure`, or `None` for any other
    /// cause.
    fn get_headway_bound(&self, departure: Departure) -> Option<&HeadwayBound> {
        match self.get_cause(departure) {
            Cause::MinHeadway => Some(self.layout.get_min_headway(departure.stop)),
            Cause::MaxHeadway => self.layout.get_max_headway(departure.stop),
            _ => None,
        }
    }

    /// Follows causes from `start`. If they form a circuit, lowers it in one step as far as
    /// repeated traversals would. Returns the number of steps taken, and a departure whose date
    /// decreases without bound, if any.
    pub(super) fn break_circuit(&mut self, start: Departure) -> Result<(u64, Option<Departure>)> {
        // Each date has one cause, so Brent's cycle detection applies, in constant memory: the
        // anchor moves to the walker after 1, 2, 4, … steps.
        let (mut anchor, mut walker, mut step_count) = (start, start, 0u64);
        loop {
            let Some(parent) = self.get_parent(walker) else {
                return Ok((step_count, None));
            };
            (walker, step_count) = (parent, step_count + 1);
            self.poller.step(1)?;
            if walker == anchor {
                break;
            }
            if step_count.is_power_of_two() {
                anchor = walker;
            }
        }
        let mut circuit = vec![anchor];
        while let Some(parent) = self.get_parent(walker).filter(|&parent| parent != anchor) {
            try_reserve(&mut circuit, 1)?;
            circuit.push(parent);
            walker = parent;
        }
        let mut date = self.get_date(anchor);
        loop {
            let (bound, linear_range) = self.traverse_circuit(&circuit, date);
            self.poller.step(circuit.len())?;
            if bound >= date {
                break;
            }
            if linear_range.is_infinite() {
                return Ok((step_count, Some(anchor)));
            }
            // One traversal lowers the date by the same amount, from `date` down to `date −
            // linear_range`.
            date = bound - linear_range;
        }
        self.lower_date(anchor, date, self.get_cause(anchor));
        Ok((step_count, None))
    }

    /// Returns the bound that one traversal of `circuit` puts on its first departure, starting from
    /// `date`, and how far `date` can decrease with the bound decreasing equally.
    fn traverse_circuit(&self, circuit: &[Departure], mut date: f64) -> (f64, f64) {
        let mut linear_range = f64::INFINITY;
        for &departure in circuit.iter().rev() {
            if let Some(headway) = self.get_headway_bound(departure) {
                linear_range = linear_range.min(headway.get_linear_range(date));
                date = headway.compute_bound(date);
            } else if let Cause::Link(constraint) = self.get_cause(departure) {
                date += self.layout.problem.links[constraint as usize].weight as f64;
            }
        }
        (date, linear_range)
    }

    /// Returns the chain of causes from `start` to a deadline, a peak or a change of headway.
    pub(super) fn trace_chain(&mut self, start: Departure) -> Result<Vec<(Departure, Cause)>> {
        let (mut chain, mut visited) = (Vec::new(), allocate_filled(self.dates.len(), false)?);
        let mut next = Some(start);
        while let Some(departure) = next {
            if std::mem::replace(&mut visited[self.layout.get_index(departure)], true) {
                break;
            }
            self.poller.step(1)?;
            try_reserve(&mut chain, 1)?;
            chain.push((departure, self.get_cause(departure)));
            let is_capped = |parent| {
                self.get_headway_bound(departure)
                    .is_some_and(|headway| headway.is_capped(self.get_date(parent)))
            };
            next = self
                .get_parent(departure)
                .filter(|&parent| !is_capped(parent));
        }
        Ok(chain)
    }

    /// Marks in `rules` those on which the date of `start` depends.
    pub(super) fn mark_rules(&mut self, start: Departure, rules: &mut [bool]) -> Result<()> {
        let problem = self.layout.problem;
        let mut visited = allocate_filled(self.dates.len(), false)?;
        let mut next = Some(start);
        while let Some(departure) = next {
            if std::mem::replace(&mut visited[self.layout.get_index(departure)], true) {
                break;
            }
            self.poller.step(1)?;
            next = self.get_parent(departure);
            let rule = match self.get_cause(departure) {
                Cause::Link(constraint) => Some(problem.links[constraint as usize].rule),
                Cause::Deadline(constraint) => Some(problem.deadlines[constraint as usize].rule),
                Cause::Peak(constraint) => {
                    // The peak applies to this departure because an earlier one precedes its
                    // window.
                    let peak = problem.peaks[constraint as usize];
                    let earlier_index = departure.index.checked_sub(peak.departure_count);
                    next = earlier_index.map(|index| Departure { index, ..departure });
                    Some(peak.rule)
                }
                _ => self
                    .get_headway_bound(departure)
                    .and_then(|headway| headway.rule),
            };
            if let Some(rule) = rule {
                rules[rule as usize] = true;
            }
        }
        Ok(())
    }
}
