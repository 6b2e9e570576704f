//! Transfer matrices of a timed event graph that is stored as arrays over its arcs.

use super::form::Series;
use super::matrix::{Entry, Matrix};
use super::monomial::{NEG_INFINITY, make_overflow_error};
use super::system::System;
use crate::graph::{Adjacency, Arcs, LongestPaths};
use crate::runtime::memory::{require_memory, try_collect};
use crate::{Error, Result};

/// A timed event graph, whose arcs are the monomials γ^tokens δ^weight.
#[derive(Debug, Clone, Copy)]
pub struct EventGraph<'a> {
    /// The endpoints of the arcs.
    pub arcs: Arcs<'a>,
    /// The holding time of each arc, which may be +∞.
    pub weight: &'a [i64],
    /// The tokens of each arc.
    pub tokens: &'a [u32],
}

impl EventGraph<'_> {
    /// Returns the transfer matrix from the events `inputs` to the events `outputs`, without
    /// building the dense matrix of the graph.
    ///
    /// A circuit of positive weight without tokens, anywhere in the graph, is an
    /// [`Error::Deadlock`].
    pub fn transfer(&self, inputs: &[usize], outputs: &[usize]) -> Result<Matrix> {
        let arcs = self.arcs;
        arcs.check_len("weight", self.weight.len())?;
        arcs.check_len("tokens", self.tokens.len())?;
        if let Some(event) = inputs
            .iter()
            .chain(outputs)
            .find(|&&node| node >= arcs.node_count())
        {
            return Err(Error::Invalid(format!("there is no event {event}")));
        }
        if self.weight.contains(&NEG_INFINITY) {
            return Err(make_overflow_error());
        }
        require_memory(160 * arcs.len() as u128, || "a transfer".into())?;
        self.reject_deadlock()?;
        let monomial = |arc: usize| Series::monomial(self.tokens[arc].into(), self.weight[arc]);
        let labels = try_collect((0..arcs.len()).map(monomial))?;
        let a = try_collect(labels.iter().enumerate().map(|(arc, series)| Entry {
            row: arcs.target()[arc] as usize,
            column: arcs.source()[arc] as usize,
            series,
        }))?;
        let series = &Series::e();
        let b = try_collect(inputs.iter().enumerate().map(|(column, &row)| Entry {
            row,
            column,
            series,
        }))?;
        System::new(arcs.node_count(), &a)?.solve(&b, inputs.len(), outputs)
    }

    /// Fails with [`Error::Deadlock`] if a circuit without tokens has positive weight.
    fn reject_deadlock(&self) -> Result<()> {
        let instant_graph = Adjacency::with_filter(self.arcs, |arc| self.tokens[arc] == 0)?;
        let mut paths = LongestPaths::new(&instant_graph, |arc| self.weight[arc])?;
        for node in 0..self.arcs.node_count() as u32 {
            paths.raise_date(node, 0);
        }
        paths.propagate_dates().map_err(|error| match error {
            Error::PositiveCircuit { circuit } => Error::Deadlock { circuit },
            other => other,
        })
    }
}
