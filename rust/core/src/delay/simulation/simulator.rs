//! A timetable compiled into a sequence of steps that is evaluated once per period.

use std::ops::Range;

use num_integer::gcd;
use rustc_hash::FxHashMap;

use super::config::{Role, SimulationConfig, validate_config};
use super::delay_range::MAX_DELAY;
use super::random::{Distribution, Sampler, mix_bits};
use super::tally::{Shape, Tally};
use crate::delay::timetable::Timetable;
use crate::delay::waiting::UNLIMITED;
use crate::graph::NONE;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_reserve, try_with_capacity};
use crate::{Error, Result};

/// Returns `values[index]`, or the default value if `index` is out of range.
fn get_or_default<T: Copy + Default>(values: &[T], index: u32) -> T {
    values.get(index as usize).copied().unwrap_or_default()
}

/// The location of an event's recent delays: a ring buffer of `mask + 1` cells.
#[derive(Debug, Clone, Copy, Default)]
pub(in crate::delay) struct Ring {
    first: u32,
    mask: u32,
}

impl Ring {
    /// Returns the index of the cell that holds the event's delays in `period`.
    #[inline(always)]
    pub fn get_cell(self, period: u32) -> usize {
        (self.first + (period & self.mask)) as usize
    }
}

/// An incoming activity of a step.
#[derive(Debug, Clone, Copy)]
pub(in crate::delay) struct Input {
    pub source: Ring,
    /// The index of the source event.
    pub source_event: u32,
    pub tokens: u32,
    pub slack: i32,
    /// The waiting limit, or `i32::MAX` for none.
    pub limit: i32,
    pub sampler: u32,
    pub activity: u32,
    pub on_circuit: bool,
    pub key: u64,
    pub(super) offset: i32,
    pub(super) role: Role,
    pub(super) enforces_minimum: bool,
    /// The activity holds only with some probability, so no draw is needed if it would not bind.
    pub(super) is_probabilistic: bool,
    recorded: bool,
}

impl Input {
    /// Whether the activity always takes exactly its minimum time.
    #[inline(always)]
    pub fn is_constant_minimum(&self) -> bool {
        !self.is_random() && self.offset == 0
    }

    /// Whether the activity has a sampler, so that evaluating it takes a random draw.
    #[inline(always)]
    pub fn is_random(&self) -> bool {
        self.sampler != NONE
    }

    /// Whether the extra time depends on the train's delay, through a change table.
    #[inline(always)]
    pub fn is_recorded(&self) -> bool {
        self.recorded
    }
}

/// The random start delay of an event.
#[derive(Debug, Clone, Copy)]
pub(super) struct StartDelay {
    pub sampler: u32,
    pub offset: i32,
    pub key: u64,
}

/// An event, in evaluation order.
#[derive(Debug, Clone)]
pub(in crate::delay) struct Step {
    pub event: u32,
    pub floor: i32,
    pub(super) start: Option<StartDelay>,
    pub ring: Ring,
    pub inputs: Range<u32>,
    pub groups: [u32; 3],
    pub has_limits: bool,
    /// For the first event of a circuit without tokens, the number of steps that share its rank;
    /// otherwise 0.
    pub circuit_length: u32,
}

/// A compiled simulation, which can evaluate any range of runs.
#[derive(Debug)]
pub struct Simulator {
    pub(in crate::delay) steps: Vec<Step>,
    pub(in crate::delay) inputs: Vec<Input>,
    pub(in crate::delay) cell_count: usize,
    pub(super) samplers: Vec<Sampler>,
    pub(in crate::delay) foresight: bool,
    pub(super) thresholds: Vec<i32>,
    pub(in crate::delay) counted_periods: Range<u32>,
    pub(super) seed: u64,
    pub(super) shape: Shape,
    /// Every delay is a multiple of this number of ticks.
    pub(super) grid: i64,
    undelayed_count: usize,
}

impl Simulator {
    /// Compiles the simulation of `timetable` under `config`, in linear time.
    pub fn new(timetable: &Timetable, config: &SimulationConfig) -> Result<Self> {
        validate_config(timetable, config)?;
        let end = config.warmup + config.periods;
        let (rings, cell_count) = allocate_rings(timetable, end)?;
        let to_i32 = |ticks: i64| ticks.clamp(-i64::from(MAX_DELAY), 1 << 30) as i32;
        let mut simulator = Self {
            steps: try_with_capacity(timetable.event_count())?,
            inputs: try_with_capacity(timetable.activity_count())?,
            cell_count,
            samplers: Vec::new(),
            foresight: config.waiting.has_foresight(),
            thresholds: config.thresholds.iter().copied().map(to_i32).collect(),
            counted_periods: config.warmup..end,
            seed: config.seed,
            shape: Shape {
                event_count: timetable.event_count(),
                group_count: config.group_count,
                activity_count: timetable.activity_count(),
                measure_count: 1 + config.thresholds.len(),
                period_count: config.periods as usize,
            },
            grid: 0,
            undelayed_count: 0,
        };
        let (mut poller, mut parallel_counts) = (InterruptPoller::default(), FxHashMap::default());
        let (mut sampler_cache, trains) = (FxHashMap::default(), config.trains);
        let clamp_delay = |ticks: i64| to_i32(ticks).min(MAX_DELAY - 1);
        for members in timetable.ranks() {
            for &event in members {
                let first = simulator.inputs.len();
                parallel_counts.clear();
                for arc in (timetable.incoming(event).iter()).filter(|arc| arc.tokens < end) {
                    let on_circuit = timetable.is_on_circuit(arc.activity);
                    let index = config.distribution_indices[arc.activity as usize];
                    let distribution = config.distributions.get(index as usize);
                    let is_probabilistic =
                        matches!(distribution, Some(Distribution::Probabilistic(_)));
                    let minimum = config.minimum[arc.activity as usize];
                    let (mut sampler, mut offset) = (NONE, 0);
                    if !on_circuit {
                        sampler = simulator.get_or_create_sampler(
                            config,
                            index,
                            minimum,
                            &mut sampler_cache,
                        )?;
                        offset = get_or_default(trains.offset, arc.activity);
                    } else if distribution.is_some() && !is_probabilistic {
                        simulator.undelayed_count += 1;
                    }
                    let [from, to] =
                        [arc.event, event].map(|endpoint| config.keys[endpoint as usize]);
                    let mut key = mix_bits(mix_bits(from) ^ to);
                    if sampler != NONE {
                        // Parallel activities must draw independent numbers.
                        let occurrence = parallel_counts
                            .entry(key)
                            .and_modify(|seen| *seen += 1)
                            .or_insert(0);
                        key = mix_bits(key ^ *occurrence);
                    }
                    if let shared @ 1.. = get_or_default(trains.shared, arc.activity) {
                        key = shared;
                    }
                    let limit = match config.waiting.get_limit(arc.activity) {
                        UNLIMITED => None,
                        limit => Some(limit),
                    };
                    simulator.grid = [arc.slack, limit.unwrap_or(0), offset]
                        .into_iter()
                        .fold(simulator.grid, gcd);
                    simulator.inputs.push(Input {
                        source: rings[arc.event as usize],
                        source_event: arc.event,
                        tokens: arc.tokens,
                        slack: to_i32(arc.slack),
                        limit: limit.map_or(i32::MAX, to_i32),
                        sampler,
                        activity: arc.activity,
                        on_circuit,
                        key,
                        offset: clamp_delay(offset),
                        role: get_or_default(trains.role, arc.activity),
                        enforces_minimum: get_or_default(trains.enforces_minimum, arc.activity),
                        is_probabilistic,
                        recorded: !on_circuit
                            && matches!(distribution, Some(Distribution::Recorded(_))),
                    });
                }
                let starts_circuit = timetable.is_cyclic(event) && event == members[0];
                let index = *trains
                    .start_distribution_indices
                    .get(event as usize)
                    .unwrap_or(&NONE);
                let [floor, offset] =
                    [trains.floor, trains.start_offset].map(|values| get_or_default(values, event));
                simulator.grid = gcd(simulator.grid, gcd(floor, offset));
                let start = StartDelay {
                    sampler: simulator.get_or_create_sampler(
                        config,
                        index,
                        0,
                        &mut sampler_cache,
                    )?,
                    offset: clamp_delay(offset),
                    key: mix_bits(!config.keys[event as usize]),
                };
                // Activities of the same trip come first, since the others then rarely bind.
                let inputs = &mut simulator.inputs[first..];
                inputs.sort_by_key(|input| input.role != Role::SameTrip);
                let has_limits = inputs.iter().any(|input| input.limit < i32::MAX);
                poller.step(8 * inputs.len() + 8)?;
                simulator.steps.push(Step {
                    event,
                    floor: clamp_delay(floor),
                    start: (start.sampler != NONE).then_some(start),
                    ring: rings[event as usize],
                    inputs: first as u32..simulator.inputs.len() as u32,
                    groups: config.membership[event as usize],
                    has_limits,
                    circuit_length: u32::from(starts_circuit) * members.len() as u32,
                });
            }
        }
        let grids = simulator.samplers.iter().map(Sampler::grid);
        simulator.grid = grids.fold(simulator.grid, gcd).max(1);
        Ok(simulator)
    }

    /// Returns the activities that end at the event of `step`.
    #[inline(always)]
    pub(in crate::delay) fn get_inputs(&self, step: &Step) -> &[Input] {
        &self.inputs[step.inputs.start as usize..step.inputs.end as usize]
    }

    /// Returns the index of the sampler for distribution `index`, creating it if it is not in
    /// `sampler_cache`. Returns [`NONE`] if there is no such distribution. `minimum` is the
    /// activity's minimum time in ticks.
    fn get_or_create_sampler(
        &mut self,
        config: &SimulationConfig,
        index: u32,
        minimum: i64,
        sampler_cache: &mut FxHashMap<(u32, i64), u32>,
    ) -> Result<u32> {
        let Some(distribution) = config.distributions.get(index as usize) else {
            return Ok(NONE);
        };
        let minimum = match distribution {
            Distribution::Proportional { .. } => minimum,
            _ => 0,
        };
        let next = self.samplers.len() as u32;
        let sampler_index = *sampler_cache.entry((index, minimum)).or_insert(next);
        if sampler_index == next {
            try_reserve(&mut self.samplers, 1)?;
            self.samplers.push(Sampler::new(distribution, minimum)?);
        }
        Ok(sampler_index)
    }

    /// The number of activities that have a distribution but get no delay; see
    /// [`SimulationConfig::distribution_indices`].
    pub fn undelayed_count(&self) -> usize {
        self.undelayed_count
    }

    /// Returns an empty tally for this simulation.
    pub fn create_tally(&self) -> Result<Tally> {
        Tally::new(self.shape)
    }

    /// Fails if the counts of `runs` runs could overflow 32 bits.
    pub fn check_runs(&self, runs: u64) -> Result<()> {
        if runs.saturating_mul(self.counted_periods.len() as u64) > u32::MAX.into() {
            return Err(Error::Limit("runs × periods must be less than 2³²".into()));
        }
        Ok(())
    }
}

/// Returns each event's ring buffer and the total cell count. A buffer covers the most tokens of
/// any outgoing activity, which is usually 0.
fn allocate_rings(timetable: &Timetable, periods: u32) -> Result<(Vec<Ring>, usize)> {
    let mut rings = allocate_filled(timetable.event_count(), Ring::default())?;
    let mut cell_count = 0u32;
    for &event in timetable.ranks().flatten() {
        let token_counts = timetable.outgoing(event).iter().map(|arc| arc.tokens);
        let max_tokens = token_counts
            .filter(|&tokens| tokens < periods)
            .max()
            .unwrap_or(0);
        let mask = (max_tokens + 1).next_power_of_two() - 1;
        rings[event as usize] = Ring {
            first: cell_count,
            mask,
        };
        cell_count = (cell_count.checked_add(mask + 1))
            .ok_or_else(|| Error::Limit("the activities span too many periods".into()))?;
    }
    Ok((rings, cell_count as usize))
}
