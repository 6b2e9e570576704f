//! Depth-first branch and bound on conflicts.

use crate::Result;

/// The reason why a search ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Termination {
    /// No better solution remains.
    Complete,
    /// The budget is exhausted.
    BudgetExhausted,
    /// Continuing would take too much memory.
    MemoryLimit,
}

/// The state of a search in which only some conflicts are resolved.
pub trait SearchTree {
    /// One way to resolve a conflict.
    type Branch;
    /// A saved state for backtracking.
    type Snapshot: Copy;

    /// Returns a snapshot of the current state.
    fn snapshot(&self) -> Self::Snapshot;

    /// Undoes all changes made since `snapshot` was taken.
    fn restore_snapshot(&mut self, snapshot: Self::Snapshot);

    /// Appends the branches of the next conflict, the most promising last. It appends none if the
    /// node is pruned, or if no conflict remains and the solution has been recorded. `Some` ends
    /// the search.
    fn expand_node(&mut self, branches: &mut Vec<Self::Branch>) -> Result<Option<Termination>>;

    /// Applies `branch`. If it returns false, the branch cannot improve the solution, and the state
    /// must be restored.
    fn apply_branch(&mut self, branch: Self::Branch) -> Result<bool>;

    /// Charges the work since the last call to the budget, and returns a reason if the search must
    /// end.
    fn charge_work(&mut self) -> Result<Option<Termination>>;
}

/// The untried branches, and for each open conflict its snapshot and the offset of its branches.
pub struct DepthFirstSearch<Branch, Snapshot> {
    untried: Vec<Branch>,
    conflicts: Vec<(Snapshot, usize)>,
}

impl<Branch, Snapshot: Copy> DepthFirstSearch<Branch, Snapshot> {
    pub fn new() -> Self {
        Self {
            untried: Vec::new(),
            conflicts: Vec::new(),
        }
    }

    /// Searches the subtree of the current state, which the caller must restore afterwards.
    pub fn search_tree(
        &mut self,
        tree: &mut impl SearchTree<Branch = Branch, Snapshot = Snapshot>,
    ) -> Result<Termination> {
        self.untried.clear();
        self.conflicts.clear();
        loop {
            let first = self.untried.len();
            if let Some(termination) = tree.expand_node(&mut self.untried)? {
                return Ok(termination);
            }
            if self.untried.len() > first {
                self.conflicts.push((tree.snapshot(), first));
            }
            match (self.apply_next_branch(tree)?, tree.charge_work()?) {
                (false, _) => return Ok(Termination::Complete),
                (true, Some(termination)) => return Ok(termination),
                (true, None) => {}
            }
        }
    }

    /// Applies the next feasible untried branch, backtracking as far as needed.
    fn apply_next_branch(
        &mut self,
        tree: &mut impl SearchTree<Branch = Branch, Snapshot = Snapshot>,
    ) -> Result<bool> {
        while let Some(&(snapshot, first)) = self.conflicts.last() {
            tree.restore_snapshot(snapshot);
            if self.untried.len() == first {
                self.conflicts.pop();
            } else if let Some(branch) = self.untried.pop()
                && tree.apply_branch(branch)?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Returns the next neighbourhood size for the exact search: larger if the last search completed,
/// and otherwise smaller.
pub fn adapt_neighbourhood_size(size: usize, termination: Termination, max_size: usize) -> usize {
    match termination {
        Termination::Complete => (size + size / 16 + 1).min(max_size),
        _ => (size - size / 8).max(4),
    }
}
