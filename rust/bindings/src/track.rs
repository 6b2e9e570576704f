//! Bindings for the graph algorithms that build a network: sections and connected components.

use maxplus_core::graph::{self, Adjacency, Arcs, Components, Hops};
use maxplus_core::runtime::memory::{try_collect, try_with_capacity};
use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use crate::call::run_detached;

type Array<'py, T> = Bound<'py, PyArray1<T>>;
type Pair<'py, T> = (PyReadonlyArray1<'py, T>, PyReadonlyArray1<'py, T>);

/// Returns the number of sections of each hop, and the concatenated links of all hops.
#[pyfunction]
fn decompose_hops<'py>(
    py: Python<'py>,
    endpoints: Pair<'py, u32>,
    minutes: PyReadonlyArray1<'py, f64>,
    continuations: Pair<'py, u32>,
    coordinates: Pair<'py, f64>,
) -> PyResult<(Array<'py, i64>, Array<'py, i64>)> {
    let endpoints = (endpoints.0.as_slice()?, endpoints.1.as_slice()?);
    let continuations = (continuations.0.as_slice()?, continuations.1.as_slice()?);
    let coordinates = (coordinates.0.as_slice()?, coordinates.1.as_slice()?);
    let minutes = minutes.as_slice()?;
    let (route_lengths, links) = run_detached(py, || {
        let routes = graph::decompose_hops(Hops {
            endpoints: Arcs::new(coordinates.0.len(), endpoints.0, endpoints.1)?,
            minutes,
            continuations: Arcs::new(2 * minutes.len(), continuations.0, continuations.1)?,
            coordinates,
        })?;
        let mut links = try_with_capacity(routes.iter().map(Vec::len).sum())?;
        links.extend(routes.iter().flatten().map(|&link| i64::from(link)));
        Ok((
            try_collect(routes.iter().map(|route| route.len() as i64))?,
            links,
        ))
    })?;
    Ok((route_lengths.into_pyarray(py), links.into_pyarray(py)))
}

/// Returns each node's strongly connected component if `strong`, and otherwise its weakly connected
/// one.
#[pyfunction]
fn label_components<'py>(
    py: Python<'py>,
    node_count: usize,
    source: PyReadonlyArray1<'py, u32>,
    target: PyReadonlyArray1<'py, u32>,
    strong: bool,
) -> PyResult<Array<'py, i64>> {
    let (source, target) = (source.as_slice()?, target.as_slice()?);
    let labels = run_detached(py, || {
        let arcs = Arcs::new(node_count, source, target)?;
        let components = match strong {
            true => Components::find_strong(&Adjacency::new(arcs)?)?,
            false => Components::find_weak(arcs)?,
        };
        try_collect(components.labels().iter().map(|&label| i64::from(label)))
    })?;
    Ok(labels.into_pyarray(py))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(label_components, module)?)?;
    module.add_function(wrap_pyfunction!(decompose_hops, module)?)
}
