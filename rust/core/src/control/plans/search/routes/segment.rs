//! Segments: the parts of routes that are removed and inserted.

use crate::control::plans::traffic::{INFINITE_DURATION, Traffic};

/// Returns the segment that covers the entire route of `train`. With `keep_fixed_entry`, an entry
/// with a fixed time is excluded, so that other trains avoid a train that starts on the track. An
/// exit without resources is also excluded, and keeps its cost.
pub fn get_full_segment(traffic: &Traffic, train: u32, keep_fixed_entry: bool) -> Segment {
    let train = traffic.trains[train as usize];
    let (entry, exit) = (train.source + 1, train.sink - 1);
    let is_fixed = traffic.get_node(entry).earliest >= traffic.get_node(entry).latest;
    Segment {
        from: if keep_fixed_entry && is_fixed && entry < exit {
            entry
        } else {
            train.source
        },
        to: if traffic.get_node(exit).claims.is_empty() {
            exit
        } else {
            train.sink
        },
    }
}

/// Returns the order of events in which placeholders replace `segments`, one for each train.
pub fn build_placeholder_order(traffic: &Traffic, segments: &[Segment]) -> Vec<u32> {
    let mut order = Vec::new();
    for &Segment { from, to } in segments {
        let train = traffic.get_train(from);
        order.extend(
            (train.source..=from)
                .chain([train.placeholder()])
                .chain(to..=train.sink),
        );
    }
    order
}

/// The run time from a node that has no path to the end of its segment.
pub const UNREACHABLE: i64 = 4 * INFINITE_DURATION;

/// The part of a route strictly between two nodes.
#[derive(Debug, Clone, Copy)]
pub struct Segment {
    pub from: u32,
    pub to: u32,
}

impl Segment {
    /// Fills `run_times` with the minimum time from each node to the end, and returns the minimum
    /// time from the end of the first operation.
    pub fn compute_min_run_times(self, traffic: &Traffic, run_times: &mut Vec<i64>) -> i64 {
        run_times.clear();
        run_times.resize((self.to - self.from) as usize + 1, 0);
        let mut rest = 0;
        for node in (self.from..self.to).rev() {
            let next = traffic.get_successors(node).iter();
            let successor_times =
                next.filter_map(|&next| run_times.get((next - self.from) as usize));
            rest = successor_times.fold(UNREACHABLE, |minimum, &run_time| minimum.min(run_time));
            run_times[(node - self.from) as usize] =
                UNREACHABLE.min(rest + traffic.get_node(node).duration);
        }
        rest
    }
}
