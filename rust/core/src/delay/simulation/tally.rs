//! The accumulated statistics of any number of runs: integer sums, which merge exactly.

use std::ops::Range;

use super::rows::MAX_LANES;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, require_memory, try_reserve};
use crate::{Error, Result};

/// The number of bins for positive delays: eight for each doubling of delay + `BIN_OFFSET`.
pub(super) const BIN_COUNT: usize = 120;
/// Zero delays are frequent, and would serialize on a single counter. They are spread over this
/// many extra bins, which are never read.
const ZERO_BIN_COUNT: usize = 8;
const HISTOGRAM_STRIDE: usize = BIN_COUNT + ZERO_BIN_COUNT;
const BIN_OFFSET: i32 = 1 << 14;
/// The exponent and the first three mantissa bits of `BIN_OFFSET >> 5` as an `f32`.
const FIRST_BIN_BITS: u32 = (127 + 9) << 3;

/// Returns the bin of a positive `delay`.
#[inline(always)]
pub(super) fn get_bin(delay: i32) -> u32 {
    // Without its lowest five bits, the number is exact as an `f32`.
    ((((delay + BIN_OFFSET) >> 5) as f32).to_bits() >> 20) - FIRST_BIN_BITS
}

/// Returns the range of the delays in `bin`.
pub(super) fn get_bin_range(bin: usize) -> Range<i64> {
    let edge = |bin: usize| {
        ((f32::from_bits((FIRST_BIN_BITS + bin as u32) << 20) as i64) << 5) - i64::from(BIN_OFFSET)
    };
    edge(bin).max(1)..edge(bin + 1)
}

/// The sum and the sum of squares of one total per run.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Moments {
    pub sum: u128,
    /// `u128::MAX` once it has overflowed.
    pub squares: u128,
}

impl Moments {
    /// Adds `totals`, one for each run of a batch, to the sum and the sum of squares.
    #[inline(always)]
    pub(super) fn add_totals(&mut self, totals: &[u64]) {
        let (mut all_bits, mut sum, mut squares) = (0, 0u64, 0u64);
        for &total in totals {
            all_bits |= total;
            sum = sum.wrapping_add(total);
            squares = squares.wrapping_add(u64::from(total as u32) * u64::from(total as u32));
        }
        // The totals are almost always small enough for the sum of their squares to fit 64 bits.
        if all_bits < 1 << (32 - MAX_LANES.ilog2().div_ceil(2)) {
            return self.add_sums(sum.into(), squares.into());
        }
        for total in totals.iter().copied().map(u128::from) {
            self.add_sums(total, total * total);
        }
    }

    /// Adds a partial `sum` and sum of `squares`, saturating on overflow.
    #[inline(always)]
    fn add_sums(&mut self, sum: u128, squares: u128) {
        self.sum = self.sum.saturating_add(sum);
        self.squares = self.squares.saturating_add(squares);
    }
}

/// The dimensions of a tally. The measures are the delay, and the exceedance of each threshold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Shape {
    pub event_count: usize,
    pub group_count: usize,
    pub activity_count: usize,
    pub measure_count: usize,
    pub period_count: usize,
}

impl Shape {
    /// The number of [`Moments`]: one for each measure of each event and group, and one for the
    /// missed transfers.
    fn moment_count(self) -> usize {
        (self.event_count + self.group_count) * self.measure_count + 1
    }

    /// The memory of a tally of this shape, in bytes.
    pub(super) fn byte_size(self) -> usize {
        32 * self.moment_count()
            + 16 * self.period_count
            + (8 + 4 * HISTOGRAM_STRIDE) * self.event_count
            + 4 * self.activity_count
    }
}

/// The counts and sums of a set of runs. Its size does not depend on the number of runs, and it
/// stores events in step order.
#[derive(Debug, Clone)]
pub struct Tally {
    pub(super) shape: Shape,
    pub(super) run_count: u64,
    /// Each measure of each event, then of each group, and finally the missed transfers.
    pub(super) moments: Vec<Moments>,
    pub(super) by_period: Vec<u128>,
    /// For each event, the sum of its own delays.
    pub(super) own_sums: Vec<u64>,
    pub(super) missed: Vec<u32>,
    histograms: Vec<[u32; HISTOGRAM_STRIDE]>,
}

impl Tally {
    /// Returns a tally of no runs, or an error if memory is insufficient.
    pub(super) fn new(shape: Shape) -> Result<Self> {
        require_memory(shape.byte_size() as u128, || "the simulation".into())?;
        Ok(Self {
            shape,
            run_count: 0,
            moments: allocate_filled(shape.moment_count(), Moments::default())?,
            by_period: allocate_filled(shape.period_count, 0)?,
            own_sums: allocate_filled(shape.event_count, 0)?,
            missed: allocate_filled(shape.activity_count, 0)?,
            histograms: allocate_filled(shape.event_count, [0; HISTOGRAM_STRIDE])?,
        })
    }

    /// The number of runs accumulated.
    pub fn run_count(&self) -> u64 {
        self.run_count
    }

    /// Counts `delays`, in ticks, in the histogram of the step with index `step`. `scratch` must be
    /// at least as long as `delays`.
    #[inline(always)]
    pub(super) fn add_to_histogram(&mut self, step: usize, delays: &[i32], scratch: &mut [u32]) {
        let bins = &mut scratch[..delays.len()];
        for (lane, (slot, &delay)) in (0u32..).zip(bins.iter_mut().zip(delays)) {
            let zero_bin = BIN_COUNT as u32 + lane % ZERO_BIN_COUNT as u32;
            *slot = if delay > 0 { get_bin(delay) } else { zero_bin };
        }
        let histogram = &mut self.histograms[step];
        for &mut bin in bins {
            let count = &mut histogram[bin as usize % HISTOGRAM_STRIDE];
            *count = count.wrapping_add(1);
        }
    }

    /// Returns the count in each bin of the positive delays of the step with index `step`.
    pub(super) fn get_histogram(&self, step: usize) -> &[u32] {
        &self.histograms[step][..BIN_COUNT]
    }

    /// Adds the runs of another tally of the same simulation.
    pub fn merge(&mut self, other: &Self) -> Result<()> {
        if self.shape != other.shape {
            return Err(make_tally_mismatch_error());
        }
        self.run_count += other.run_count;
        (self.moments.iter_mut().zip(&other.moments))
            .for_each(|(total, addend)| total.add_sums(addend.sum, addend.squares));
        (self.by_period.iter_mut().zip(&other.by_period))
            .for_each(|(total, addend)| *total += addend);
        (self.own_sums.iter_mut().zip(&other.own_sums))
            .for_each(|(total, addend)| *total += addend);
        (self.missed.iter_mut().zip(&other.missed)).for_each(|(total, addend)| *total += addend);
        let mut poller = InterruptPoller::default();
        for (event, histogram) in self.histograms.iter_mut().enumerate() {
            (histogram.iter_mut().zip(other.get_histogram(event)))
                .for_each(|(total, addend)| *total += addend);
            poller.step(32)?;
        }
        Ok(())
    }

    /// Serializes the tally for another process, as LEB128 integers.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let (mut bytes, mut poller) = (Vec::new(), InterruptPoller::default());
        let mut write_number = |mut number: u128| {
            try_reserve(&mut bytes, 19)?;
            while number > 0x7F {
                bytes.push(number as u8 | 0x80);
                number >>= 7;
            }
            bytes.push(number as u8);
            poller.step(1)
        };
        write_number(self.run_count.into())?;
        (self.moments.iter()).try_for_each(|moments| {
            write_number(moments.sum).and_then(|()| write_number(moments.squares))
        })?;
        self.by_period
            .iter()
            .try_for_each(|&sum| write_number(sum))?;
        self.own_sums
            .iter()
            .try_for_each(|&sum| write_number(sum.into()))?;
        let counts = (0..self.shape.event_count).flat_map(|event| self.get_histogram(event));
        (self.missed.iter().chain(counts)).try_for_each(|&count| write_number(count.into()))?;
        Ok(bytes)
    }

    /// Like [`Self::merge`], for the output of [`Self::encode`].
    pub fn merge_encoded(&mut self, bytes: &[u8]) -> Result<()> {
        let (mut bytes, mut poller) = (bytes.iter(), InterruptPoller::default());
        let mut read_number = || {
            poller.step(1)?;
            let mut number = 0;
            for (shift, &byte) in (0..128).step_by(7).zip(&mut bytes) {
                number |= u128::from(byte & 0x7F) << shift;
                if byte < 0x80 {
                    return Ok(number);
                }
            }
            Err(make_tally_mismatch_error())
        };
        self.run_count = self.run_count.saturating_add(read_number()? as u64);
        for moments in &mut self.moments {
            moments.add_sums(read_number()?, read_number()?);
        }
        for sum in &mut self.by_period {
            *sum = sum.saturating_add(read_number()?);
        }
        for sum in &mut self.own_sums {
            *sum = sum.saturating_add(read_number()? as u64);
        }
        let counts = self
            .histograms
            .iter_mut()
            .flat_map(|histogram| &mut histogram[..BIN_COUNT]);
        for count in self.missed.iter_mut().chain(counts) {
            *count = count.saturating_add(read_number()? as u32);
        }
        bytes
            .next()
            .map_or(Ok(()), |_| Err(make_tally_mismatch_error()))
    }
}

/// Returns the error for a tally that is empty or does not match the simulation.
pub(super) fn make_tally_mismatch_error() -> Error {
    Error::Invalid("the tally is empty or belongs to another simulation".into())
}
