//! The list of compiled kernels, and the process-wide selection of one of them.
//!
//! The self-test is a parameter because it runs the blocked algorithms, which depend on this
//! module.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[cfg(test)]
use super::faulty;
#[cfg(target_arch = "aarch64")]
use super::neon;
use super::portable;
use super::routines::{KernelVariant, Routines};
#[cfg(target_arch = "x86_64")]
use super::x86;
use crate::dense::float::Float;
use crate::dense::semiring::Semiring;
use crate::{Error, Result};

/// All kernels for this architecture, fastest first.
static VARIANTS: &[&KernelVariant] = &[
    #[cfg(test)]
    &faulty::FAULTY,
    #[cfg(target_arch = "x86_64")]
    &x86::AVX512,
    #[cfg(target_arch = "x86_64")]
    &x86::AVX2,
    #[cfg(target_arch = "aarch64")]
    &neon::NEON,
    &portable::PORTABLE,
];

/// The index of the selected kernel in [`VARIANTS`], or `usize::MAX` before the first use.
static SELECTED_INDEX: AtomicUsize = AtomicUsize::new(usize::MAX);

const PASSED: u8 = 1;
const FAILED: u8 = 2;

/// Returns whether a kernel computes the same results as the reference kernel.
type SelfTest = fn(kernel: Kernel, reference: Kernel) -> bool;

impl KernelVariant {
    /// Returns whether the CPU supports this kernel and it passes `self_test`. The result is
    /// cached.
    fn is_usable(&'static self, self_test: SelfTest) -> bool {
        if self.test_status.load(Relaxed) == 0 && (self.is_supported)() {
            let reference = Kernel(&portable::PORTABLE);
            let passed = self.name == reference.name() || self_test(Kernel(self), reference);
            self.test_status
                .store(if passed { PASSED } else { FAILED }, Relaxed);
        }
        self.test_status.load(Relaxed) == PASSED
    }
}

/// A handle to a kernel. It can be obtained only for a kernel that this CPU supports.
#[derive(Clone, Copy)]
pub struct Kernel(&'static KernelVariant);

impl Kernel {
    /// Returns the supported kernels that pass `self_test`, fastest first.
    pub(in crate::dense) fn iter_usable(self_test: SelfTest) -> impl Iterator<Item = Self> {
        VARIANTS
            .iter()
            .copied()
            .filter(move |kernel| kernel.is_usable(self_test))
            .map(Self)
    }

    /// Returns the names of the kernels that have failed their self-test so far.
    pub fn iter_failed_names() -> impl Iterator<Item = &'static str> {
        let failed = VARIANTS
            .iter()
            .filter(|kernel| kernel.test_status.load(Relaxed) == FAILED);
        failed.map(|kernel| kernel.name)
    }

    /// Returns the selected kernel. The first call selects the fastest that passes `self_test`.
    pub(in crate::dense) fn get_selected(self_test: SelfTest) -> Self {
        if let Some(selected) = VARIANTS.get(SELECTED_INDEX.load(Relaxed)) {
            return Self(selected);
        }
        let fastest = VARIANTS
            .iter()
            .take_while(|kernel| !kernel.is_usable(self_test))
            .count();
        SELECTED_INDEX.store(fastest, Relaxed);
        Self(VARIANTS[fastest])
    }

    /// Selects the kernel called `name` for the entire process, or fails if it is not usable.
    pub(in crate::dense) fn select_by_name(name: &str, self_test: SelfTest) -> Result<()> {
        let is_requested =
            |kernel: &&'static KernelVariant| kernel.name == name && kernel.is_usable(self_test);
        let Some(index) = VARIANTS.iter().position(is_requested) else {
            let names: Vec<_> = Self::iter_usable(self_test).map(Self::name).collect();
            return Err(Error::Invalid(format!(
                "this CPU has no kernel {name:?}, only {}",
                names.join(", ")
            )));
        };
        SELECTED_INDEX.store(index, Relaxed);
        Ok(())
    }

    /// `avx512`, `avx2`, `neon` or `portable`.
    pub fn name(self) -> &'static str {
        self.0.name
    }

    /// Runs `task` compiled for AVX2, unless this is the portable kernel or the CPU lacks AVX2.
    #[inline(always)]
    pub(in crate::dense) fn run_vectorized<R>(self, task: impl FnOnce() -> R) -> R {
        #[cfg(target_arch = "x86_64")]
        if self.name() != portable::PORTABLE.name && (x86::AVX2.is_supported)() {
            #[target_feature(enable = "avx2,fma")]
            fn run_with_avx2<R>(task: impl FnOnce() -> R) -> R {
                task()
            }
            // SAFETY: `is_supported` has detected both CPU features.
            return unsafe { run_with_avx2(task) };
        }
        task()
    }
}

/// A float type for which the kernels are compiled: `f64` or `f32`.
pub trait KernelFloat: Float {
    /// Returns the function table of `kernel` for this float type and `semiring`. Min-plus has the
    /// table of max-plus, which it applies to negated entries.
    #[doc(hidden)]
    fn get_routines(kernel: Kernel, semiring: Semiring) -> &'static Routines<Self>;
}

/// Returns the index of the table for `semiring` in a [`KernelVariant`].
#[inline(always)]
fn get_table_index(semiring: Semiring) -> usize {
    match semiring {
        Semiring::MaxPlus | Semiring::MinPlus => 0,
        Semiring::MaxTimes => 1,
        Semiring::MaxMin => 2,
    }
}

impl KernelFloat for f64 {
    fn get_routines(kernel: Kernel, semiring: Semiring) -> &'static Routines<Self> {
        &kernel.0.double[get_table_index(semiring)]
    }
}

impl KernelFloat for f32 {
    fn get_routines(kernel: Kernel, semiring: Semiring) -> &'static Routines<Self> {
        &kernel.0.single[get_table_index(semiring)]
    }
}
