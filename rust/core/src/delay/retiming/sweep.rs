//! The simulation under shifted times, and the derivative of the delay with respect to each slack.
//!
//! The forward pass repeats the simulation with the same random draws, and records which activity
//! determined each delay. The backward pass follows these causes from every delayed event to its
//! origin. Delays are stored relative to the unshifted times, so that an activity needs only the
//! shift of its target.

use std::iter::zip;

use crate::delay::simulation::Simulator;
use crate::delay::simulation::delay_range::{MAX_DELAY, make_delay_limit_error};
use crate::delay::simulation::draws::RandomDraws;
use crate::delay::simulation::simulator::Step;
use crate::dense::run_vectorized;
use crate::runtime::memory::{allocate_filled, require_memory, try_reserve};
use crate::runtime::{self, InterruptPoller};
use crate::{Error, Result};

/// The number of runs in one batch.
pub(super) const LANES: usize = 32;
/// One value for each run of a batch.
pub(super) type Row<T> = [T; LANES];

/// A cause packs the upper 16 bits of the slope as an `f32`, a flag for a positive delay, and the
/// index of the input.
const SLOPE_MASK: u32 = 0xFFFF_0000;
const DELAYED_FLAG: u32 = 0x8000;
const INPUT_MASK: u32 = 0x7FFF;
/// The input index that marks a repeated visit to an event on a circuit that changed nothing.
const UNCHANGED: u32 = INPUT_MASK;

/// Additional threads are used only while the total memory of all threads is below this.
const MAX_THREAD_BYTES: usize = 1 << 30;

/// The minimum work that justifies an additional thread.
const MIN_THREAD_WORK: usize = 50_000;

/// One visit to an event in the forward pass.
#[derive(Clone, Copy)]
struct Visit {
    step: u32,
    period: u32,
    /// Whether this visit evaluates only the inputs on the event's circuit without tokens.
    is_repeat: bool,
    /// Whether the delay is final and contributes to the objective.
    is_counted: bool,
}

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Aligned<T>(Row<T>);

/// The buffers of one thread.
struct Sweep<'a> {
    simulator: &'a Simulator,
    weights: &'a [f32],
    draws: RandomDraws<'a>,
    delays: Vec<Aligned<i32>>,
    derivatives: Vec<Aligned<f32>>,
    visits: Vec<Visit>,
    causes: Vec<Aligned<u32>>,
    totals: Row<f64>,
    poller: InterruptPoller,
}

/// One [`Sweep`] for each thread, among which batches of runs are distributed.
pub(super) struct SweepPool<'a>(Vec<Sweep<'a>>);

impl<'a> SweepPool<'a> {
    /// Creates the buffers for each thread. `weights[event]` is the weight of the event's delay in
    /// the objective.
    pub(super) fn new(simulator: &'a Simulator, weights: &'a [f32]) -> Result<Self> {
        let is_valid = |weight: &f32| weight.is_finite() && *weight >= 0.0;
        if weights.len() != simulator.steps.len() || !weights.iter().all(is_valid) {
            return Err(Error::Invalid(
                "each event needs a finite, non-negative weight".into(),
            ));
        }
        if (simulator.steps.iter()).any(|step| step.inputs.len() >= INPUT_MASK as usize) {
            let message = format!("fewer than {INPUT_MASK} activities may end at one event");
            return Err(Error::Limit(message));
        }
        let visit_count = simulator.steps.len() * simulator.counted_periods.end as usize;
        let bytes = (visit_count + 2 * simulator.cell_count + 1) * (size_of::<Row<u32>>() + 12);
        let worker_count = runtime::get_thread_count()
            .min(MAX_THREAD_BYTES / bytes)
            .max(1);
        require_memory((worker_count * bytes) as u128, || {
            "the retiming search".into()
        })?;
        let sweep = |_| Sweep {
            simulator,
            weights,
            draws: RandomDraws::new(simulator),
            delays: Vec::new(),
            derivatives: Vec::new(),
            visits: Vec::new(),
            causes: Vec::new(),
            totals: [0.0; LANES],
            poller: InterruptPoller::default(),
        };
        Ok(Self((0..worker_count).map(sweep).collect()))
    }

    pub(super) fn simulator(&self) -> &'a Simulator {
        self.0[0].simulator
    }

    /// The work of one batch, in units of a few nanoseconds.
    pub(super) fn work_estimate(&self) -> usize {
        let simulator = self.simulator();
        (simulator.steps.len() + simulator.inputs.len()) * simulator.counted_periods.end as usize
            + 50
    }

    /// The number of counted periods in each run.
    pub(super) fn period_count(&self) -> usize {
        self.simulator().counted_periods.len()
    }

    /// Returns the results of `work` on `batch_count` batches, starting at run `first_run`.
    fn map_batches<T: Send>(
        &mut self,
        first_run: u64,
        batch_count: usize,
        work: impl Fn(&mut Sweep) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let batches_per_thread = batch_count
            .div_ceil(self.0.len())
            .max(MIN_THREAD_WORK.div_ceil(self.work_estimate()));
        let assignments = zip(&mut self.0, (0..batch_count).step_by(batches_per_thread));
        let results = runtime::map_parallel(assignments, |(sweep, start)| {
            let run_batch = |batch: usize| {
                let run = first_run + (batch * LANES) as u64;
                sweep.draws.set_runs(run..run + LANES as u64);
                work(sweep)
            };
            (start..batch_count.min(start + batches_per_thread))
                .map(run_batch)
                .collect()
        });
        Ok(results?.into_iter().flat_map(Vec::into_iter).collect())
    }

    /// Returns each run's weighted delay per period in ticks, with each event shifted by
    /// `ticks[event]`. It simulates `batch_count * LANES` runs from run `first_run` on.
    pub(super) fn simulate_delays(
        &mut self,
        first_run: u64,
        batch_count: usize,
        ticks: &[i32],
    ) -> Result<Vec<f64>> {
        let period_count = self.period_count();
        let totals = self.map_batches(first_run, batch_count, |sweep| {
            run_vectorized(
                #[inline(always)]
                || {
                    sweep.run_forward::<false>(
                        period_count,
                        #[inline(always)]
                        |event| [ticks[event as usize]; LANES],
                    )
                },
            )?;
            Ok(sweep.totals.map(|total| total / period_count as f64))
        })?;
        Ok(totals.into_flattened())
    }

    /// Returns, for each of the simulator's inputs, the weighted delay per period that one more
    /// tick of slack saves. It simulates `period_count` periods of each run, with each event
    /// shifted by `shift` ticks.
    pub(super) fn estimate_savings(
        &mut self,
        first_run: u64,
        batch_count: usize,
        period_count: usize,
        shift: impl Fn(u32) -> Row<i32> + Sync + Copy,
    ) -> Result<Vec<f32>> {
        let batch_savings = self.map_batches(first_run, batch_count, |sweep| {
            run_vectorized(
                #[inline(always)]
                || {
                    sweep.run_forward::<true>(period_count, shift)?;
                    sweep.run_backward()
                },
            )
        })?;
        let scale = ((batch_count * LANES * period_count) as f32).recip();
        let mut total = allocate_filled(self.simulator().inputs.len(), 0.0)?;
        for savings in &batch_savings {
            zip(&mut total, savings).for_each(|(total, savings)| *total += scale * savings);
        }
        Ok(total)
    }
}

impl Sweep<'_> {
    /// Simulates the warm-up and `period_count` periods, with each event shifted by `shift` ticks.
    /// With `RECORD_CAUSES` it prepares [`Self::run_backward`]; otherwise it sums the delays.
    #[inline(always)]
    fn run_forward<const RECORD_CAUSES: bool>(
        &mut self,
        period_count: usize,
        shift: impl Fn(u32) -> Row<i32>,
    ) -> Result<()> {
        let (simulator, end) = (
            self.simulator,
            self.simulator.counted_periods.start + period_count as u32,
        );
        if self.delays.is_empty() {
            self.delays = allocate_filled(simulator.cell_count, Aligned([0; LANES]))?;
        }
        self.totals = [0.0; LANES];
        self.visits.clear();
        self.causes.clear();
        if RECORD_CAUSES {
            let visit_count = simulator.steps.len() * end as usize;
            try_reserve(&mut self.visits, visit_count)?;
            try_reserve(&mut self.causes, visit_count)?;
        }
        for period in 0..end {
            let (is_counted, mut step) = (period >= simulator.counted_periods.start, 0);
            while let Some(&Step { circuit_length, .. }) = simulator.steps.get(step as usize) {
                let visit = Visit {
                    step,
                    period,
                    is_repeat: false,
                    is_counted,
                };
                match circuit_length {
                    0 => _ = self.visit_event::<RECORD_CAUSES>(visit, &shift)?,
                    _ => self.solve_circuit::<RECORD_CAUSES>(visit, circuit_length, &shift)?,
                }
                step += circuit_length.max(1);
            }
        }
        Ok(())
    }

    /// Finalizes the delays on a circuit without tokens, whose `length` steps start at that of
    /// `first`.
    ///
    /// Coupled trains form such a circuit at every stop, so this loop must be vectorized, which
    /// `relax_arcs` would prevent.
    #[inline(always)]
    fn solve_circuit<const RECORD_CAUSES: bool>(
        &mut self,
        first: Visit,
        length: u32,
        shift: &impl Fn(u32) -> Row<i32>,
    ) -> Result<()> {
        let (mut visit, mut backwards) = (first, false);
        visit.is_counted = false;
        loop {
            let mut has_changed = !visit.is_repeat;
            for index in 0..length {
                visit.step = first.step + if backwards { length - 1 - index } else { index };
                has_changed |= self.visit_event::<RECORD_CAUSES>(visit, shift)?;
            }
            // One more pass counts the final delays.
            if !has_changed && visit.is_counted == first.is_counted {
                return Ok(());
            }
            (visit.is_repeat, visit.is_counted, backwards) = (true, !has_changed, !backwards);
        }
    }

    /// Takes the maximum over an event's inputs, and returns whether a repeated visit changed a
    /// delay.
    #[inline(always)]
    fn visit_event<const RECORD_CAUSES: bool>(
        &mut self,
        visit: Visit,
        shift: &impl Fn(u32) -> Row<i32>,
    ) -> Result<bool> {
        let step = &self.simulator.steps[visit.step as usize];
        let (event_shift, cell) = (shift(step.event), step.ring.get_cell(visit.period));
        let (mut delay, mut cause) = ([0; LANES], [0; LANES]);
        if visit.is_repeat {
            delay = build_row(|lane| self.delays[cell].0[lane] - event_shift[lane]);
            cause = [UNCHANGED; LANES];
        } else {
            self.draws
                .draw_initial_delay(step, visit.period, &mut delay);
        }
        for (index, input) in self.simulator.get_inputs(step).iter().enumerate() {
            if input.on_circuit != visit.is_repeat || visit.period < input.tokens {
                continue;
            }
            let source_period = visit.period - input.tokens;
            let source = &self.delays[input.source.get_cell(source_period)].0;
            let mut passed_delay: Row<i32> =
                build_row(|lane| source[lane] - input.slack - event_shift[lane]);
            let mut slope = [1.0f32; LANES];
            if input.is_recorded() {
                let slope = RECORD_CAUSES.then_some(&mut slope[..]);
                self.draws
                    .apply_activity(input, source_period, &mut passed_delay, slope);
            } else if !input.is_constant_minimum() {
                let mut extra_time = [0; LANES];
                self.draws
                    .draw_extra_time(input, source_period, &mut extra_time);
                passed_delay = build_row(|lane| passed_delay[lane] + extra_time[lane]);
            }
            if input.limit < i32::MAX {
                let skips_wait = self.simulator.foresight && !input.on_circuit;
                let capped_delay = if skips_wait { 0 } else { input.limit };
                let exceeds_limit = |lane: usize| passed_delay[lane] > input.limit;
                slope = build_row(|lane| {
                    if exceeds_limit(lane) {
                        0.0
                    } else {
                        slope[lane]
                    }
                });
                passed_delay = build_row(|lane| {
                    if exceeds_limit(lane) {
                        capped_delay
                    } else {
                        passed_delay[lane]
                    }
                });
            }
            for lane in 0..LANES {
                let (slope_bits, is_later) = (
                    slope[lane].to_bits() & SLOPE_MASK,
                    passed_delay[lane] > delay[lane],
                );
                cause[lane] = if is_later {
                    slope_bits | index as u32
                } else {
                    cause[lane]
                };
                delay[lane] = delay[lane].max(passed_delay[lane]);
            }
        }
        let mut max_delay = 0;
        for &delay in &delay {
            max_delay = delay.max(max_delay);
        }
        if max_delay >= MAX_DELAY {
            return Err(make_delay_limit_error());
        }
        let shifted_delay = build_row(|lane| delay[lane] + event_shift[lane]);
        let has_changed = visit.is_repeat && shifted_delay != self.delays[cell].0;
        self.delays[cell].0 = shifted_delay;
        let weight = self.weights[step.event as usize];
        if !RECORD_CAUSES && visit.is_counted && weight > 0.0 {
            let weighted = |lane: usize| f64::from(weight) * f64::from(delay[lane].max(0));
            self.totals = build_row(|lane| self.totals[lane] + weighted(lane));
        }
        if RECORD_CAUSES && (!visit.is_repeat || has_changed || visit.is_counted) {
            try_reserve(&mut self.visits, 1)?;
            try_reserve(&mut self.causes, 1)?;
            self.visits.push(visit);
            let flagged =
                |lane: usize| cause[lane] | if delay[lane] > 0 { DELAYED_FLAG } else { 0 };
            self.causes.push(Aligned(build_row(flagged)));
        }
        self.poller.step(16 + 16 * step.inputs.len())?;
        Ok(has_changed)
    }

    /// Returns, for each input, the weighted delay that its slack saves in the last forward pass.
    #[inline(always)]
    fn run_backward(&mut self) -> Result<Vec<f32>> {
        let mut savings = allocate_filled(self.simulator.inputs.len(), 0.0)?;
        // Each backward pass leaves `derivatives` all zero again.
        if self.derivatives.is_empty() {
            self.derivatives = allocate_filled(self.simulator.cell_count, Aligned([0.0; LANES]))?;
        }
        while let (Some(visit), Some(Aligned(cause))) = (self.visits.pop(), self.causes.pop()) {
            let step = &self.simulator.steps[visit.step as usize];
            let weight = self.weights[step.event as usize] * f32::from(visit.is_counted);
            let derivative = &mut self.derivatives[step.ring.get_cell(visit.period)].0;
            let direct_term = |lane: usize| {
                if cause[lane] & DELAYED_FLAG != 0 {
                    weight
                } else {
                    0.0
                }
            };
            let total_derivative: Row<f32> = build_row(|lane| derivative[lane] + direct_term(lane));
            let is_unchanged = |lane: usize| cause[lane] & INPUT_MASK == UNCHANGED;
            *derivative = build_row(|lane| {
                if is_unchanged(lane) {
                    total_derivative[lane]
                } else {
                    0.0
                }
            });
            let passed_derivative: Row<f32> =
                build_row(|lane| total_derivative[lane] * f32::from_bits(cause[lane] & SLOPE_MASK));
            for (index, input) in self.simulator.get_inputs(step).iter().enumerate() {
                let Some(source_period) = visit.period.checked_sub(input.tokens) else {
                    continue;
                };
                let is_cause = |lane: usize| cause[lane] & INPUT_MASK == index as u32;
                let contribution = build_row(|lane| {
                    if is_cause(lane) {
                        passed_derivative[lane]
                    } else {
                        0.0
                    }
                });
                let source = &mut self.derivatives[input.source.get_cell(source_period)].0;
                *source = build_row(|lane| source[lane] + contribution[lane]);
                savings[step.inputs.start as usize + index] += sum_row(&contribution);
            }
            self.poller.step(16 + 16 * step.inputs.len())?;
        }
        Ok(savings)
    }
}

/// Like `array::from_fn`, but always inlined, so that the loop is vectorized.
#[inline(always)]
pub(super) fn build_row<T: Copy + Default, const N: usize>(value: impl Fn(usize) -> T) -> [T; N] {
    let (mut row, mut lane) = ([T::default(); N], 0);
    while lane < N {
        row[lane] = value(lane);
        lane += 1;
    }
    row
}

/// Sums a row in a fixed order, which is the same on every machine and can be vectorized.
#[inline(always)]
fn sum_row(terms: &Row<f32>) -> f32 {
    let sums_of_four: [f32; 8] =
        build_row(|i| (terms[i] + terms[i + 8]) + (terms[i + 16] + terms[i + 24]));
    let sums_of_eight: [f32; 4] = build_row(|i| sums_of_four[i] + sums_of_four[i + 4]);
    (sums_of_eight[0] + sums_of_eight[2]) + (sums_of_eight[1] + sums_of_eight[3])
}
