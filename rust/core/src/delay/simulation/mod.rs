//! Monte Carlo simulation of random primary delays.
//!
//! Each run occupies one SIMD lane. A random number is a function of the seed, the run, the
//! activity and the period, and all sums are integers. So a result depends neither on how runs are
//! distributed over lanes, threads and machines, nor on the order in which tallies are merged.

mod batch;
mod change_table;
mod config;
pub(super) mod delay_range;
pub(super) mod draws;
mod forecast;
mod random;
mod rows;
mod runner;
pub(super) mod simulator;
mod summary;
mod sweep;
mod tally;
#[cfg(test)]
mod tests;

pub use change_table::{ChangeTable, RecordCounts, TABLE_SIZE, fit_table};
pub use config::{MAX_PERIODS, MAX_THRESHOLDS, Role, SimulationConfig, TrainModel};
pub use delay_range::MAX_DELAY;
pub use forecast::Forecast;
pub use random::{Distribution, MAX_MEAN, hash_name};
pub use simulator::Simulator;
pub use summary::Summary;
pub use tally::Tally;
