//! Control and optimization on timed event graphs.

pub mod connections;
pub mod jit;
pub mod plans;
