//! Repeated cycle ratio queries on one graph, with other weights, other tokens or fewer arcs.

use std::borrow::Cow;
use std::sync::OnceLock;

use num_bigint::BigInt;

use super::chains::Chains;
use super::circuit_ratio::CriticalCircuit;
use super::howard;
use super::integers::{ExactInteger, widen_on_overflow};
use super::layout::Layout;
use super::local::LocalSolver;
use super::region::{Region, WeightedGraph};
use super::validation::require_graph_memory;
use super::weights::{ScaledWeights, Weights};
use crate::graph::{Adjacency, Arcs, NONE};
use crate::runtime::memory::try_collect;
use crate::{Error, Result};

/// The number of highest-ratio circuits that a variant can typically lose and still be solved
/// locally.
const SPARE_CIRCUIT_COUNT: usize = 10;

/// Overrides for the graph of a [`Solver`]. Each array has one value per arc.
#[derive(Debug, Clone, Copy, Default)]
pub struct Variant<'a> {
    /// Replacement weights.
    pub weights: Option<&'a [i64]>,
    /// Replacement tokens.
    pub tokens: Option<&'a [u32]>,
    /// Whether each arc is removed.
    pub absent: Option<&'a [bool]>,
}

/// A solved graph that solves its variants with a warm start.
///
/// Chains are contracted and nodes are ordered once. Each variant starts from the initial solution:
/// from its policy or, in a large graph, from its potential and the region of its highest-ratio
/// circuits. No result therefore depends on earlier queries.
///
/// ```
/// use maxplus_core::graph::Arcs;
/// use maxplus_core::spectral::{Solver, Variant};
///
/// let solver = Solver::new(Arcs::new(2, &[0, 1, 1], &[1, 0, 1])?, &[7, 4, 5], &[1, 0, 1])?;
/// assert_eq!(solver.critical().unwrap().ratio.to_string(), "11");
/// let variant = Variant { tokens: Some(&[1, 2, 1]), ..Variant::default() };
/// assert_eq!(solver.solve(variant)?.unwrap().circuit, [2]);
/// # Ok::<(), maxplus_core::Error>(())
/// ```
#[derive(Debug)]
pub struct Solver {
    arc_count: usize,
    chains: Option<Chains>,
    /// The contracted graph if there are `chains`, and otherwise the original graph.
    graph: Adjacency,
    weights: Vec<i64>,
    tokens: Vec<u32>,
    local: Option<LocalSolver>,
    layout: OnceLock<Layout>,
    policy: Vec<u32>,
    critical: Option<CriticalCircuit>,
}

impl Solver {
    /// Solves the graph as [`super::compute_cycle_ratio`] does.
    pub fn new(arcs: Arcs, weights: &[i64], tokens: &[u32]) -> Result<Self> {
        arcs.check_len("weight", weights.len())?;
        arcs.check_len("tokens", tokens.len())?;
        require_graph_memory(arcs)?;
        let (mut graph, mut chains) = (Adjacency::new(arcs)?, None);
        let (mut weights, mut tokens) = (
            try_collect(weights.iter().copied())?,
            try_collect(tokens.iter().copied())?,
        );
        if let Some((contraction, contracted)) = Chains::new(&graph)?
            && let (Ok(chain_weights), Ok(chain_tokens)) = (
                contraction.sum_values(&weights),
                contraction.sum_values(&tokens),
            )
        {
            (graph, chains, weights, tokens) =
                (contracted, Some(contraction), chain_weights, chain_tokens);
        }
        let solver = Self {
            arc_count: arcs.len(),
            chains,
            graph,
            weights,
            tokens,
            local: None,
            layout: OnceLock::new(),
            policy: Vec::new(),
            critical: None,
        };
        let mut policy = Vec::new();
        let (critical, local) = solver.run_on_variant(Variant::default(), |input| {
            widen_on_overflow!(N => {
                solver.solve_without_stored_estimate::<N>(input, SPARE_CIRCUIT_COUNT, &mut policy)
            })
        })?;
        let critical = critical
            .map(|critical| solver.expand_circuit(critical))
            .transpose()?;
        Ok(Self {
            local,
            policy,
            critical,
            ..solver
        })
    }

    /// The critical circuit of the original graph, or `None` if no circuit has tokens.
    pub fn critical(&self) -> Option<&CriticalCircuit> {
        self.critical.as_ref()
    }

    /// Returns the critical circuit of `variant`, or `None` if no circuit has tokens.
    pub fn solve(&self, variant: Variant) -> Result<Option<CriticalCircuit>> {
        let solution = self.run_on_variant(
            variant,
            |input| widen_on_overflow!(N => self.solve_variant::<N>(input)),
        )?;
        solution
            .map(|critical| self.expand_circuit(critical))
            .transpose()
    }

    /// Returns the critical circuit of each strongly connected component within `nodes`. No arc may
    /// connect `nodes` to the rest of the graph.
    pub(in crate::spectral) fn solve_subgraph(
        &self,
        nodes: impl Iterator<Item = u32>,
    ) -> Result<Vec<CriticalCircuit>> {
        fn solve_layout<N: ExactInteger>(
            layout: &Layout,
            input: WeightedGraph,
        ) -> Result<Vec<CriticalCircuit>> {
            let circuits =
                howard::solve_components::<N>(layout, input.weights, input.tokens)?.critical;
            try_collect(
                circuits
                    .iter()
                    .map(|(_, best)| best.to_critical_circuit(input.weights)),
            )
        }
        let to_contracted =
            |node| (self.chains.as_ref()).map_or(node, |chains| chains.node_indices[node as usize]);
        let nodes = nodes.map(to_contracted).filter(|&node| node != NONE);
        let region = Region::new(self.graph.node_count(), nodes)?;
        let circuits = self.run_on_variant(Variant::default(), |input| {
            let layout = input.build_layout(&region)?;
            widen_on_overflow!(N => solve_layout::<N>(&layout, input))
        })?;
        circuits
            .into_iter()
            .map(|critical| self.expand_circuit(critical))
            .collect()
    }

    /// Calls `solve` on `variant` of the contracted graph, and expands the circuit of a deadlock.
    fn run_on_variant<T>(
        &self,
        variant: Variant,
        solve: impl FnOnce(WeightedGraph) -> Result<T>,
    ) -> Result<T> {
        let weights =
            self.resolve_values("weight", variant.weights, &self.weights, Chains::sum_values)?;
        let tokens =
            self.resolve_values("tokens", variant.tokens, &self.tokens, Chains::sum_values)?;
        let absent = self.resolve_values("absent", variant.absent, &[], Chains::merge_marks)?;
        let weights = &ScaledWeights::new(Weights::Integer(&weights)).with_absent_arcs(&absent);
        match (
            solve(WeightedGraph {
                graph: &self.graph,
                weights,
                tokens: &tokens,
            }),
            &self.chains,
        ) {
            (Err(Error::Deadlock { circuit }), Some(chains)) => Err(Error::Deadlock {
                circuit: chains.expand_chains(&circuit)?,
            }),
            (result, _) => result,
        }
    }

    /// Returns the per-arc `values` merged by chain, or `default` if there are none.
    fn resolve_values<'a, T: Clone>(
        &self,
        name: &str,
        values: Option<&'a [T]>,
        default: &'a [T],
        merge: impl Fn(&Chains, &[T]) -> Result<Vec<T>>,
    ) -> Result<Cow<'a, [T]>> {
        match (values, &self.chains) {
            (Some(values), _) if values.len() != self.arc_count => Err(Error::Invalid(format!(
                "there are {} arcs, but {name} has {} items",
                self.arc_count,
                values.len()
            ))),
            (Some(values), Some(chains)) => merge(chains, values).map(Cow::from),
            _ => Ok(values.unwrap_or(default).into()),
        }
    }

    /// Returns the critical circuit of the variant `input`, in arcs of `self.graph`. The stored
    /// local solution is reused if few weights and tokens differ from the original.
    fn solve_variant<N: ExactInteger>(
        &self,
        input: WeightedGraph,
    ) -> Result<Option<CriticalCircuit>> {
        if let (Some(local), Weights::Integer(weights)) = (&self.local, input.weights.weights) {
            let (weight_changes, token_changes) = (
                count_changes(weights, &self.weights),
                count_changes(input.tokens, &self.tokens),
            );
            let is_relaxed = |sign: i64| {
                weight_changes.increased == 0
                    && if sign < 0 {
                        token_changes.increased == 0
                    } else {
                        token_changes.decreased == 0
                    }
            };
            if weight_changes.increased
                + weight_changes.decreased
                + token_changes.increased
                + token_changes.decreased
                <= weights.len() / 8
                && let Some(solution) = local.solve_variant::<N>(input, is_relaxed)?
            {
                return Ok(Some(solution.best.to_critical_circuit(input.weights)));
            }
        }
        let mut policy = try_collect(self.policy.iter().copied())?;
        Ok(self
            .solve_without_stored_estimate::<N>(input, 0, &mut policy)?
            .0)
    }

    /// Solves `input` without the stored estimate: by a new [`LocalSolver`] with `spare_count`,
    /// which is also returned, or else by Howard's algorithm, which starts from `policy` and
    /// updates it. The circuit is in arcs of `self.graph`.
    fn solve_without_stored_estimate<N: ExactInteger>(
        &self,
        input: WeightedGraph,
        spare_count: usize,
        policy: &mut Vec<u32>,
    ) -> Result<(Option<CriticalCircuit>, Option<LocalSolver>)> {
        let WeightedGraph {
            weights, tokens, ..
        } = input;
        // A stored policy means that the original graph could not be solved locally.
        if self.policy.is_empty()
            && let Some((local, solution)) = LocalSolver::new::<N>(input, spare_count)?
        {
            return Ok((
                Some(solution.best.to_critical_circuit(weights)),
                Some(local),
            ));
        }
        let layout = match self.layout.get() {
            Some(layout) => layout,
            None => {
                let layout = Layout::new(&self.graph, &self.tokens)?;
                self.layout.get_or_init(|| layout)
            }
        };
        let best =
            howard::solve_from_policy::<N>(layout, weights, tokens, Some(policy))?.take_max_ratio();
        Ok((best.map(|best| best.to_critical_circuit(weights)), None))
    }

    /// Converts the circuit of `critical` from chains to original arcs, if the graph was
    /// contracted.
    fn expand_circuit(&self, mut critical: CriticalCircuit) -> Result<CriticalCircuit> {
        if let Some(chains) = &self.chains {
            critical.circuit = chains.expand_chains(&critical.circuit)?;
        }
        Ok(critical)
    }
}

/// The numbers of values that differ from the original, by direction.
#[derive(Default)]
struct ChangeCounts {
    increased: usize,
    decreased: usize,
}

/// Counts the items of `current` that are above and below the corresponding item of `original`.
fn count_changes<T: Ord>(current: &[T], original: &[T]) -> ChangeCounts {
    let mut changes = ChangeCounts::default();
    if !std::ptr::eq(current, original) && current != original {
        for (current, original) in current.iter().zip(original) {
            changes.increased += usize::from(current > original);
            changes.decreased += usize::from(current < original);
        }
    }
    changes
}
