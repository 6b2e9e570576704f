//! Longest paths from any starting dates: the least `x` with `x[t] ≥ x[s] + w` on every arc.
//!
//! The algorithm is Bellman–Ford–Moore with Tarjan's subtree disassembly, applied to the strongly
//! connected components in topological order. When a date increases, the dates derived from it are
//! stale, so their subtree is removed and not propagated. An arc that increases the date of one of
//! its ancestors closes a positive circuit, which is thus detected on its first traversal.

use super::adjacency::{Adjacency, NONE};
use super::components::Components;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_collect, try_reserve};
use crate::{Error, Result};

/// The number type of arc weights and dates.
pub trait Length: Copy + PartialOrd {
    /// ε: the date of an unreachable node.
    const BOTTOM: Self;
    /// ⊤: the date of a node that is reachable from a positive circuit.
    const TOP: Self;

    /// Returns `self + weight`, or `None` on overflow. Neither operand is ε, and either may be ⊤.
    fn add_weight(self, weight: Self) -> Option<Self>;

    /// Returns whether a circuit that increased the date of its own start is really positive. A
    /// type that rounds inspects the weights, and returns false if the increase is a rounding
    /// error.
    fn is_positive_circuit(_circuit: impl Iterator<Item = Self>) -> bool {
        true
    }
}

impl Length for i64 {
    const BOTTOM: Self = Self::MIN;
    const TOP: Self = Self::MAX;

    #[inline]
    fn add_weight(self, weight: Self) -> Option<Self> {
        if self == Self::TOP || weight == Self::TOP {
            return Some(Self::TOP);
        }
        (self.checked_add(weight)).filter(|&sum| sum != Self::BOTTOM && sum != Self::TOP)
    }
}

/// The depth of a node whose date is about to be corrected.
const STALE: u32 = u32::MAX;
/// The `next_in_queue` of a node that is in no queue.
const NOT_QUEUED: u32 = NONE - 1;

/// A node in the forest of longest paths. A tree lies within one component and is threaded as a
/// circular list in preorder, so a subtree is the run of deeper nodes that follows its root.
#[derive(Debug, Clone, Copy)]
struct TreeNode {
    previous: u32,
    next: u32,
    depth: u32,
    /// The source and the slot of the arc that determined the date.
    parent: u32,
    slot: u32,
    /// The next node in the component's queue.
    next_in_queue: u32,
}

impl TreeNode {
    fn new_root(node: u32) -> Self {
        Self {
            previous: node,
            next: node,
            depth: 0,
            parent: NONE,
            slot: NONE,
            next_in_queue: NOT_QUEUED,
        }
    }
}

/// The dates of a graph's nodes, initialised by [`Self::raise_date`] and propagated by
/// [`Self::propagate_dates`].
///
/// Propagation takes linear time on an acyclic graph, and O(nodes × arcs) at worst within a
/// component. It can be resumed after more dates are raised, and then visits only the nodes that
/// change.
///
/// ```
/// use maxplus_core::graph::{Adjacency, Arcs, LongestPaths};
///
/// let graph = Adjacency::new(Arcs::new(3, &[0, 1, 2], &[1, 2, 1])?)?;
/// let mut paths = LongestPaths::new(&graph, |arc| [5, 2, -4i64][arc])?;
/// paths.raise_date(0, 10);
/// paths.propagate_dates()?;
/// assert_eq!(paths.dates(), [10, 15, 17]);
/// paths.raise_date(2, 30);
/// paths.propagate_dates()?;
/// assert_eq!((paths.dates()[1], paths.get_parent_arc(1)), (26, Some(2)));
/// # Ok::<(), maxplus_core::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct LongestPaths<'a, L> {
    graph: &'a Adjacency,
    /// Indexed by slot, so that a scan reads them sequentially.
    weights: Vec<L>,
    components: Components,
    dates: Vec<L>,
    forest: Vec<TreeNode>,
    /// The first and last node of each component's queue.
    queues: Vec<(u32, u32)>,
    /// One bit for each component whose queue may hold nodes.
    pending: Vec<u64>,
    poller: InterruptPoller,
}

impl<'a, L: Length> LongestPaths<'a, L> {
    /// Initialises every date to ε. `weight` maps an arc index to its weight, and must not return
    /// ε: exclude such arcs with [`Adjacency::with_filter`].
    pub fn new(graph: &'a Adjacency, weight: impl Fn(usize) -> L) -> Result<Self> {
        let components = Components::find_strong(graph)?;
        Ok(Self {
            graph,
            weights: try_collect(graph.arcs().iter().map(|&arc| weight(arc as usize)))?,
            dates: allocate_filled(graph.node_count(), L::BOTTOM)?,
            forest: try_collect((0..graph.node_count() as u32).map(TreeNode::new_root))?,
            queues: allocate_filled(components.count(), (NONE, NONE))?,
            pending: allocate_filled(components.count().div_ceil(64), 0)?,
            components,
            poller: InterruptPoller::default(),
        })
    }

    /// Resets every date to ε. After an error, the dates are invalid until this is called.
    pub fn reset(&mut self) {
        self.dates.fill(L::BOTTOM);
        for (node, tree_node) in self.forest.iter_mut().enumerate() {
            *tree_node = TreeNode::new_root(node as u32);
        }
        self.queues.fill((NONE, NONE));
        self.pending.fill(0);
    }

    /// Raises the date of `node` to at least `date`, and returns whether it changed.
    pub fn raise_date(&mut self, node: u32, date: L) -> bool {
        let is_later = date > self.dates[node as usize];
        if is_later {
            self.update_date(node, date, NONE, NONE, false);
        }
        is_later
    }

    /// Propagates the raised dates until every arc's constraint is satisfied.
    ///
    /// A reachable positive circuit is an [`Error::PositiveCircuit`], with its arcs in order. To
    /// detect a positive circuit anywhere in the graph, raise every node first.
    pub fn propagate_dates(&mut self) -> Result<()> {
        let words = 0..self.pending.len();
        self.drain_queues(words, |_, _, circuit| {
            Err(Error::PositiveCircuit { circuit })
        })
    }

    /// Like [`Self::propagate_dates`] in the complete dioid: a reachable component with a positive
    /// circuit becomes ⊤, as do its descendants. Returns those components, in order.
    pub fn propagate_complete(&mut self) -> Result<Vec<u32>> {
        self.drain_queues_complete(0..self.pending.len())
    }

    /// Like [`Self::propagate_complete`], if all paths from the raised nodes stay within `nodes`.
    /// With [`Self::reset_nodes`], the cost of a search is independent of the rest of the graph.
    pub fn propagate_within(&mut self, nodes: &[u32]) -> Result<Vec<u32>> {
        if nodes.len() >= self.pending.len() / 16 {
            return self.propagate_complete();
        }
        let labels = self.components.labels();
        let mut words = try_collect(
            nodes
                .iter()
                .map(|&node| labels[node as usize] as usize / 64),
        )?;
        words.sort_unstable();
        self.drain_queues_complete(words.into_iter())
    }

    /// Like [`Self::reset`] after a propagation in which only `nodes` received dates.
    pub fn reset_nodes(&mut self, nodes: &[u32]) {
        for &node in nodes {
            self.dates[node as usize] = L::BOTTOM;
            self.forest[node as usize] = TreeNode::new_root(node);
        }
    }

    /// Like [`Self::drain_queues`], but raises each component with a positive circuit to ⊤. Returns
    /// the indices of those components.
    fn drain_queues_complete(&mut self, words: impl Iterator<Item = usize>) -> Result<Vec<u32>> {
        let mut diverged = Vec::new();
        self.drain_queues(words, |paths, component, _| {
            for index in 0..paths.components.members(component).len() {
                paths.raise_date(paths.components.members(component)[index], L::TOP);
            }
            try_reserve(&mut diverged, 1)?;
            diverged.push(component as u32);
            Ok(())
        })?;
        Ok(diverged)
    }

    /// The date of each node.
    pub fn dates(&self) -> &[L] {
        &self.dates
    }

    /// Consumes the search and returns the dates.
    pub fn into_dates(self) -> Vec<L> {
        self.dates
    }

    /// Returns the arc that determines the date of `node`, or `None` if the date is ε or was set by
    /// [`Self::raise_date`]. These arcs form no circuit, so following them backwards ends at a
    /// raised node.
    pub fn get_parent_arc(&self, node: u32) -> Option<usize> {
        let slot = self.forest[node as usize].slot;
        (slot != NONE).then(|| self.graph.arcs()[slot as usize] as usize)
    }

    /// The graph's strongly connected components.
    pub fn components(&self) -> &Components {
        &self.components
    }

    /// Scans the queued nodes until the queues are empty. `words` holds increasing indices into
    /// `pending`, each of which covers 64 components. `on_circuit` receives the component index and
    /// the arcs of each positive circuit.
    fn drain_queues(
        &mut self,
        words: impl Iterator<Item = usize>,
        mut on_circuit: impl FnMut(&mut Self, usize, Vec<usize>) -> Result<()>,
    ) -> Result<()> {
        // No arc leads to a lower component, so one pass over the bits is enough.
        for word in words {
            while self.pending[word] != 0 {
                let bit = self.pending[word].trailing_zeros() as usize;
                let component = word * 64 + bit;
                while let Some(node) = self.dequeue(component) {
                    if let Some(circuit) = self.scan_node(node)? {
                        on_circuit(self, component, circuit)?;
                    }
                }
                self.pending[word] &= !(1 << bit);
            }
        }
        Ok(())
    }

    /// Relaxes the arcs that leave `node`, and stops at the first positive circuit.
    #[inline]
    fn scan_node(&mut self, node: u32) -> Result<Option<Vec<usize>>> {
        let (date, slots) = (self.dates[node as usize], self.graph.slots(node));
        self.poller.step(1 + slots.len())?;
        for slot in slots {
            let target = self.graph.targets()[slot];
            let candidate = date
                .add_weight(self.weights[slot])
                .ok_or_else(make_overflow_error)?;
            let current = self.dates[target as usize];
            // Rounding can absorb an increase, so a stale node also accepts its current date.
            if candidate < current
                || (candidate == current && self.forest[target as usize].depth != STALE)
            {
                continue;
            }
            let labels = self.components.labels();
            let is_same_component = labels[target as usize] == labels[node as usize];
            if is_same_component && self.is_descendant(node, target)? {
                let slots = self.trace_circuit(target, node, slot)?;
                if L::is_positive_circuit(slots.iter().map(|&slot| self.weights[slot])) {
                    let arcs = slots.iter().map(|&slot| self.graph.arcs()[slot] as usize);
                    return try_collect(arcs).map(Some);
                }
                continue;
            }
            self.update_date(target, candidate, node, slot as u32, is_same_component);
        }
        Ok(None)
    }

    /// Returns whether `node` is in the subtree of `root`. It costs no more than removing that
    /// subtree.
    #[inline]
    fn is_descendant(&mut self, node: u32, root: u32) -> Result<bool> {
        let depth = self.forest[root as usize].depth;
        if self.forest[node as usize].depth <= depth {
            return Ok(node == root);
        }
        let mut descendant = self.forest[root as usize].next;
        while descendant != node && self.forest[descendant as usize].depth > depth {
            descendant = self.forest[descendant as usize].next;
            self.poller.step(1)?;
        }
        Ok(descendant == node)
    }

    /// Returns the slots of the tree path from `first` down to `last`, followed by `closing_slot`.
    #[cold]
    fn trace_circuit(&self, first: u32, mut last: u32, closing_slot: usize) -> Result<Vec<usize>> {
        let arc_count = self.forest[last as usize].depth - self.forest[first as usize].depth;
        let mut slots = allocate_filled(arc_count as usize + 1, closing_slot)?;
        for slot in slots[..arc_count as usize].iter_mut().rev() {
            *slot = self.forest[last as usize].slot as usize;
            last = self.forest[last as usize].parent;
        }
        Ok(slots)
    }

    /// Sets the date of `node`, marks its subtree as stale and enqueues it. `parent` and `slot`
    /// identify the arc that determined `date`, or are `NONE`. The node is attached to `parent` if
    /// `is_same_component`, and otherwise becomes a root.
    #[inline]
    fn update_date(&mut self, node: u32, date: L, parent: u32, slot: u32, is_same_component: bool) {
        let forest = &mut self.forest[..];
        let old = forest[node as usize];
        if old.depth != STALE && old.next != node {
            let mut successor = old.next;
            while forest[successor as usize].depth > old.depth {
                forest[successor as usize].depth = STALE;
                successor = forest[successor as usize].next;
            }
            forest[old.previous as usize].next = successor;
            forest[successor as usize].previous = old.previous;
        }
        let mut new = TreeNode {
            parent,
            slot,
            next_in_queue: old.next_in_queue,
            ..TreeNode::new_root(node)
        };
        if is_same_component {
            let parent_node = &mut forest[parent as usize];
            (new.previous, new.next, new.depth) = (parent, parent_node.next, parent_node.depth + 1);
            parent_node.next = node;
            forest[new.next as usize].previous = node;
        }
        forest[node as usize] = new;
        self.dates[node as usize] = date;
        if old.next_in_queue == NOT_QUEUED {
            self.enqueue(node);
        }
    }

    /// Appends `node`, which must be in no queue, to the queue of its component.
    #[inline]
    fn enqueue(&mut self, node: u32) {
        let component = self.components.labels()[node as usize] as usize;
        let (first, last) = &mut self.queues[component];
        if *first == NONE {
            *first = node;
            self.pending[component / 64] |= 1 << (component % 64);
        } else {
            self.forest[*last as usize].next_in_queue = node;
        }
        *last = node;
        self.forest[node as usize].next_in_queue = NONE;
    }

    /// Removes and returns the next node of the component's queue that is not stale.
    #[inline]
    fn dequeue(&mut self, component: usize) -> Option<u32> {
        let first = &mut self.queues[component].0;
        while *first != NONE {
            let (node, tree_node) = (*first, &mut self.forest[*first as usize]);
            *first = std::mem::replace(&mut tree_node.next_in_queue, NOT_QUEUED);
            if tree_node.depth != STALE {
                return Some(node);
            }
        }
        None
    }
}

/// Runs Bellman–Ford on dates that the caller holds. `relax_arc` applies one of `arcs`, and returns
/// whether another round is needed. Returns whether the dates converged within `max_rounds`.
///
/// Unlike [`LongestPaths`], it needs no preprocessing and accepts any monotone update, such as one
/// with upper bounds or on vectors of dates. Each round takes O(arcs) time, so it suits arcs that
/// are nearly in topological order.
#[inline]
pub fn relax_arcs<I: Iterator + Clone>(
    arcs: I,
    max_rounds: usize,
    mut relax_arc: impl FnMut(I::Item) -> Result<bool>,
) -> Result<bool> {
    let mut poller = InterruptPoller::default();
    for _ in 0..max_rounds {
        let (mut has_changed, mut step_count) = (false, 1);
        for arc in arcs.clone() {
            has_changed |= relax_arc(arc)?;
            step_count += 4;
        }
        poller.step(step_count)?;
        if !has_changed {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Returns the [`Error::Overflow`] for a path length that does not fit its type.
#[cold]
fn make_overflow_error() -> Error {
    Error::Overflow("the length of a path does not fit its number type".into())
}

#[cfg(test)]
mod tests;
