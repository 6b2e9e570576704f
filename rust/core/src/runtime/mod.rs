//! Threads, interruption and fallible allocation.

mod interrupt;
pub mod memory;
mod parallel;

pub use interrupt::{InterruptPoller, check_interrupt, run_interruptible};
pub use parallel::{
    MAX_THREADS, for_each, for_each_with, get_thread_count, map_parallel, set_thread_count,
};
