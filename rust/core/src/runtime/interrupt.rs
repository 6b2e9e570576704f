//! Cooperative interruption: long loops poll a callback of the caller.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::{Error, Result};

/// The minimum time between two calls of the callback, which may be slow.
pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The interrupt state of the call that the current thread executes.
#[derive(Clone)]
pub(super) struct InterruptContext {
    is_interrupted: Arc<AtomicBool>,
    /// The callback and the time of its last call. It is `None` on worker threads, which read
    /// `is_interrupted` instead.
    poll: Option<(fn() -> bool, Instant)>,
}

thread_local! {
    static CONTEXT: RefCell<Option<InterruptContext>> = const { RefCell::new(None) };
}

/// Runs `task`, which fails with [`Error::Interrupted`] soon after `should_stop` returns true.
///
/// `should_stop` is called only on the current thread, about twenty times per second.
pub fn run_interruptible<T>(should_stop: fn() -> bool, task: impl FnOnce() -> T) -> T {
    let context = InterruptContext {
        is_interrupted: Arc::default(),
        poll: Some((should_stop, Instant::now())),
    };
    run_with_context(Some(context), task)
}

/// Returns the current context without its callback, for use on a worker thread.
pub(super) fn get_worker_context() -> Option<InterruptContext> {
    let context = CONTEXT.with_borrow(Clone::clone)?;
    Some(InterruptContext {
        poll: None,
        ..context
    })
}

/// Runs `task` with `context` installed, and restores the previous context even after a panic.
pub(super) fn run_with_context<T>(
    context: Option<InterruptContext>,
    task: impl FnOnce() -> T,
) -> T {
    struct RestoreGuard(Option<InterruptContext>);
    impl Drop for RestoreGuard {
        fn drop(&mut self) {
            CONTEXT.set(self.0.take());
        }
    }
    let _guard = RestoreGuard(CONTEXT.replace(context));
    task()
}

/// Fails if an interrupt was requested. It reads the clock, so tight loops use an
/// [`InterruptPoller`] instead.
pub fn check_interrupt() -> Result<()> {
    let due_callback = CONTEXT.with_borrow_mut(|context| {
        let (should_stop, last_poll) = context.as_mut()?.poll.as_mut()?;
        (last_poll.elapsed() >= POLL_INTERVAL).then(|| {
            *last_poll = Instant::now();
            *should_stop
        })
    });
    // The callback runs outside the borrow, because a signal handler may call the library.
    let stop_requested = due_callback.is_some_and(|should_stop| should_stop());
    CONTEXT.with_borrow(|context| match context {
        Some(context) if stop_requested || context.is_interrupted.load(Relaxed) => {
            context.is_interrupted.store(true, Relaxed);
            Err(Error::Interrupted)
        }
        _ => Ok(()),
    })
}

/// Counts steps of a tight loop and calls [`check_interrupt`] every 65,536 steps.
#[derive(Debug, Default, Clone)]
pub struct InterruptPoller(usize);

impl InterruptPoller {
    /// Records `step_count` steps of a few nanoseconds each.
    #[inline]
    pub fn step(&mut self, step_count: usize) -> Result<()> {
        self.0 += step_count;
        if self.0 < 1 << 16 {
            return Ok(());
        }
        self.0 = 0;
        check_interrupt()
    }
}
