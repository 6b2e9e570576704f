"""The thread count, and the settings that come from environment variables."""

import os
import warnings

from maxplus._core import dense, runtime
from maxplus._utils.validation import validate_integer


def set_threads(n: int) -> None:
    """Set the number of threads that one call uses. Results do not depend on it.

    The default is the environment variable `MAXPLUS_THREADS`, or else one thread per core.

    Args:
        n: The number of threads, at least 1.

    Raises:
        InputError: If `n` is not an integer, or is out of range.

    Examples:
        >>> import maxplus as mp
        >>> mp.set_threads(1)
        >>> mp.get_threads()
        1
    """
    runtime.set_thread_count(validate_integer(n, "the number of threads", 1, runtime.MAX_THREADS))


def get_threads() -> int:
    """Return the number of threads that one call uses.

    Returns:
        The value of the last `set_threads`, or else the default that it describes.

    Examples:
        >>> import maxplus as mp
        >>> mp.set_threads(2)
        >>> mp.get_threads()
        2
    """
    return runtime.get_thread_count()


def apply_environment_settings() -> None:
    """Apply `MAXPLUS_THREADS` and `MAXPLUS_KERNEL`, and run the kernel's self-test.

    An invalid value gives a warning, since an error would make `import maxplus` fail.
    """
    if count := os.environ.get("MAXPLUS_THREADS", "").strip():
        try:
            set_threads(int(count))
        except ValueError:
            cause = f"it must be an integer from 1 to {runtime.MAX_THREADS}"
            warnings.warn(f"MAXPLUS_THREADS={count!r} is ignored: {cause}", stacklevel=2)
    if kernel := os.environ.get("MAXPLUS_KERNEL", "").strip():
        try:
            dense.force_kernel(kernel.lower())
        except ValueError as error:
            warnings.warn(f"MAXPLUS_KERNEL is ignored: {error}", stacklevel=2)
    active_kernel = dense.get_kernel_name()
    for name in dense.list_failed_kernels():
        warnings.warn(
            f"the {name} kernel failed its self-test on this CPU, so {active_kernel} is used",
            RuntimeWarning,
            stacklevel=2,
        )
