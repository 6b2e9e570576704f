//! Closed-loop simulation of the supervisor, the speed control and disturbances (Li, figure 2.1).

use super::fleet::Fleet;
use super::online::{ActiveBlock, ObservedState, Subject};
use super::plant::{Plant, Segment};
use super::run::Run;
use super::search::{SearchOptions, optimize_list};
use super::time::FINE_TICKS_PER_MINUTE;
use crate::runtime::check_interrupt;
use crate::runtime::memory::allocate_filled;
use crate::{Error, Result};

const MAX_STEPS: i128 = 1_000_000;

/// A disturbance. Times are in fine ticks.
#[derive(Debug, Clone, Copy)]
pub struct Block {
    /// The blocked user or resource.
    pub subject: Subject,
    /// The time at which the block starts. It is unknown to the supervisor until then.
    pub start: i64,
    /// The time at which it ends.
    pub end: i64,
    /// Whether `end` is known when the block starts.
    pub is_end_known: bool,
}

/// The options of the control loop.
#[derive(Debug, Clone, Copy)]
pub struct ControlOptions<'a> {
    /// The time between two observations, in fine ticks.
    pub step: i64,
    /// Whether users run at full speed and then wait, instead of minimizing energy.
    pub full_speed: bool,
    /// The options for replanning; with `None`, the initial list is kept. The time limit is divided
    /// among all replannings.
    pub search: Option<SearchOptions<'a>>,
}

/// A plan list, and the time from which it was in effect.
#[derive(Debug, Clone)]
pub struct ListChange {
    /// The time of the change, in fine ticks.
    pub time: i64,
    /// The new list.
    pub list: Vec<u32>,
}

/// The result of [`simulate_closed_loop`].
#[derive(Debug, Clone)]
pub struct Trace {
    /// The time of every node.
    pub times: Vec<i64>,
    /// The initial list at time 0, and each list that replaced it.
    pub lists: Vec<ListChange>,
    /// The segments of all journeys.
    pub segments: Vec<Segment>,
    /// ∫v² dt of each journey, with time in minutes.
    pub energy: Vec<f64>,
    /// Whether every search proved its result optimal.
    pub optimal: bool,
}

/// Fails early if the simulation could take more than [`MAX_STEPS`] steps.
fn check_steps(makespan: i64, blocks: &[Block], step: i64) -> Result<()> {
    let mut sorted = blocks.to_vec();
    sorted.sort_by_key(|block| block.start);
    let end = sorted.iter().fold(i128::from(makespan), |end, block| {
        let length = i128::from(block.end) - i128::from(block.start);
        end + if i128::from(block.start) <= end {
            length.max(0)
        } else {
            0
        }
    });
    if step > 0 && end / i128::from(step) <= MAX_STEPS {
        return Ok(());
    }
    Err(Error::Limit(format!(
        "the run may last {} minutes, which is more than {MAX_STEPS} steps. Use a longer step",
        end / i128::from(FINE_TICKS_PER_MINUTE)
    )))
}

/// Returns an upper bound on the number of replannings, clamped to `1..=MAX_STEPS`. A block with a
/// known end causes one, and any other block one per observation until it has ended. `step` is the
/// positive time between observations, in fine ticks.
fn count_replannings(blocks: &[Block], step: i64) -> u32 {
    let count_for = |block: &Block| {
        if block.is_end_known {
            1
        } else {
            block.end.saturating_sub(block.start).max(0) / step + 2
        }
    };
    let count = blocks.iter().map(count_for).fold(0, i64::saturating_add);
    count.clamp(1, MAX_STEPS as i64) as u32
}

/// Simulates `list` under `blocks`, and returns the resulting times, lists and energies. At every
/// step it observes the state, replans if there is new information, and sets the speeds.
///
/// A block of unknown length is assumed to end at the next observation, so that no user depends on
/// a blocked user within a step.
pub fn simulate_closed_loop(
    fleet: &Fleet,
    initial_run: &Run,
    list: &[u32],
    blocks: &[Block],
    options: ControlOptions,
) -> Result<Trace> {
    check_steps(
        initial_run
            .compute_score(&initial_run.compute_earliest_times(list)?)
            .makespan,
        blocks,
        options.step,
    )?;
    let search = options.search.map(|search| SearchOptions {
        time_limit: (search.time_limit)
            .map(|total_limit| total_limit / count_replannings(blocks, options.step)),
        ..search
    });
    let journey_count = initial_run.cycle_count * fleet.users.len();
    let mut plant = Plant {
        fleet,
        full_speed: options.full_speed,
        state: ObservedState {
            now: 0,
            occurred: allocate_filled(initial_run.node_count(), None)?,
            remaining: allocate_filled(journey_count, None)?,
        },
        segments: Vec::new(),
        last_segment: allocate_filled(journey_count, usize::MAX)?,
        energy: allocate_filled(journey_count, 0.0)?,
    };
    let (mut list, mut optimal) = (list.to_vec(), true);
    let mut lists = vec![ListChange {
        time: 0,
        list: list.clone(),
    }];
    while plant.state.occurred.contains(&None) {
        check_interrupt()?;
        let now = plant.state.now;
        let block_boundaries = blocks.iter().flat_map(|block| [block.start, block.end]);
        let next_observation = (now / options.step + 1).saturating_mul(options.step);
        let until = block_boundaries
            .filter(|&time| time > now)
            .fold(next_observation, i64::min);
        let active = || {
            blocks
                .iter()
                .filter(|block| (block.start..block.end).contains(&now))
        };
        let active_blocks = active().map(|block| ActiveBlock {
            subject: block.subject,
            until: if block.is_end_known { block.end } else { until },
        });
        let active_blocks: Vec<ActiveBlock> = active_blocks.collect();
        let mut run = initial_run.clone();
        plant.state.apply_to_run(fleet, &active_blocks, &mut run)?;
        // Without new information the current list keeps its arrival times, and no other list can
        // improve.
        let has_new_information = active().any(|block| block.start == now || !block.is_end_known);
        if has_new_information && let Some(search) = search {
            let current = Some(list.as_slice());
            if let Some(solution) = optimize_list(&run, SearchOptions { current, ..search })? {
                optimal &= solution.optimal;
                if solution.list != list {
                    list = solution.list;
                    lists.push(ListChange {
                        time: now,
                        list: list.clone(),
                    });
                }
            }
        }
        let earliest = run.compute_earliest_times(&list)?;
        let latest = run.compute_latest_times(&list, &earliest, Some(&fleet.owner))?;
        let is_moving = |&journey: &usize| {
            plant
                .state
                .get_stop_end(fleet, journey, &active_blocks)
                .is_none()
        };
        for journey in (0..journey_count).filter(is_moving).collect::<Vec<_>>() {
            plant.advance_journey(journey, until, &earliest, &latest)?;
        }
        plant.state.now = until;
    }
    Ok(Trace {
        times: plant.state.occurred.into_iter().flatten().collect(),
        lists,
        segments: plant.segments,
        energy: plant.energy,
        optimal,
    })
}
