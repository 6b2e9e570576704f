//! The daters of a strongly connected event graph, simulated until their state provably repeats.
//!
//! The state after event k consists of the date of every node and the terms in transit on arcs with
//! tokens. After the last input it determines all later states, and the recursion commutes with
//! shifts. So if the state after k equals the state after k − ν shifted by τ, the terms in between
//! repeat forever with period γ^ν δ^τ. The state is compared with a snapshot that is renewed at
//! growing intervals, as in Brent's cycle detection.

use super::form::Series;
use super::limits::{StepBudget, TermCounter, push_term};
use super::matrix::Entry;
use super::monomial::{
    INFINITY, Monomial, NEG_INFINITY, add_exponents, is_finite, narrow_exponent,
};
use crate::Result;
use crate::graph::{Adjacency, Arcs, Components, relax_arcs};
use crate::runtime::memory::{allocate_filled, try_collect, try_reserve, try_with_capacity};

#[derive(Clone, Copy)]
struct Arc {
    source: u32,
    target: u32,
    label: Monomial,
}

/// A range of arcs without tokens that are relaxed together.
struct Stage {
    arcs: std::ops::Range<usize>,
    /// If the arcs form circuits and must be relaxed until convergence, their number of nodes.
    cyclic_node_count: Option<usize>,
}

/// A node whose terms are recorded, because it is an output or the source of an arc with tokens.
#[derive(Clone, Copy)]
struct RecordedNode {
    node: u32,
    is_output: bool,
    /// The range of the token counts of its outgoing arcs with tokens; (+∞, 0) if there are none.
    min_tokens: i64,
    max_tokens: i64,
}

/// A strongly connected graph, preprocessed for the recursion.
pub(super) struct Recursion {
    node_count: usize,
    instant_arcs: Vec<Arc>,
    stages: Vec<Stage>,
    /// The arcs with tokens. Their sources are indices into `recorded`.
    delayed_arcs: Vec<Arc>,
    recorded: Vec<RecordedNode>,
}

impl Recursion {
    /// Preprocesses the graph of `entries`. `is_output` is indexed by node, and marks those whose
    /// series are returned. Returns `None` if an entry has a negative event, because the recursion
    /// is then not causal.
    pub(super) fn new(is_output: &[bool], entries: &[Entry]) -> Result<Option<Self>> {
        if entries.iter().any(|entry| entry.series.valuation() < 0) {
            return Ok(None);
        }
        let (mut node_count, mut arcs) = (is_output.len(), Vec::new());
        for &Entry {
            row: target,
            column: source,
            series,
        } in entries
        {
            try_reserve(&mut arcs, series.terms().len() + 2)?;
            let mut add_arcs = |source: usize, target: usize, labels: &[Monomial]| {
                arcs.extend(labels.iter().map(|&label| Arc {
                    source: source as u32,
                    target: target as u32,
                    label,
                }));
            };
            add_arcs(source, target, series.p());
            if series.is_periodic() {
                // q r* becomes a path through an extra node that has r as its loop.
                add_arcs(source, node_count, series.q());
                add_arcs(node_count, node_count, &[series.r()]);
                add_arcs(node_count, target, &[Monomial::E]);
                node_count += 1;
            }
        }
        let (instant_arcs, mut delayed_arcs): (Vec<Arc>, Vec<Arc>) =
            arcs.into_iter().partition(|arc| arc.label.event == 0);
        let mut recorded = try_collect((0..node_count).map(|node| RecordedNode {
            node: node as u32,
            is_output: is_output.get(node) == Some(&true),
            min_tokens: INFINITY,
            max_tokens: 0,
        }))?;
        for arc in &delayed_arcs {
            let node = &mut recorded[arc.source as usize];
            node.min_tokens = node.min_tokens.min(arc.label.event);
            node.max_tokens = node.max_tokens.max(arc.label.event);
        }
        recorded.retain(|node| node.is_output || node.max_tokens > 0);
        for arc in &mut delayed_arcs {
            arc.source = recorded.partition_point(|node| node.node < arc.source) as u32;
        }
        let (instant_arcs, stages) = group_into_stages(node_count, instant_arcs)?;
        Ok(Some(Self {
            node_count,
            instant_arcs,
            stages,
            delayed_arcs,
            recorded,
        }))
    }

    /// Returns the number of output nodes.
    pub(super) fn output_count(&self) -> usize {
        self.recorded.iter().filter(|node| node.is_output).count()
    }

    /// Returns the series of the outputs, with each finite (node, term) of `seeds` as an input.
    pub(super) fn compute_response(
        &self,
        mut seeds: Vec<(usize, Monomial)>,
    ) -> Result<Vec<Series>> {
        seeds.sort_unstable_by_key(|(_, term)| std::cmp::Reverse(term.event));
        let mut simulation = Simulation {
            graph: self,
            dates: allocate_filled(self.node_count, NEG_INFINITY)?,
            history: allocate_filled(self.recorded.len(), History::default())?,
            delivered: allocate_filled(self.delayed_arcs.len(), 0)?,
            budget: StepBudget::default(),
            counter: TermCounter::default(),
            uncounted_written: 0,
            uncounted_dropped: 0,
        };
        let mut event = seeds.last().map_or(INFINITY, |(_, term)| term.event);
        let (mut snapshot, mut steps, mut next_snapshot) = (None::<State>, 0u64, 0);
        while event != INFINITY {
            while let Some((node, term)) = seeds.pop_if(|(_, term)| term.event == event) {
                simulation.dates[node] = simulation.dates[node].max(term.date);
            }
            let next = simulation.advance_to(event)?;
            if let Some((_, term)) = seeds.last() {
                event = next.min(term.event);
                continue;
            }
            if let Some(snapshot) = &snapshot
                && let Some(period) = simulation.detect_period(snapshot, event)?
            {
                return simulation.into_series(Some((snapshot.event, period)));
            }
            if steps == next_snapshot {
                snapshot = Some(simulation.capture_state(event)?);
                next_snapshot += 4 + steps / 4;
            }
            (event, steps) = (next, steps + 1);
        }
        simulation.into_series(None)
    }
}

/// Orders the arcs without tokens so that one pass suffices for all but their circuits.
fn group_into_stages(node_count: usize, mut arcs: Vec<Arc>) -> Result<(Vec<Arc>, Vec<Stage>)> {
    let source = try_collect(arcs.iter().map(|arc| arc.source))?;
    let target = try_collect(arcs.iter().map(|arc| arc.target))?;
    let components =
        Components::find_strong(&Adjacency::new(Arcs::new(node_count, &source, &target)?)?)?;
    let key = |arc: &Arc| {
        let [from, to] = [arc.source, arc.target].map(|node| components.labels()[node as usize]);
        (to, from == to)
    };
    arcs.sort_by_key(key);
    let circuit = |arc: &Arc| Some(key(arc)).filter(|key| key.1).map(|key| key.0 as usize);
    let (mut stages, mut start) = (Vec::new(), 0);
    for group in arcs.chunk_by(|a, b| circuit(a) == circuit(b)) {
        stages.push(Stage {
            arcs: start..start + group.len(),
            cyclic_node_count: circuit(&group[0])
                .map(|component| components.members(component).len()),
        });
        start += group.len();
    }
    Ok((arcs, stages))
}

/// The terms of one node. Terms that are no longer needed are dropped from the front.
#[derive(Clone, Default)]
struct History {
    terms: Vec<Monomial>,
    dropped: usize,
}

impl History {
    /// Returns the terms that an arc with `tokens` has not delivered by `event`.
    fn get_undelivered(&self, tokens: i64, event: i64) -> &[Monomial] {
        if tokens == 0 {
            return &[];
        }
        let has_arrived = |term: &Monomial| event.abs_diff(term.event) >= tokens as u64;
        &self.terms[self.terms.partition_point(has_arrived)..]
    }
}

struct State {
    event: i64,
    dates: Vec<i64>,
    /// The terms in transit, each with the index of its node in `recorded`.
    in_transit: Vec<(usize, Monomial)>,
}

struct Simulation<'a> {
    graph: &'a Recursion,
    dates: Vec<i64>,
    history: Vec<History>,
    /// For each arc with tokens, the number of its source's terms that it has delivered.
    delivered: Vec<usize>,
    budget: StepBudget,
    counter: TermCounter,
    /// The numbers of terms written and dropped since `counter` was last updated.
    uncounted_written: usize,
    uncounted_dropped: usize,
}

impl Simulation<'_> {
    /// Computes the dates of `event`, and returns the next event at which a term arrives.
    fn advance_to(&mut self, event: i64) -> Result<i64> {
        let graph = self.graph;
        self.budget.spend_steps(
            graph.instant_arcs.len() + 2 * (graph.delayed_arcs.len() + graph.recorded.len()),
        )?;
        let mut next = INFINITY;
        for (arc, delivered) in graph.delayed_arcs.iter().zip(&mut self.delivered) {
            let history = &self.history[arc.source as usize];
            for term in &history.terms[*delivered - history.dropped..] {
                // This sum was checked for overflow when the term was recorded.
                let arrival = term.event + arc.label.event;
                if arrival > event {
                    next = next.min(arrival);
                    break;
                }
                let date = &mut self.dates[arc.target as usize];
                *date = (*date).max(add_exponents(term.date, arc.label.date)?);
                *delivered += 1;
            }
        }
        for stage in &graph.stages {
            self.relax_instant_arcs(
                &graph.instant_arcs[stage.arcs.clone()],
                stage.cyclic_node_count,
            )?;
        }
        let (mut written, mut dropped) = (0, 0);
        for (node, history) in graph.recorded.iter().zip(&mut self.history) {
            let date = self.dates[node.node as usize];
            let RecordedNode {
                min_tokens,
                max_tokens,
                ..
            } = *node;
            if date == history.terms.last().map_or(NEG_INFINITY, |term| term.date) {
                continue;
            }
            if !node.is_output && history.terms.len() as u64 > 2 * max_tokens as u64 + 16 {
                let stale = history.terms.len() - max_tokens as usize;
                history.terms.drain(..stale);
                history.dropped += stale;
                dropped += stale;
            }
            if history.terms.is_empty() {
                // Growing from zero capacity would cost as much as the recursion itself.
                try_reserve(&mut history.terms, 24)?;
            }
            push_term(&mut history.terms, Monomial::new(event, date))?;
            written += 1;
            if max_tokens > 0 {
                add_exponents(event, max_tokens)?;
                next = next.min(event + min_tokens);
            }
        }
        // The atomic counter is too slow to update on every step.
        self.uncounted_written += written;
        self.uncounted_dropped += dropped;
        if self.uncounted_written >= 1 << 12 {
            self.counter
                .add_terms(std::mem::take(&mut self.uncounted_written))?;
            self.counter
                .remove_terms(std::mem::take(&mut self.uncounted_dropped));
        }
        Ok(next)
    }

    /// Relaxes `arcs`, which have no tokens. A circuit of positive weight sets its dates to +∞.
    fn relax_instant_arcs(&mut self, arcs: &[Arc], cyclic_node_count: Option<usize>) -> Result<()> {
        let dates = &mut self.dates;
        let has_converged = relax_arcs(arcs.iter(), 1 + cyclic_node_count.unwrap_or(0), |arc| {
            let date = add_exponents(dates[arc.source as usize], arc.label.date)?;
            let current = dates[arc.target as usize];
            dates[arc.target as usize] = date.max(current);
            if cyclic_node_count.is_some() {
                self.budget.spend_steps(1)?;
            }
            Ok(date > current)
        })?;
        if !has_converged && cyclic_node_count.is_some() {
            (arcs.iter()).for_each(|arc| dates[arc.target as usize] = INFINITY);
        }
        Ok(())
    }

    /// Returns, for each recorded node, the terms that some arc has not delivered by `event`.
    fn iter_undelivered(&self, event: i64) -> impl Iterator<Item = &[Monomial]> {
        let nodes = self.graph.recorded.iter().zip(&self.history);
        nodes.map(move |(node, history)| history.get_undelivered(node.max_tokens, event))
    }

    /// Returns the terms not delivered by `event`, each with the index of its node in `recorded`.
    fn iter_in_transit(&self, event: i64) -> impl Iterator<Item = (usize, Monomial)> {
        let nodes = self.iter_undelivered(event).enumerate();
        nodes.flat_map(|(index, terms)| terms.iter().map(move |&term| (index, term)))
    }

    /// Returns a snapshot of the dates and the terms in transit after `event`.
    fn capture_state(&self, event: i64) -> Result<State> {
        let mut in_transit = try_with_capacity(self.iter_in_transit(event).count())?;
        in_transit.extend(self.iter_in_transit(event));
        Ok(State {
            event,
            dates: try_collect(self.dates.iter().copied())?,
            in_transit,
        })
    }

    /// Returns the period if the state after `event` is a shifted copy of `snapshot`.
    fn detect_period(&mut self, snapshot: &State, event: i64) -> Result<Option<Monomial>> {
        let difference = |previous: i64, current: i64| i128::from(current) - i128::from(previous);
        let (run, rise) = (
            difference(snapshot.event, event),
            difference(snapshot.dates[0], self.dates[0]),
        );
        let is_shifted = |previous, current| {
            is_finite(previous) && is_finite(current) && difference(previous, current) == rise
        };
        let mut dates = snapshot.dates.iter().zip(&self.dates);
        if rise == 0 || !dates.all(|(&previous, &current)| is_shifted(previous, current)) {
            return Ok(None);
        }
        // Compare the lengths first: long term lists often differ only at the end.
        self.budget.spend_steps(4 * self.history.len())?;
        if self.iter_undelivered(event).map(<[_]>::len).sum::<usize>() != snapshot.in_transit.len()
        {
            return Ok(None);
        }
        let mut previous = snapshot.in_transit.iter();
        let is_repeated = self.iter_in_transit(event).all(|(index, current)| {
            previous
                .next()
                .is_some_and(|&(previous_index, previous_term)| {
                    previous_index == index
                        && difference(previous_term.event, current.event) == run
                        && is_shifted(previous_term.date, current.date)
                })
        });
        self.budget
            .spend_steps(4 * (snapshot.in_transit.len() - previous.len()))?;
        if !is_repeated {
            return Ok(None);
        }
        Ok(Some(Monomial::new(
            narrow_exponent(run)?,
            narrow_exponent(rise)?,
        )))
    }

    /// Returns the outputs. `repeating` is the event after which they repeat, with the period.
    fn into_series(self, repeating: Option<(i64, Monomial)>) -> Result<Vec<Series>> {
        let mut outputs = try_with_capacity(self.graph.output_count())?;
        for (node, History { terms, .. }) in self.graph.recorded.iter().zip(self.history) {
            if node.is_output {
                outputs.push(match repeating {
                    None => Series::from_staircase(terms),
                    Some((event, period)) => {
                        let transient = terms.partition_point(|term| term.event <= event);
                        Series::from_periodic(terms, transient, period)
                    }
                });
            }
        }
        Ok(outputs)
    }
}
