//! Selection of the kernel, among those that pass their self-test.

use super::kernel::{Kernel, KernelFloat, Routines};
use super::self_test::matches_reference;
use super::semiring::Semiring;
use crate::Result;

/// Returns the kernel in use: the fastest available one, unless [`force_kernel`] was called.
pub fn get_current_kernel() -> Kernel {
    Kernel::get_selected(matches_reference)
}

/// Returns the current kernel's function table for `semiring`.
pub(super) fn get_current_routines<T: KernelFloat>(semiring: Semiring) -> &'static Routines<T> {
    T::get_routines(get_current_kernel(), semiring)
}

/// Returns the kernels that this CPU supports and that pass their self-test, fastest first.
pub fn iter_available_kernels() -> impl Iterator<Item = Kernel> {
    Kernel::iter_usable(matches_reference)
}

/// Selects the kernel called `name` for the entire process, or fails if it is not available.
pub fn force_kernel(name: &str) -> Result<()> {
    Kernel::select_by_name(name, matches_reference)
}

/// Runs `task` compiled for wide vectors if the current kernel uses them, so that ordinary loops
/// are auto-vectorised. The closure and its callees must be `#[inline(always)]`.
#[inline(always)]
pub fn run_vectorized<R>(task: impl FnOnce() -> R) -> R {
    get_current_kernel().run_vectorized(task)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn self_test_rejects_only_faulty_kernel() {
        assert_ne!(get_current_kernel().name(), "faulty");
        assert!(iter_available_kernels().all(|kernel| kernel.name() != "faulty"));
        assert!(force_kernel("faulty").is_err());
        assert_eq!(Kernel::iter_failed_names().collect::<Vec<_>>(), ["faulty"]);
    }
}
