//! The maximum-weight assignment of a matrix, by shortest augmenting paths.
//!
//! Each column has a price, and each assigned row holds a column that maximises entry − price. A
//! new row is assigned along the augmenting path of minimum loss, and the prices are then raised to
//! restore that invariant.

use super::matrix::{CsrView, check_equal_lengths};
use crate::Result;
use crate::graph::{NONE, ShortestPaths};
use crate::runtime::InterruptPoller;
use crate::runtime::memory::allocate_filled;

/// Returns the slot of each row's entry in a permutation of maximum weight, or `None` if every
/// permutation contains ε. The entries must be finite. Takes O(rows × entries) time at worst.
pub fn solve_assignment(a: CsrView<f64>) -> Result<Option<Vec<usize>>> {
    let size = a.row_count();
    check_equal_lengths("the rows and columns of a square", size, a.column_count)?;
    let mut price = allocate_filled(size, f64::NEG_INFINITY)?;
    for (&column, &value) in a.column_indices.iter().zip(a.values) {
        price[column as usize] = value.max(price[column as usize]);
    }
    // The search runs over the columns, from an extra node `size` that represents the new row.
    let (mut row_of_column, mut assigned_slots) =
        (allocate_filled(size + 1, NONE)?, allocate_filled(size, 0)?);
    let (mut predecessors, mut poller) = (
        allocate_filled(size, (NONE, 0))?,
        InterruptPoller::default(),
    );
    // Non-negative floats are ordered like their bit patterns.
    let to_key = |loss: f64| loss.to_bits() as i64;
    let to_loss = |key| f64::from_bits(key as u64);
    let mut paths = ShortestPaths::<i64>::new(size + 1, i64::MAX)?;
    for new_row in 0..size {
        row_of_column[size] = new_row as u32;
        let (mut min_distance, mut free_column) = (i64::MAX, None);
        paths.search([(size as u32, 0)], |column, distance, paths| {
            if distance >= min_distance {
                return Ok(false);
            }
            let row = row_of_column[column as usize];
            let slots = a.slots(row as usize);
            let profit = |slot: usize| a.values[slot] - price[a.column_indices[slot] as usize];
            let current_profit = match row as usize == new_row {
                true => slots.clone().map(profit).fold(f64::NEG_INFINITY, f64::max),
                false => profit(assigned_slots[row as usize]),
            };
            poller.step(slots.len())?;
            for slot in slots {
                let (next, loss) = (a.column_indices[slot], current_profit - profit(slot));
                let candidate = to_key(to_loss(distance) + if loss > 0.0 { loss } else { 0.0 });
                if candidate < min_distance && paths.relax_node(next, candidate)? {
                    predecessors[next as usize] = (row, slot);
                    if row_of_column[next as usize] == NONE {
                        (min_distance, free_column) = (candidate, Some(next as usize));
                    }
                }
            }
            Ok(true)
        })?;
        let Some(mut column) = free_column else {
            return Ok(None);
        };
        for &reached in paths
            .reached()
            .iter()
            .filter(|&&node| node as usize != size)
        {
            let distance = paths
                .distance(reached)
                .map_or(min_distance, |&distance| distance.min(min_distance));
            price[reached as usize] += to_loss(min_distance) - to_loss(distance);
        }
        loop {
            let (row, slot) = predecessors[column];
            row_of_column[column] = row;
            let previous_slot = std::mem::replace(&mut assigned_slots[row as usize], slot);
            if row as usize == new_row {
                break;
            }
            column = a.column_indices[previous_slot] as usize;
        }
    }
    Ok(Some(assigned_slots))
}
