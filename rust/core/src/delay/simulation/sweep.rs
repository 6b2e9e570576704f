//! Event-by-event evaluation of the delays of a batch of runs, and of each train's own delay.

use std::iter::zip;
use std::ops::Range;

use super::config::Role;
use super::delay_range::{MAX_DELAY, MIN_DELAY, make_delay_limit_error};
use super::draws::RandomDraws;
use super::rows::{MAX_LANES, Row, Rows};
use super::simulator::{Input, Simulator, Step};
use crate::Result;
use crate::graph::relax_arcs;

/// The maximum number of times that a forecast redraws a time that lies in the past. If all
/// attempts fail, a missing report is more likely than such a delay.
const MAX_REDRAWS: u32 = 16;

/// The sums of an event's delays over a batch. A negative delay counts as zero.
#[derive(Clone, Copy, Default)]
pub(super) struct Sums {
    pub delay: u64,
    pub own: u64,
}

/// The state of a batch of runs. With `TRACK_OWN` it also computes the own delays.
pub(super) struct Sweep<'a, const TRACK_OWN: bool> {
    simulator: &'a Simulator,
    draws: RandomDraws<'a>,
    /// The current event's delay so far. This row and `own` are 0 between events.
    delay: Row<i32>,
    own: Row<i32>,
    /// The current activity's extra time, or the delay that it requires of its target.
    scratch: Row<i32>,
    pub delays: Rows<i32>,
    own_delays: Rows<i32>,
    /// The sums of the current circuit's remaining events, in reverse order.
    circuit_sums: Vec<Sums>,
}

impl<'a, const TRACK_OWN: bool> Sweep<'a, TRACK_OWN> {
    /// Allocates the delay buffers for up to `lane_count` runs, at most [`MAX_LANES`].
    pub fn new(simulator: &'a Simulator, lane_count: usize) -> Result<Self> {
        Ok(Self {
            simulator,
            draws: RandomDraws::new(simulator),
            delay: Row([0; MAX_LANES]),
            own: Row([0; MAX_LANES]),
            scratch: Row([0; MAX_LANES]),
            delays: Rows::new(simulator.cell_count, lane_count)?,
            own_delays: Rows::new(if TRACK_OWN { simulator.cell_count } else { 0 }, lane_count)?,
            circuit_sums: Vec::new(),
        })
    }

    /// Selects `runs`. There must be no more runs than lanes.
    pub fn set_runs(&mut self, runs: Range<u64>) {
        let active_lanes = (runs.end - runs.start) as usize;
        (self.delays.active_lanes, self.own_delays.active_lanes) = (active_lanes, active_lanes);
        self.draws.set_runs(runs);
    }

    /// Finalizes the delays of step `index`, and returns their sums. Steps and periods must be
    /// processed in order.
    #[inline(always)]
    pub fn process_step(&mut self, index: usize, period: u32) -> Result<Sums> {
        let steps = &self.simulator.steps[index..];
        if steps[0].circuit_length > 0 {
            self.circuit_sums =
                self.solve_circuit(&steps[..steps[0].circuit_length as usize], period)?;
        }
        match self.circuit_sums.pop() {
            Some(sums) => Ok(sums),
            None => self.evaluate_event(&steps[0], period),
        }
    }

    /// Computes an event's delays from its inputs. On a circuit without tokens, `solve_circuit`
    /// then iterates.
    #[inline(always)]
    fn evaluate_event(&mut self, step: &Step, period: u32) -> Result<Sums> {
        let active_lanes = self.delays.active_lanes;
        if step.floor != 0 || step.start.is_some() {
            self.draws
                .draw_initial_delay(step, period, &mut self.delay.0[..active_lanes]);
            if TRACK_OWN {
                self.own = self.delay;
            }
        }
        for input in self.simulator.get_inputs(step) {
            match period.checked_sub(input.tokens) {
                Some(source_period) if input.is_recorded() => {
                    self.apply_recorded_input(input, source_period, step.floor)
                }
                Some(source_period) => self.apply_input(input, source_period),
                // A trip that started before the first period is on time.
                None if input.role == Role::SameTrip => {
                    raise_values(&mut self.delay.0, &[0; MAX_LANES], 0);
                    raise_values(&mut self.own.0, &[0; MAX_LANES], 0);
                }
                None => {}
            }
        }
        self.finalize_event(step, period)
    }

    /// Applies an activity whose extra time does not depend on the delay.
    #[inline(always)]
    fn apply_input(&mut self, input: &Input, source_period: u32) {
        let Input { slack, limit, .. } = *input;
        let (cell, net_slack) = (input.source.get_cell(source_period), slack - input.offset);
        let (sources, is_same_trip) = (
            self.delays.get_row(cell),
            TRACK_OWN && input.role == Role::SameTrip,
        );
        if !input.is_random() && net_slack >= 0 && limit == i32::MAX {
            raise_values(&mut self.delay.0, sources, net_slack);
            if is_same_trip {
                raise_values(&mut self.own.0, self.own_delays.get_row(cell), net_slack);
            }
            return;
        }
        let binds = |any: bool, (source, &delay): (&i32, &i32)| any | (source - net_slack > delay);
        if input.is_probabilistic && !zip(sources, &self.delay.0).fold(net_slack < 0, binds) {
            return;
        }
        let extra = &mut self.scratch.0[..sources.len()];
        self.draws.draw_extra_time(input, source_period, extra);
        let skips_wait = self.simulator.foresight && !input.on_circuit;
        let capped_delay = if skips_wait { MIN_DELAY } else { limit };
        for (delay, (source, &extra)) in zip(&mut self.delay.0, zip(sources, &*extra)) {
            let required = *source + (extra - slack);
            let passed = if required > limit {
                capped_delay
            } else {
                required
            };
            *delay = passed.max(*delay);
        }
        if is_same_trip {
            for (own, (source, extra)) in
                zip(&mut self.own.0, zip(self.own_delays.get_row(cell), &*extra))
            {
                *own = (source + (extra - slack)).max(*own);
            }
        } else if TRACK_OWN && input.role == Role::NewTrip {
            raise_values(&mut self.own.0, extra, slack);
        }
    }

    /// Applies a run or a dwell whose time is drawn from a change table.
    #[inline(always)]
    fn apply_recorded_input(&mut self, input: &Input, source_period: u32, floor: i32) {
        let cell = input.source.get_cell(source_period);
        let sources = self.delays.get_row(cell);
        let passed = &mut self.scratch.0[..sources.len()];
        zip(&mut *passed, sources).for_each(|(passed, source)| *passed = source - input.slack);
        self.draws
            .apply_activity(input, source_period, passed, None);
        if !TRACK_OWN {
            // In a forecast, `floor` means that the event has not happened yet, so earlier draws
            // are rejected.
            for attempt in 1..=MAX_REDRAWS {
                if passed
                    .iter()
                    .fold(i32::MAX, |minimum, &delay| minimum.min(delay))
                    >= floor
                {
                    break;
                }
                let redrawn = &mut self.own.0[..sources.len()];
                zip(&mut *redrawn, sources)
                    .for_each(|(redrawn, source)| *redrawn = source - input.slack);
                self.draws
                    .apply_activity(input, attempt << 20, redrawn, None);
                for (passed, &redrawn) in zip(&mut *passed, &*redrawn) {
                    *passed = if *passed < floor { redrawn } else { *passed };
                }
            }
            return raise_values(&mut self.delay.0, passed, 0);
        }
        raise_values(&mut self.delay.0, passed, 0);
        let own_sources = self.own_delays.get_row(cell);
        if zip(own_sources, sources).fold(0, |differs, (own, source)| differs | (own ^ source)) != 0
        {
            zip(&mut *passed, own_sources).for_each(|(passed, own)| *passed = own - input.slack);
            self.draws.reapply_recorded(input, passed, None);
        }
        raise_values(&mut self.own.0, passed, 0);
    }

    /// Moves the current event's delays into its ring buffers, and clears the accumulators.
    #[inline(always)]
    fn finalize_event(&mut self, step: &Step, period: u32) -> Result<Sums> {
        let cell = step.ring.get_cell(period);
        let finalized = self.delays.get_row_mut(cell);
        let (mut max_delay, mut delay_sum, mut own_sum) = (0, 0u32, 0u32);
        for (finalized, delay) in zip(&mut *finalized, &mut self.delay.0) {
            *finalized = std::mem::take(delay);
            max_delay = max_delay.max(*finalized);
            delay_sum = delay_sum.wrapping_add((*finalized).max(0) as u32);
        }
        if max_delay >= MAX_DELAY {
            return Err(make_delay_limit_error());
        }
        if !TRACK_OWN {
            return Ok(Sums::default());
        }
        let stored_own = self.own_delays.get_row_mut(cell);
        for ((stored_own, &finalized), own) in
            zip(zip(&mut *stored_own, &*finalized), &mut self.own.0)
        {
            *stored_own = std::mem::take(own).min(finalized);
            own_sum = own_sum.wrapping_add((*stored_own).max(0) as u32);
        }
        let [delay, own] = match max_delay as u32 > u32::MAX / MAX_LANES as u32 {
            true => [&*finalized, &*stored_own].map(sum_delays_wide),
            false => [delay_sum, own_sum].map(u64::from),
        };
        Ok(Sums { delay, own })
    }

    /// Finalizes the events of a circuit without tokens, and returns their sums in reverse order.
    #[cold]
    fn solve_circuit(&mut self, steps: &[Step], period: u32) -> Result<Vec<Sums>> {
        for step in steps {
            self.delays
                .get_row_mut(step.ring.get_cell(period))
                .fill(step.floor);
            if TRACK_OWN {
                self.own_delays
                    .get_row_mut(step.ring.get_cell(period))
                    .fill(step.floor);
            }
        }
        let sums = steps.iter().map(|step| self.evaluate_event(step, period));
        let mut sums = sums.collect::<Result<Vec<_>>>()?;
        // The total slack of such a circuit is non-negative, so the iteration converges.
        let (simulator, passed) = (self.simulator, &mut self.scratch.0);
        let mut relax_input = |rows: &mut Rows<i32>, input: &Input, step: &Step| {
            for (passed, source) in zip(&mut *passed, rows.get_row(input.source.get_cell(period))) {
                *passed = (source - input.slack).min(input.limit).min(MAX_DELAY);
            }
            let delays = rows.get_row_mut(step.ring.get_cell(period));
            let increases = zip(&*delays, &*passed).any(|(delay, passed)| passed > delay);
            raise_values(delays, passed, 0);
            increases
        };
        relax_arcs(steps.iter().chain(steps.iter().rev()), usize::MAX, |step| {
            let mut has_increased = false;
            for input in simulator
                .get_inputs(step)
                .iter()
                .filter(|input| input.on_circuit)
            {
                has_increased |= relax_input(&mut self.delays, input, step);
                has_increased |= TRACK_OWN
                    && input.role == Role::SameTrip
                    && relax_input(&mut self.own_delays, input, step);
            }
            Ok(has_increased)
        })?;
        for (sums, step) in zip(&mut sums, steps) {
            let delays = self.delays.get_row(step.ring.get_cell(period));
            if delays.contains(&MAX_DELAY) {
                return Err(make_delay_limit_error());
            }
            sums.delay = sum_delays_wide(delays);
            if TRACK_OWN {
                sums.own = sum_delays_wide(self.own_delays.get_row(step.ring.get_cell(period)));
            }
        }
        sums.reverse();
        Ok(sums)
    }

    /// Counts, by activity and by run, the connections that the finalized `step` has not waited
    /// for.
    #[inline(always)]
    pub fn count_missed(
        &mut self,
        step: &Step,
        period: u32,
        by_activity: &mut [u32],
        by_run: &mut [u64],
    ) {
        for input in self.simulator.get_inputs(step) {
            if input.limit == i32::MAX || period < input.tokens {
                continue;
            }
            let (source_period, mut missed) = (period - input.tokens, 0);
            let sources = self.delays.get_row(input.source.get_cell(source_period));
            let required = &mut self.scratch.0[..sources.len()];
            zip(&mut *required, sources)
                .for_each(|(required, source)| *required = source - input.slack);
            if !input.is_constant_minimum() {
                self.draws
                    .apply_activity(input, source_period, required, None);
            }
            let delays = self.delays.get_row(step.ring.get_cell(period));
            for (sum, (delay, required)) in zip(&mut *by_run, zip(delays, &*required)) {
                *sum += u64::from(required > delay);
                missed += u32::from(required > delay);
            }
            by_activity[input.activity as usize] += missed;
        }
    }
}

/// Raises each of `values` to at least its bound minus `slack`.
#[inline(always)]
fn raise_values(values: &mut [i32], bounds: &[i32], slack: i32) {
    zip(values, bounds).for_each(|(value, bound)| *value = (bound - slack).max(*value));
}

/// Sums the positive delays in 64 bits.
fn sum_delays_wide(delays: &[i32]) -> u64 {
    delays.iter().map(|&delay| delay.max(0) as u64).sum()
}
