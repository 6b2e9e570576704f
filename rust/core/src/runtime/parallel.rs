//! The global thread pool. It is rebuilt after `fork`, and its workers can be interrupted.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};

use rayon::{ThreadPool, ThreadPoolBuilder};

use super::interrupt::{POLL_INTERVAL, check_interrupt, get_worker_context, run_with_context};
use crate::{Error, Result};

/// The most threads that [`set_thread_count`] accepts.
pub const MAX_THREADS: usize = 1024;

/// Zero until it is set or first read.
static THREAD_COUNT: AtomicUsize = AtomicUsize::new(0);
/// The pool and the ID of the process that created it.
static POOL: Mutex<Option<(u32, ThreadPool)>> = Mutex::new(None);

/// Returns the number of threads per call. The default is the number of cores.
pub fn get_thread_count() -> usize {
    if THREAD_COUNT.load(Relaxed) == 0 {
        let core_count = std::thread::available_parallelism().map_or(1, usize::from);
        THREAD_COUNT.store(core_count.min(MAX_THREADS), Relaxed);
    }
    THREAD_COUNT.load(Relaxed)
}

/// Sets the number of threads per call, including the calling thread.
pub fn set_thread_count(thread_count: usize) -> Result<()> {
    if !(1..=MAX_THREADS).contains(&thread_count) {
        return Err(Error::Invalid(format!(
            "the number of threads must be from 1 to {MAX_THREADS}, not {thread_count}"
        )));
    }
    THREAD_COUNT.store(thread_count, Relaxed);
    Ok(())
}

/// Acquires the pool exclusively, or returns `None` if the caller must run single-threaded.
///
/// This never blocks. The pool may be in use by an outer loop or another thread, and after `fork`
/// its lock may be held by a thread that does not exist in the child process.
fn try_acquire_pool() -> Option<MutexGuard<'static, Option<(u32, ThreadPool)>>> {
    let worker_count = get_thread_count() - 1;
    if worker_count == 0 {
        return None;
    }
    let mut guard = match POOL.try_lock() {
        Ok(guard) => guard,
        Err(TryLockError::Poisoned(guard)) => guard.into_inner(),
        Err(TryLockError::WouldBlock) => return None,
    };
    let process_id = std::process::id();
    match guard.take() {
        Some((owner_id, pool)) if owner_id != process_id => std::mem::forget(pool),
        Some((owner_id, pool)) if pool.current_num_threads() == worker_count => {
            *guard = Some((owner_id, pool))
        }
        _ => {}
    }
    if guard.is_none() {
        let builder = ThreadPoolBuilder::new().num_threads(worker_count);
        *guard = Some((process_id, builder.build().ok()?));
    }
    Some(guard)
}

/// Locks `mutex`, even if it is poisoned.
fn lock_mutex<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Like [`for_each`], with scratch space that `make_scratch` creates once per thread.
pub fn for_each_with<I, S>(
    items: I,
    make_scratch: impl Fn() -> Result<S> + Sync,
    task: impl Fn(&mut S, I::Item) -> Result<()> + Sync,
) -> Result<()>
where
    I: IntoIterator<IntoIter: Send>,
{
    let items = items.into_iter();
    let max_item_count = items.size_hint().1.unwrap_or(usize::MAX);
    let queue = Mutex::new(items.enumerate());
    let failed = AtomicBool::new(false);
    let errors = Mutex::new(Vec::new());
    let process_queue = || {
        let mut scratch = None;
        while !failed.load(Relaxed) {
            let Some((index, item)) = lock_mutex(&queue).next() else {
                break;
            };
            let result = check_interrupt().and_then(|()| match &mut scratch {
                Some(scratch) => task(scratch, item),
                None => task(scratch.insert(make_scratch()?), item),
            });
            if let Err(error) = result {
                failed.store(true, Relaxed);
                lock_mutex(&errors).push((index, error));
            }
        }
    };
    let pool_guard = (max_item_count > 1).then(try_acquire_pool).flatten();
    match pool_guard.as_deref().and_then(Option::as_ref) {
        None => process_queue(),
        Some((_, pool)) => pool.in_place_scope(|scope| {
            let (sender, receiver) = channel::<()>();
            for _ in 0..pool.current_num_threads().min(max_item_count - 1) {
                let (sender, context, process_queue) =
                    (sender.clone(), get_worker_context(), &process_queue);
                scope.spawn(move |_| {
                    run_with_context(context, process_queue);
                    drop(sender);
                });
            }
            drop(sender);
            process_queue();
            // Only this thread polls for interrupts, so it keeps polling while it waits.
            while receiver.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                if let Err(error) = check_interrupt() {
                    lock_mutex(&errors).push((0, error));
                }
            }
        }),
    }
    let first_error = lock_mutex(&errors)
        .drain(..)
        .min_by_key(|(index, _)| *index);
    first_error.map_or(Ok(()), |(_, error)| Err(error))
}

/// Calls `task` on every item in parallel. Each call should take at least a few microseconds.
///
/// Returns the error of the first failing item, regardless of the number of threads.
pub fn for_each<I>(items: I, task: impl Fn(I::Item) -> Result<()> + Sync) -> Result<()>
where
    I: IntoIterator<IntoIter: Send>,
{
    for_each_with(items, || Ok(()), |(), item| task(item))
}

/// Calls `task` on every item in parallel and returns the results in the order of `items`.
pub fn map_parallel<I, T: Send>(
    items: I,
    task: impl Fn(I::Item) -> Result<T> + Sync,
) -> Result<Vec<T>>
where
    I: IntoIterator<IntoIter: Send + ExactSizeIterator>,
{
    let items = items.into_iter();
    let mut results: Vec<Option<T>> = (0..items.len()).map(|_| None).collect();
    for_each(items.zip(&mut results), |(item, result)| {
        *result = Some(task(item)?);
        Ok(())
    })?;
    Ok(results.into_iter().flatten().collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::run_interruptible;

    #[test]
    fn map_parallel_preserves_order() {
        let squares: Vec<usize> = (0..500).map(|i| i * i).collect();
        assert_eq!(map_parallel(0..500usize, |i| Ok(i * i)), Ok(squares));
    }

    #[test]
    fn for_each_returns_error_of_first_failing_item() {
        let result = for_each(0..500, |i| match i {
            ..70 => Ok(()),
            _ => Err(Error::Invalid(i.to_string())),
        });
        assert_eq!(result, Err(Error::Invalid("70".into())));
    }

    #[test]
    fn interrupt_stops_every_worker() {
        let loop_forever = |_| loop {
            check_interrupt()?;
        };
        let result = run_interruptible(|| true, || for_each(0..4, loop_forever));
        assert_eq!(result, Err(Error::Interrupted));
        assert_eq!(check_interrupt(), Ok(()));
    }
}
