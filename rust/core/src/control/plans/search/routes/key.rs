//! Keys: times that are refined to order simultaneous events.

use crate::control::plans::traffic::NODE_BITS;

/// A time in the high bits, and in the low bits the number of events at the same time that must
/// come first. Keys increase strictly along every arc, so they order the events and expose every
/// circuit.
pub type Key = i64;

/// The key of a node that no route visits.
pub(super) const UNVISITED: Key = -1;

/// Returns the smallest key at `time`.
#[inline]
pub fn time_to_key(time: i64) -> Key {
    time << NODE_BITS
}

/// Returns the time of `key`, without its order among simultaneous events.
#[inline]
pub fn key_to_time(key: Key) -> i64 {
    key >> NODE_BITS
}

/// Returns the smallest key that is greater than `key` and at least `time` later.
#[inline]
pub fn advance_key(key: Key, time: i64) -> Key {
    time_to_key(key_to_time(key) + time).max(key + 1)
}
