//! The Python class that holds a model, with its users if it has any.

use maxplus_core::control::plans::{self, Fleet, Leg, Model, Precedence, User, to_fine_ticks};
use maxplus_core::runtime::memory::try_collect;
use maxplus_core::{Error, Result};
use numpy::IntoPyArray;
use pyo3::prelude::*;

use super::convert::Array;
use crate::call::run_detached;

enum ModelSource {
    Arcs(Model),
    Users(Fleet),
}

#[pyclass(frozen, name = "Model", module = "maxplus._core.plans")]
pub(super) struct PyModel(ModelSource);

impl PyModel {
    /// The model, which for users is the one generated from their routes.
    pub(super) fn model(&self) -> &Model {
        match &self.0 {
            ModelSource::Arcs(model) => model,
            ModelSource::Users(fleet) => fleet.model(),
        }
    }

    /// The users, or an error if the model was built from arcs.
    pub(super) fn fleet(&self) -> Result<&Fleet> {
        match &self.0 {
            ModelSource::Arcs(_) => Err(Error::Invalid("the model has no users".into())),
            ModelSource::Users(fleet) => Ok(fleet),
        }
    }
}

/// Minimum time, length, resource, endpoints, the margins before, after and after for a facing
/// user, and rank.
type LegRow = (f64, f64, u32, (u32, u32), f64, f64, f64, u32);

/// Converts a [`LegRow`] in minutes to a [`Leg`] in fine ticks.
fn to_leg((time, length, resource, endpoints, before, after, facing, rank): LegRow) -> Leg {
    Leg {
        time: to_fine_ticks(time),
        length,
        resource,
        endpoints,
        margin_before: to_fine_ticks(before),
        margin_after: to_fine_ticks(after),
        margin_after_facing: to_fine_ticks(facing),
        rank,
    }
}

#[pymethods]
impl PyModel {
    // Builds a model from `arcs`, each (source, target, weight in minutes, tokens). `first_arc`
    // holds the arc offsets of the alternatives, `first_alternative` the alternative offsets of the
    // choices, and `output[event]` whether the event is an output.
    #[staticmethod]
    fn from_arcs(
        py: Python<'_>,
        arcs: Vec<(u32, u32, f64, i32)>,
        first_arc: Vec<u32>,
        first_alternative: Vec<u32>,
        output: Vec<bool>,
    ) -> PyResult<Self> {
        run_detached(py, || {
            let arcs = arcs
                .iter()
                .map(|&(source, target, weight, tokens)| Precedence {
                    source,
                    target,
                    weight: to_fine_ticks(weight),
                    tokens,
                });
            let (arcs, release) = (try_collect(arcs)?, vec![0; output.len()]);
            let model = Model::new(arcs, first_arc, first_alternative, output, release, false)?;
            Ok(Self(ModelSource::Arcs(model)))
        })
    }

    // Builds a model from `users`, each (legs, next user, turnaround, release) with times in
    // minutes. A user may precede one from up to `overlap` cycles earlier.
    #[staticmethod]
    fn from_users(
        py: Python<'_>,
        users: Vec<(Vec<LegRow>, u32, f64, f64)>,
        overlap: u8,
    ) -> PyResult<Self> {
        let users = users
            .into_iter()
            .map(|(legs, next_user, turnaround, release)| User {
                legs: legs.into_iter().map(to_leg).collect(),
                next_user,
                turnaround: to_fine_ticks(turnaround),
                release: to_fine_ticks(release),
            });
        let fleet = run_detached(py, || Fleet::new(users.collect(), overlap))?;
        Ok(Self(ModelSource::Users(fleet)))
    }

    /// Returns the source, target, weight and tokens of the arcs with indices `rows`.
    fn get_arcs(&self, rows: Vec<usize>) -> Vec<(u32, u32, f64, i32)> {
        let arcs = rows.iter().filter_map(|&row| self.model().arcs().get(row));
        arcs.map(|arc| {
            (
                arc.source,
                arc.target,
                plans::to_minutes(arc.weight),
                arc.tokens,
            )
        })
        .collect()
    }

    /// Returns the arc offsets of the alternatives, and the alternative offsets of the choices.
    fn get_offsets<'py>(&self, py: Python<'py>) -> (Array<'py, u32>, Array<'py, u32>) {
        let (arcs, alternatives) = (self.model().first_arc(), self.model().first_alternative());
        (
            arcs.to_vec().into_pyarray(py),
            alternatives.to_vec().into_pyarray(py),
        )
    }

    // Returns, for each choice, the events at which its two users enter the resource. The result is
    // empty for a model built from arcs.
    fn get_competing_events(&self) -> Vec<(u32, u32)> {
        self.fleet()
            .map_or(Vec::new(), |fleet| fleet.competing_events().to_vec())
    }
}
