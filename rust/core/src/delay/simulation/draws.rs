//! The random draws of a batch of runs. They depend on the seed, and not on the event times.
//!
//! An event's delay is the maximum of its [initial delay](RandomDraws::draw_initial_delay) and of
//! the result of [applying](RandomDraws::apply_activity) each incoming activity to its source's
//! delay minus its slack. The delay of an early train is negative.

use std::iter::zip;
use std::ops::Range;

use super::delay_range::MAX_DELAY;
use super::random::{Sampler, derive_run_key, generate_bits, mix_bits, sample_alias_table};
use super::rows::{MAX_LANES, Row};
use super::simulator::{Input, Simulator, Step};

/// The random numbers of up to [`MAX_LANES`] runs. Each slice argument has one value per run.
pub(in crate::delay) struct RandomDraws<'a> {
    simulator: &'a Simulator,
    /// The lower and upper 32 bits of each run's key.
    keys: [Row<u32>; 2],
    random: Row<u32>,
}

impl<'a> RandomDraws<'a> {
    pub fn new(simulator: &'a Simulator) -> Self {
        Self {
            simulator,
            keys: [Row([0; MAX_LANES]); 2],
            random: Row([0; MAX_LANES]),
        }
    }

    /// Selects `runs`, one per lane, and derives their random keys.
    pub fn set_runs(&mut self, runs: Range<u64>) {
        for (lane, run) in runs.enumerate() {
            let key = derive_run_key(self.simulator.seed, run);
            (self.keys[0].0[lane], self.keys[1].0[lane]) = (key as u32, (key >> 32) as u32);
        }
    }

    /// Writes the delay that the event has regardless of its inputs: its floor, or a random start
    /// delay.
    #[inline(always)]
    pub fn draw_initial_delay(&mut self, step: &Step, period: u32, output: &mut [i32]) {
        let Some(start) = step.start else {
            return output.fill(step.floor);
        };
        self.fill_random_bits(start.key, period, output.len());
        self.sample_values(start.sampler, start.offset, output);
        (output.iter_mut()).for_each(|delay| *delay = step.floor.max(*delay));
    }

    /// Writes the time above its minimum that `input` takes when it starts in `period`. It must not
    /// be [recorded](Input::is_recorded). A very negative value means that it passes on no delay.
    #[inline(always)]
    pub fn draw_extra_time(&mut self, input: &Input, period: u32, output: &mut [i32]) {
        if !input.is_random() {
            return output.fill(input.offset);
        }
        self.fill_random_bits(input.key, period, output.len());
        self.sample_values(input.sampler, input.offset, output);
    }

    /// Maps `values` from the source's delay minus the slack to the delay required of the target,
    /// and writes the derivatives to `slopes`.
    #[inline(always)]
    pub fn apply_activity(
        &mut self,
        input: &Input,
        period: u32,
        values: &mut [i32],
        slopes: Option<&mut [f32]>,
    ) {
        if input.is_recorded() {
            self.fill_random_bits(input.key, period, values.len());
            return self.reapply_recorded(input, values, slopes);
        }
        let mut extra = Row([0; MAX_LANES]);
        self.draw_extra_time(input, period, &mut extra.0[..values.len()]);
        zip(values, &extra.0).for_each(|(value, extra)| *value += extra);
        slopes.unwrap_or_default().fill(1.0);
    }

    /// Applies the most recently applied recorded activity to other `values`, with the same random
    /// draws.
    #[inline(always)]
    pub(super) fn reapply_recorded(
        &self,
        input: &Input,
        values: &mut [i32],
        mut slopes: Option<&mut [f32]>,
    ) {
        let Sampler::Recorded(table) = &self.simulator.samplers[input.sampler as usize] else {
            return;
        };
        let mut minimum = None;
        if input.enforces_minimum {
            minimum.insert(Row([0; MAX_LANES])).0[..values.len()].copy_from_slice(values);
        }
        table.apply_changes(&self.random.0, input.offset, values, slopes.as_deref_mut());
        if let Some(Row(minimum)) = &minimum {
            for (slope, (value, minimum)) in zip(slopes.unwrap_or_default(), zip(&*values, minimum))
            {
                *slope = if minimum > value { 1.0 } else { *slope };
            }
            zip(values, minimum).for_each(|(value, &minimum)| *value = minimum.max(*value));
        }
    }

    /// Fills the first `run_count` lanes of `self.random` with the bits of `key` in `period`.
    #[inline(always)]
    fn fill_random_bits(&mut self, key: u64, period: u32, run_count: usize) {
        let period_key = mix_bits(key.wrapping_add(period.into()));
        let keys = zip(&self.keys[0].0, &self.keys[1].0);
        for (random, (&low, &high)) in zip(&mut self.random.0[..run_count], keys) {
            *random = generate_bits(low, high, period_key);
        }
    }

    /// Maps the bits in `self.random` to `output`, in ticks, by the sampler with index `sampler`.
    /// `offset` is added to each draw, or is the lateness for a change table.
    #[inline(always)]
    fn sample_values(&self, sampler: u32, offset: i32, output: &mut [i32]) {
        let random = &self.random.0;
        match self.simulator.samplers[sampler as usize] {
            Sampler::Exponential(exponential) => {
                zip(output, random)
                    .for_each(|(output, &bits)| *output = exponential.sample_ticks(bits) + offset);
            }
            Sampler::Table(ref slots) => {
                zip(output, random)
                    .for_each(|(output, &bits)| *output = sample_alias_table(slots, bits) + offset);
            }
            Sampler::Probabilistic(threshold) => {
                for (output, &bits) in zip(output, random) {
                    *output = if bits >> 1 < threshold {
                        offset
                    } else {
                        -MAX_DELAY
                    };
                }
            }
            Sampler::Recorded(ref table) => {
                output.fill(0);
                table.apply_changes(random, offset, output, None);
            }
        }
    }
}
