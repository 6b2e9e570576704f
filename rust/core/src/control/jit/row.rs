//! The inner loops, each of which works on the dates of one stop.

use std::ops::Range;

use super::cause::Cause;

/// The departures `start..end` of one stop.
#[derive(Debug, Clone, Copy)]
pub(super) struct Span {
    pub start: u32,
    pub end: u32,
}

impl Span {
    pub const EMPTY: Self = Self {
        start: u32::MAX,
        end: 0,
    };

    /// Widens the span to include `range`.
    #[inline]
    pub fn extend_to(&mut self, range: &Range<usize>) {
        self.start = self.start.min(range.start as u32);
        self.end = self.end.max(range.end as u32);
    }

    /// Returns the span as a range, and resets it to empty.
    #[inline]
    pub fn take(&mut self) -> Range<usize> {
        let Self { start, end } = std::mem::replace(self, Self::EMPTY);
        start as usize..end as usize
    }
}

/// Computes `dates = min(dates, bounds + weight)`, and returns the range from the first to the last
/// date that decreased.
#[inline]
pub(super) fn lower_dates(dates: &mut [f64], bounds: &[f64], weight: f64) -> Range<usize> {
    let decreases = |(date, bound): (&f64, &f64)| bound + weight < *date;
    let Some(first) = dates.iter().zip(bounds).position(decreases) else {
        return 0..0;
    };
    let last = dates
        .iter()
        .zip(bounds)
        .rposition(decreases)
        .unwrap_or(first);
    for (date, bound) in dates[first..=last].iter_mut().zip(&bounds[first..=last]) {
        let candidate = bound + weight;
        *date = if candidate < *date { candidate } else { *date };
    }
    first..last + 1
}

/// One row and the span of it that changed. A sweep continues beyond the span while dates decrease.
pub(super) struct Sweep<'a> {
    pub dates: &'a mut [f64],
    pub causes: &'a mut [Cause],
    pub span: Range<usize>,
}

impl Sweep<'_> {
    /// Lowers `dates[index]` to at most `date`, and returns whether it decreased. If so, `cause` is
    /// stored if causes are recorded.
    #[inline]
    fn try_lower(&mut self, index: usize, date: f64, cause: Cause) -> bool {
        let decreases = date < self.dates[index];
        if decreases {
            self.dates[index] = date;
            if let Some(recorded) = self.causes.get_mut(index) {
                *recorded = cause;
            }
        }
        decreases
    }

    /// Lowers each date to at most `bound` of the next date, from the end of the span backward, and
    /// widens the span to include the changes.
    #[inline]
    pub fn sweep_backward(&mut self, bound: impl Fn(f64) -> f64) {
        for index in (0..self.span.end - 1).rev() {
            if self.try_lower(index, bound(self.dates[index + 1]), Cause::MinHeadway) {
                self.span.start = self.span.start.min(index);
            } else if index < self.span.start {
                break;
            }
        }
    }

    /// Lowers each date to at most `bound` of the previous date, from the start of the span
    /// forward. Widens the span to include the changes, and returns their range, if any.
    #[inline]
    pub fn sweep_forward(&mut self, bound: impl Fn(f64) -> f64) -> Option<Range<usize>> {
        let mut lowered = Span::EMPTY;
        for index in self.span.start + 1..self.dates.len() {
            if self.try_lower(index, bound(self.dates[index - 1]), Cause::MaxHeadway) {
                lowered.extend_to(&(index..index + 1));
            } else if index >= self.span.end {
                break;
            }
        }
        self.span.end = self.span.end.max(lowered.end as usize);
        Some(lowered.take()).filter(|range| !range.is_empty())
    }
}
