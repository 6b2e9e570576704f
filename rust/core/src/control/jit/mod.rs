//! The latest timetable that satisfies every constraint (Houssin, Lahaye and Boimond 2006, section
//! 4).
//!
//! Each stop has a row of dates. Every constraint bounds a date from above by an isotone function
//! of other dates, so the feasible timetables have a greatest element, which is reached by lowering
//! dates from ⊤. Only [`Floor`]s are lower bounds: they hold either in the greatest timetable or in
//! none.
//!
//! ```
//! use maxplus_core::control::jit::{
//!     Deadline, Departure, Headway, HeadwayBand, Outcome, Problem, Stop,
//! };
//!
//! // Three buses, at least 5 apart, of which the last leaves by 60.
//! let departure = Departure { stop: 0, index: 2 };
//! let problem = Problem {
//!     rule_count: 2,
//!     stops: vec![Stop { departure_count: 3, min_headway: Some(0), max_headway: None }],
//!     headways: vec![Headway { rule: 0, bands: vec![HeadwayBand { start: 0, gap: 5 }] }],
//!     deadlines: vec![Deadline { rule: 1, departure, date: 60 }],
//!     ..Problem::default()
//! };
//! assert_eq!(problem.solve_latest()?, Outcome::Latest(vec![50.0, 55.0, 60.0]));
//! # Ok::<(), maxplus_core::Error>(())
//! ```

mod cause;
mod conflict;
mod descent;
mod headway;
mod layout;
mod problem;
mod row;
mod solver;
#[cfg(test)]
mod tests;
mod tracing;

pub use cause::Cause;
pub use problem::{Deadline, Departure, Floor, Headway, HeadwayBand, Link, Peak, Problem, Stop};
pub use solver::Outcome;
