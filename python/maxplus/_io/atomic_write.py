"""Atomic file writes, which never replace an input file by accident or a read-only file.

Several files cannot be renamed in one step. Meanwhile each has a marker file beside it, so if the
process is killed, `register_input` refuses the mixture of old and new files that remains.
"""

import os
import shutil
import signal
import stat
import tempfile
import threading
from collections.abc import Callable, Generator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from maxplus._utils.errors import InputError

type AnyPath = str | os.PathLike[str]

_MAX_REGISTERED_INPUTS = 10_000
_MARKER_SUFFIX = ".incomplete"


@dataclass
class _InputRegistry:
    """The files that were read.

    Attributes:
        strict: An input is protected even where the user gave its path as the destination.
        paths: The path of each file, by `_get_file_identity`.
    """

    strict: bool
    paths: dict[tuple[int, ...], str] = field(default_factory=dict)


@dataclass
class _StagedChange:
    """A pending replacement of `destination`, or its deletion if `temporary_path` is not created.

    Attributes:
        requested_path: The path as the caller gave it, for error messages.
        destination: The same path with symbolic links resolved.
        staging_directory: A temporary directory beside `destination`.
    """

    requested_path: AnyPath
    destination: Path
    staging_directory: Path

    @property
    def temporary_path(self) -> Path:
        """Where the new file or directory is written."""
        return self.staging_directory / "new" / self.destination.name

    @property
    def backup_path(self) -> Path:
        """Where the old file is preserved until the transaction ends."""
        return self.staging_directory / "old"


@dataclass
class _Transaction:
    changes: list[_StagedChange] = field(default_factory=list)
    staging_directories: list[Path] = field(default_factory=list)
    created_directories: list[Path] = field(default_factory=list)


_PROCESS_REGISTRY = _InputRegistry(strict=False)
_input_registry = ContextVar("input_registry", default=_PROCESS_REGISTRY)
_transaction: ContextVar[_Transaction | None] = ContextVar("transaction", default=None)


def _get_file_identity(status: os.stat_result) -> tuple[int, ...]:
    """Return a key that is equal for all paths to a file, and changes if its inode is reused."""
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def _get_marker_path(resolved_path: AnyPath) -> Path:
    """Return the path of the file that marks `resolved_path` as part of an unfinished commit."""
    return Path(f"{resolved_path}{_MARKER_SUFFIX}")


def register_input(path: AnyPath) -> None:
    """Record that the file at `path` was read, so that `check_output` protects it.

    Raises:
        InputError: The file belongs to a write of several files that has not finished.
    """
    if os.path.lexists(marker := _get_marker_path(os.path.realpath(path))):
        raise InputError(
            f"{path}: a write of several files was interrupted, so old and new ones may be mixed. "
            f"Repeat the write, or delete {marker.name} and the like to read them as they are"
        )
    paths = _input_registry.get().paths
    with suppress(OSError, KeyError, RuntimeError):
        paths[_get_file_identity(Path(path).stat())] = str(path)
        if len(paths) > _MAX_REGISTERED_INPUTS:
            del paths[next(iter(paths))]


@contextmanager
def protect_input_files(*, strict: bool) -> Generator[None]:
    """Track the input files of the enclosed code in a new registry.

    If `strict`, an input is protected even where the user gave its path as the destination.
    """
    with _input_registry.set(_InputRegistry(strict)):
        yield


@contextmanager
def _wrap_os_errors(path: AnyPath) -> Generator[None]:
    """Convert an `OSError` into an `InputError` which says that `path` cannot be written."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


def check_output(path: AnyPath, *, user_specified: bool = True) -> None:
    """Raise `InputError` if `path` is a protected input, read-only, or not a regular file.

    Args:
        path: The destination, which need not exist.
        user_specified: The user gave this path, or its directory, as the destination. It may then
            be an input file, unless `protect_input_files` is strict.
    """
    with _wrap_os_errors(path):
        try:
            status = Path(path).stat()
        except FileNotFoundError:
            return
    registry = _input_registry.get()
    input_path = registry.paths.get(_get_file_identity(status))
    if input_path and (registry.strict or not user_specified):
        raise InputError(
            f"writing {path} would overwrite the input {input_path}. Give another name"
        )
    if not stat.S_ISREG(status.st_mode):
        file_type = "a directory" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
        raise InputError(f"{path}: cannot be written: it is {file_type}")
    # A rename needs write permission on the directory only, and `os.access` always allows root.
    if not (status.st_mode & 0o222 and os.access(path, os.W_OK)):
        raise InputError(f"{path}: cannot be written: it is read-only. Give another name")


@contextmanager
def write_transaction() -> Generator[None]:
    """Apply every enclosed `replace_atomically` and `remove_file` on exit, or none on an error.

    A nested transaction is part of the outer one.
    """
    if _transaction.get() is not None:
        yield
        return
    transaction = _Transaction()
    with _unwind_on_termination() as defer_signals:
        try:
            with _transaction.set(transaction):
                yield
                defer_signals()
                _commit_transaction(transaction)
            transaction.created_directories.clear()
        finally:
            defer_signals()
            for directory in transaction.staging_directories:
                shutil.rmtree(directory, ignore_errors=True)
            for directory in reversed(transaction.created_directories):
                with suppress(OSError):
                    directory.rmdir()


@contextmanager
def _unwind_on_termination() -> Generator[Callable[[], None]]:
    """Make SIGTERM and SIGHUP run the enclosed `finally` blocks before they end the process.

    After a call of the yielded function, they wait for the end of the enclosed code instead. A
    signal that the program handles or ignores is left unchanged.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()
    numbers = [
        number
        for number in signal.Signals
        if number.name in ("SIGTERM", "SIGHUP")
        and is_main_thread
        and signal.getsignal(number) == signal.SIG_DFL
    ]
    received: list[int] = []
    is_deferring = threading.Event()

    def unwind(number: int, _frame: object) -> None:
        received.append(number)
        if len(received) == 1 and not is_deferring.is_set():
            raise SystemExit(128 + number)

    try:
        for number in numbers:
            signal.signal(number, unwind)
        yield is_deferring.set
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])


@contextmanager
def replace_atomically(path: AnyPath, *, user_specified: bool = True) -> Generator[Path]:
    """Yield a temporary path, and on success rename the file or directory written there to `path`.

    `path` may be an input file only if `user_specified`; see `check_output` for the errors.
    """
    check_output(path, user_specified=user_specified)
    destination = Path(os.path.realpath(path))
    with write_transaction(), _wrap_os_errors(path), _stage_change(path, destination) as change:
        yield change.temporary_path
        if destination.exists():
            # A full disk may be reported only by `fsync`, so call it while the old file exists.
            with change.temporary_path.open("rb+") as stream:
                os.fsync(stream.fileno())
            shutil.copymode(destination, change.temporary_path)


def remove_file(path: Path) -> None:
    """Delete the file at `path` when the current transaction commits, if `check_output` allows."""
    check_output(path)
    destination = path.parent.resolve() / path.name
    with write_transaction(), _wrap_os_errors(path), _stage_change(path, destination):
        pass


@contextmanager
def _stage_change(path: AnyPath, destination: Path) -> Generator[_StagedChange]:
    """Create a staging directory, and on success add the change to the current transaction."""
    transaction = _transaction.get()
    assert transaction is not None
    for other in transaction.changes:
        other_path = other.destination
        if destination.is_relative_to(other_path) or other_path.is_relative_to(destination):
            raise InputError(f"{other.requested_path} and {path} would overwrite each other")
    parents = reversed(destination.parents)
    transaction.created_directories += [parent for parent in parents if not parent.exists()]
    destination.parent.mkdir(parents=True, exist_ok=True)
    staging_directory = Path(tempfile.mkdtemp(prefix=".maxplus-", dir=destination.parent))
    transaction.staging_directories.append(staging_directory)
    change = _StagedChange(path, destination, staging_directory)
    change.temporary_path.parent.mkdir()
    yield change
    transaction.changes.append(change)


def _commit_transaction(transaction: _Transaction) -> None:
    """Apply each change by a rename, and roll all back if one fails (on Windows: an open file)."""
    started: list[tuple[_StagedChange, bool]] = []
    markers = [_get_marker_path(change.destination) for change in transaction.changes]
    # A rollback restores the files that an earlier, killed write has marked, so those stay marked.
    obsolete_markers = [marker for marker in markers if not os.path.lexists(marker)]
    try:
        for change, marker in zip(transaction.changes, markers, strict=True):
            if len(markers) > 1 and marker in obsolete_markers:
                with _wrap_os_errors(change.requested_path):
                    marker.touch()
        for change in transaction.changes:
            existed = os.path.lexists(change.destination)
            started.append((change, existed))
            with _wrap_os_errors(change.requested_path):
                if existed and not change.temporary_path.exists():
                    change.destination.replace(change.backup_path)
                    continue
                if existed and len(transaction.changes) > 1:
                    _create_backup(change)
                change.temporary_path.replace(change.destination)
        obsolete_markers = markers
    except BaseException:
        for change, existed in reversed(started):
            try:
                if os.path.lexists(change.backup_path):
                    change.backup_path.replace(change.destination)
                elif not existed and not change.temporary_path.exists():
                    change.destination.replace(change.temporary_path)
            except OSError:
                # The staging directory holds the only copy of the old file, so do not delete it.
                transaction.staging_directories.remove(change.staging_directory)
                obsolete_markers = []
        raise
    finally:
        for marker in obsolete_markers:
            with suppress(OSError):
                marker.unlink()


def _create_backup(change: _StagedChange) -> None:
    """Preserve the old file, by a hard link if possible, so that the destination always exists."""
    try:
        change.backup_path.hardlink_to(change.destination)
    except OSError, NotImplementedError:
        change.destination.replace(change.backup_path)
