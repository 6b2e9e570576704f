//! The cause of a date.

/// The constraint that determines a departure's date. The values are indices into the problem's
/// lists.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// No constraint bounds the date.
    Unbounded,
    /// The next departure, through the minimum headway or the order of departures.
    MinHeadway,
    /// The previous departure, through the maximum headway.
    MaxHeadway,
    /// The source of this link.
    Link(u32),
    /// This deadline.
    Deadline(u32),
    /// The end of this peak's window.
    Peak(u32),
}
