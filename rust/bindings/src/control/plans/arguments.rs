//! The run conditions and search options that Python passes as tuples.

use maxplus_core::Result;
use maxplus_core::control::plans::{
    ActiveBlock, ObservedState, Run, SearchOptions, Subject, TargetTimetable, to_fine_ticks,
};
use maxplus_core::runtime::memory::allocate_filled;
use numpy::PyReadonlyArray1;
use pyo3::prelude::*;

use super::convert::{as_optional_slice, to_duration};
use super::model::PyModel;

/// Whether the subject is a user, its index, and for a user the cycle.
pub type SubjectRow = (bool, u32, Option<u32>);

/// Converts a [`SubjectRow`] to a user or a resource. The cycle is ignored for a resource.
pub fn to_subject((is_user, index, cycle): SubjectRow) -> Subject {
    match is_user {
        true => Subject::User(index, cycle),
        false => Subject::Resource(index),
    }
}

/// The current time, the times by node, the remaining times by journey, and the blocks with their
/// ends.
#[derive(FromPyObject)]
struct Observation(
    f64,
    Vec<(usize, f64)>,
    Vec<(usize, f64)>,
    Vec<(SubjectRow, f64)>,
);

/// The number of cycles, the release times by node, the allowed alternatives by decision, and the
/// observed state.
#[derive(FromPyObject)]
pub struct Conditions(
    usize,
    Vec<(usize, f64)>,
    Vec<(usize, Vec<u32>)>,
    Option<Observation>,
);

/// Returns `count` optional times in fine ticks from (index, minutes) `entries`. Entries whose
/// index is out of range are ignored.
fn scatter_times(count: usize, entries: &[(usize, f64)]) -> Result<Vec<Option<i64>>> {
    let mut times = allocate_filled(count, None)?;
    for &(index, time) in entries.iter().filter(|(index, _)| *index < count) {
        times[index] = Some(to_fine_ticks(time));
    }
    Ok(times)
}

impl Conditions {
    /// Builds the run of `model` under these conditions, converting minutes to fine ticks. An
    /// observed state requires a model with users.
    pub fn to_run<'a>(&self, model: &'a PyModel) -> Result<Run<'a>> {
        let Self(cycle_count, releases, restrictions, observed) = self;
        let mut run = Run::new(model.model(), *cycle_count)?;
        for &(node, time) in releases {
            run.raise_release(node, to_fine_ticks(time))?;
        }
        for (decision, retained) in restrictions {
            run.restrict_decision(*decision, retained)?;
        }
        if let Some(Observation(now, occurred, remaining, blocks)) = observed {
            let fleet = model.fleet()?;
            let state = ObservedState {
                now: to_fine_ticks(*now),
                occurred: scatter_times(run.node_count(), occurred)?,
                remaining: scatter_times(cycle_count * fleet.user_count(), remaining)?,
            };
            let active_blocks = blocks.iter().map(|&(row, until)| ActiveBlock {
                subject: to_subject(row),
                until: to_fine_ticks(until),
            });
            state.apply_to_run(fleet, &active_blocks.collect::<Vec<_>>(), &mut run)?;
        }
        Ok(run)
    }
}

/// The time limit, the seed, the current list, and the plans and times of a target timetable.
#[derive(FromPyObject)]
pub struct SearchArgument<'py>(
    Option<f64>,
    u64,
    Option<PyReadonlyArray1<'py, u32>>,
    Option<PyReadonlyArray1<'py, u32>>,
    Option<PyReadonlyArray1<'py, i64>>,
);

impl SearchArgument<'_> {
    /// Returns search options that borrow the arrays. They have a target only if both its plans and
    /// its times are given.
    pub fn to_options(&self) -> PyResult<SearchOptions<'_>> {
        let Self(time_limit, seed, current, target_list, target_times) = self;
        let target = as_optional_slice(target_list)?.zip(as_optional_slice(target_times)?);
        Ok(SearchOptions {
            time_limit: to_duration(*time_limit),
            seed: *seed,
            current: as_optional_slice(current)?,
            target: target.map(|(list, times)| TargetTimetable { list, times }),
        })
    }
}
