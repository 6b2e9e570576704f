//! The constraints of the active rules, grouped by the stop whose dates they read.

use super::headway::HeadwayBound;
use super::problem::{Deadline, Departure, Link, Problem};
use crate::Result;
use crate::graph::{Adjacency, Arcs};
use crate::runtime::memory::{try_collect, try_reserve, try_with_capacity};

#[derive(Debug, Clone, Copy)]
pub(super) struct Row {
    /// The index of the stop's first date.
    pub start: usize,
    pub len: usize,
    min_headway: usize,
    max_headway: Option<usize>,
}

pub(super) struct Layout<'a> {
    pub problem: &'a Problem,
    pub rows: Vec<Row>,
    pub date_count: usize,
    bounds: Vec<HeadwayBound>,
    /// Each active deadline, with its index in the problem.
    pub deadlines: Vec<(u32, Deadline)>,
    pub links: Adjacency,
    pub floors: Adjacency,
    pub peaks: Adjacency,
    /// For each of the problem's links, whether applying it preserves the headways of its target.
    pub preserves_headways: Vec<bool>,
}

/// Returns, for each stop, the indices of the active `items` that `stop` assigns to it, as the arcs
/// of an adjacency list.
fn group_by_stop<T: Sync>(
    problem: &Problem,
    items: &[T],
    stop: impl Fn(&T) -> u32,
    is_active: impl Fn(&T) -> bool + Sync,
) -> Result<Adjacency> {
    let stops = try_collect(items.iter().map(stop))?;
    let arcs = Arcs::new(problem.stops.len(), &stops, &stops)?;
    Adjacency::with_filter(arcs, |item| is_active(&items[item]))
}

impl<'a> Layout<'a> {
    /// Validates `problem`, and groups the constraints of the rules for which `is_active` is true.
    pub fn new(problem: &'a Problem, is_active: impl Fn(u32) -> bool + Sync) -> Result<Self> {
        problem.validate_constraints()?;
        // Entry 0 is the order of departures. Each headway follows twice: as a minimum and as a
        // maximum.
        let mut bounds = try_with_capacity(1 + 2 * problem.headways.len())?;
        bounds.push(HeadwayBound::from_order());
        for headway in &problem.headways {
            bounds.extend([
                HeadwayBound::new(headway, -1)?,
                HeadwayBound::new(headway, 1)?,
            ]);
        }
        let active_index = |headway: Option<u32>| {
            (headway.map(|index| index as usize))
                .filter(|&index| is_active(problem.headways[index].rule))
        };
        let mut date_count = 0;
        let rows = try_collect(problem.stops.iter().map(|stop| {
            let (start, len) = (date_count, stop.departure_count as usize);
            date_count += len;
            Row {
                start,
                len,
                min_headway: active_index(stop.min_headway).map_or(0, |index| 1 + 2 * index),
                max_headway: active_index(stop.max_headway).map(|index| 2 + 2 * index),
            }
        }))?;
        let mut deadlines = Vec::new();
        try_reserve(&mut deadlines, problem.deadlines.len())?;
        let indexed = (0..).zip(problem.deadlines.iter().copied());
        deadlines.extend(indexed.filter(|(_, deadline)| is_active(deadline.rule)));
        let Problem {
            links,
            floors,
            peaks,
            ..
        } = problem;
        let mut layout = Self {
            problem,
            rows,
            date_count,
            bounds,
            deadlines,
            links: group_by_stop(
                problem,
                links,
                |link| link.source.stop,
                |link| is_active(link.rule),
            )?,
            floors: group_by_stop(
                problem,
                floors,
                |floor| floor.departure.stop,
                |floor| is_active(floor.rule),
            )?,
            peaks: group_by_stop(
                problem,
                peaks,
                |peak| peak.stop,
                |peak| is_active(peak.rule),
            )?,
            preserves_headways: Vec::new(),
        };
        layout.preserves_headways =
            try_collect(links.iter().map(|link| layout.is_headway_preserving(link)))?;
        Ok(layout)
    }

    /// Whether `link` preserves its target's headways. The elementwise minimum of two rows that
    /// satisfy the same headways also satisfies them.
    fn is_headway_preserving(&self, link: &Link) -> bool {
        let (source, target) = (link.source.stop, link.target.stop);
        let tighter = match (
            self.get_constant_offsets(source),
            self.get_constant_offsets(target),
        ) {
            (Some(source_offsets), Some(target_offsets)) => {
                source_offsets.0 <= target_offsets.0 && source_offsets.1 <= target_offsets.1
            }
            _ => false,
        };
        tighter && source != target && link.count as usize == self.rows[target as usize].len
    }

    /// Returns the offsets by which a date of `stop` bounds the previous and the next date, if both
    /// are constant.
    #[inline]
    pub fn get_constant_offsets(&self, stop: u32) -> Option<(f64, f64)> {
        let max_offset = self
            .get_max_headway(stop)
            .map_or(Some(f64::INFINITY), HeadwayBound::constant_offset);
        self.get_min_headway(stop).constant_offset().zip(max_offset)
    }

    /// Returns the bound of a date of `stop` on the previous date.
    #[inline]
    pub fn get_min_headway(&self, stop: u32) -> &HeadwayBound {
        &self.bounds[self.rows[stop as usize].min_headway]
    }

    /// Returns the bound of a date of `stop` on the next date.
    #[inline]
    pub fn get_max_headway(&self, stop: u32) -> Option<&HeadwayBound> {
        self.rows[stop as usize]
            .max_headway
            .map(|index| &self.bounds[index])
    }

    /// Returns the index of `departure` in the concatenated dates of all stops.
    #[inline]
    pub fn get_index(&self, departure: Departure) -> usize {
        self.rows[departure.stop as usize].start + departure.index as usize
    }
}
