//! Weighted graphs on the nodes of a run, and their longest paths.

use crate::graph::{Adjacency, Arcs, LongestPaths, sort_topologically};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::try_reserve;
use crate::{Error, Result};

/// A weighted arc between two nodes.
#[derive(Debug, Clone, Copy)]
pub(super) struct Arc {
    pub source: u32,
    pub target: u32,
    pub weight: i64,
}

impl Arc {
    /// Returns a copy with `source` and `target` swapped.
    pub fn reversed(self) -> Self {
        Self {
            source: self.target,
            target: self.source,
            ..self
        }
    }
}

/// Arcs as columns, the form that the shared graph algorithms take.
#[derive(Debug, Default)]
pub(super) struct WeightedGraph {
    pub source: Vec<u32>,
    pub target: Vec<u32>,
    pub weight: Vec<i64>,
}

impl WeightedGraph {
    /// Collects `arcs` into columns, or fails if memory is insufficient.
    pub fn from_arcs(arcs: impl Iterator<Item = Arc>) -> Result<Self> {
        let (mut graph, mut poller) = (Self::default(), InterruptPoller::default());
        let mut additional = arcs.size_hint().0.max(256);
        for arc in arcs {
            if graph.source.len() == graph.source.capacity() {
                try_reserve(&mut graph.source, additional)?;
                try_reserve(&mut graph.target, additional)?;
                try_reserve(&mut graph.weight, additional)?;
                additional = 1;
            }
            graph.source.push(arc.source);
            graph.target.push(arc.target);
            graph.weight.push(arc.weight);
            poller.step(1)?;
        }
        Ok(graph)
    }

    /// Borrows the sources and targets as the arcs of a graph with `node_count` nodes.
    pub fn as_arcs(&self, node_count: usize) -> Result<Arcs<'_>> {
        Arcs::new(node_count, &self.source, &self.target)
    }

    /// Returns the smallest times from `start` on that satisfy every arc, or an
    /// [`Error::Deadlock`]. `start` is indexed by node. With `strict`, a circuit of arcs of weight
    /// 0 is a deadlock too.
    pub fn propagate_forward(&self, start: Vec<i64>, strict: bool) -> Result<Vec<i64>> {
        let arcs = self.as_arcs(start.len())?;
        if strict {
            sort_topologically(&Adjacency::with_filter(arcs, |arc| self.weight[arc] == 0)?)?;
        }
        self.compute_longest_paths(arcs, start)
    }

    /// Like [`Self::propagate_forward`], against the direction of the arcs.
    pub fn propagate_backward(&self, start: Vec<i64>) -> Result<Vec<i64>> {
        self.compute_longest_paths(self.as_arcs(start.len())?.reversed(), start)
    }

    /// Returns the largest times up to `due` that satisfy every arc.
    pub fn compute_latest_times(&self, mut due: Vec<i64>) -> Result<Vec<i64>> {
        due.iter_mut().for_each(|time| *time = -*time);
        let mut latest = self.propagate_backward(due)?;
        latest.iter_mut().for_each(|time| *time = -*time);
        Ok(latest)
    }

    /// Returns the length of the longest path to each node, where a path starts at `start[node]`.
    /// `arcs` are this graph's, possibly reversed. A positive circuit is an [`Error::Deadlock`].
    fn compute_longest_paths(&self, arcs: Arcs, start: Vec<i64>) -> Result<Vec<i64>> {
        let graph = Adjacency::new(arcs)?;
        let mut paths = LongestPaths::new(&graph, |arc| self.weight[arc])?;
        for (node, time) in (0..).zip(start) {
            paths.raise_date(node, time);
        }
        match paths.propagate_dates() {
            Err(Error::PositiveCircuit { circuit }) => Err(Error::Deadlock { circuit }),
            settled => settled.map(|()| paths.into_dates()),
        }
    }
}

/// Maps an [`Error::Deadlock`] to `None`.
pub(super) fn catch_deadlock<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Deadlock { .. }) => Ok(None),
        other => other.map(Some),
    }
}
