//! The timed event graph, and the shared algorithms for paths, orders and circuits.
//!
//! A graph is a node count and parallel arrays over its arcs. An arc leads from its source to its
//! target, and may have a weight and tokens. Nodes and arcs are `u32` indices. No algorithm is
//! recursive, so deep graphs cannot overflow the stack.
//!
//! | Problem | On an [`Adjacency`] | With a callback that supplies the arcs |
//! |---|---|---|
//! | Longest paths, any signs (Bellman–Ford) | [`LongestPaths`] | [`relax_arcs`] |
//! | Shortest paths, no negative length (Dijkstra) | | [`ShortestPaths`] |
//! | Topological order (Kahn) | [`sort_topologically`] | [`TopologicalSorter`] |
//! | Reachability (breadth-first search) | [`find_path`], [`find_circuit`] | [`BreadthFirstSearch`] |
//! | Components (Tarjan, union–find) | [`Components`] | |
//!
//! The search types reuse their buffers between searches.

mod adjacency;
mod breadth_first;
mod circuit_check;
mod components;
mod longest_paths;
mod minimum_cut;
mod queues;
mod sections;
mod shortest_paths;
mod topological_sort;
mod turnarounds;

pub use adjacency::{Adjacency, Arcs, NONE};
pub use breadth_first::{BreadthFirstSearch, find_circuit, find_path};
pub use circuit_check::{CheckedWeight, CircuitCheck, CircuitRule, find_longest_path};
pub use components::Components;
pub use longest_paths::{Length, LongestPaths, relax_arcs};
pub use minimum_cut::find_minimum_cut;
pub use queues::{BinaryQueue, Queue, RadixQueue};
pub use sections::{Hops, decompose_hops};
pub use shortest_paths::ShortestPaths;
pub use topological_sort::{TopologicalSorter, sort_topologically};
pub use turnarounds::{TerminalEvents, match_turnarounds};
