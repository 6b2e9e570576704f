//! A headway, expressed as the bound that one date puts on an adjacent date.

use super::problem::{Headway, HeadwayBand};
use crate::Result;
use crate::runtime::memory::try_collect;

/// From `start` on, the bound is `min(date + offset, cap)`. Later bands determine `cap`.
#[derive(Debug, Clone, Copy)]
struct Band {
    start: f64,
    offset: f64,
    cap: f64,
}

/// An isotone function of a date, whose slope is 1 or 0 between upward jumps.
#[derive(Debug, Clone)]
pub(super) struct HeadwayBound {
    /// `None` for the implicit order of the departures.
    pub rule: Option<u32>,
    bands: Vec<Band>,
}

impl HeadwayBound {
    /// Returns the bound by which no departure is later than the next.
    pub fn from_order() -> Self {
        let band = Band {
            start: f64::NEG_INFINITY,
            offset: 0.0,
            cap: f64::INFINITY,
        };
        Self {
            rule: None,
            bands: vec![band],
        }
    }

    /// Returns the bound that `headway` imposes. `sign` is 1 for a maximum headway, which bounds
    /// the next date, and −1 for a minimum headway, which bounds the previous date.
    pub fn new(headway: &Headway, sign: i64) -> Result<Self> {
        let mut bands =
            try_collect(
                headway
                    .bands
                    .iter()
                    .map(|&HeadwayBand { start, gap }| Band {
                        start: start as f64,
                        offset: (sign * gap) as f64,
                        cap: f64::INFINITY,
                    }),
            )?;
        for index in (1..bands.len()).rev() {
            let Band { start, offset, cap } = bands[index];
            bands[index - 1].cap = cap.min(start + offset);
        }
        bands[0].start = f64::NEG_INFINITY;
        Ok(Self {
            rule: Some(headway.rule),
            bands,
        })
    }

    /// The offset added to every date, if it does not depend on the date.
    #[inline]
    pub fn constant_offset(&self) -> Option<f64> {
        (self.bands.len() == 1).then(|| self.bands[0].offset)
    }

    /// Returns the band that contains `date`.
    #[inline]
    fn find_band(&self, date: f64) -> Band {
        self.bands[self.bands[1..].partition_point(|band| band.start <= date)]
    }

    /// Returns the upper bound that `date` puts on the adjacent date.
    #[inline]
    pub fn compute_bound(&self, date: f64) -> f64 {
        let Band { offset, cap, .. } = self.find_band(date);
        if date + offset < cap {
            date + offset
        } else {
            cap
        }
    }

    /// Whether the bound for `date` comes from the start of a later band, rather than from `date`
    /// itself.
    pub fn is_capped(&self, date: f64) -> bool {
        let band = self.find_band(date);
        date + band.offset > band.cap
    }

    /// Returns how far `date` can decrease with the bound decreasing equally.
    pub fn get_linear_range(&self, date: f64) -> f64 {
        if self.is_capped(date) {
            return 0.0;
        }
        date - self.find_band(date).start
    }
}
