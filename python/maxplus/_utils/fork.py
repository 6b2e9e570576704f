"""Public calls in a process that was forked after polars had started its threads.

The threads do not survive `fork`, so in the child a join, a sort or a reader would wait for them
forever. There, every native function of polars that may need them is therefore guarded. A public
call starts in the child as usual. If it reaches a guard, it is abandoned and repeated in a worker
process. This is valid because public calls do not modify their arguments, and write atomically.
"""

import functools
import os
import re
import sys
from collections.abc import Callable, ItemsView, Iterator, KeysView, ValuesView
from contextlib import suppress
from contextvars import ContextVar
from importlib import import_module
from types import FunctionType
from typing import Any, cast

# The native methods of polars that only wrap, describe, gather or export a column. All others are
# guarded, so a method that a later release of polars adds is guarded too.
_THREADLESS_METHODS = re.compile(
    r"new_(opt_)?([iuf]\d+|bool|str|null)|get_([iuf]\d+|index|index_signed|columns?)"
    r"|len|name|rename|dtypes?|columns|shape|height|width|is_empty|null_count|has_nulls|n_chunks"
    r"|clone|to_series|to_list|(de)?serialize_binary"
)
_THREADLESS_SERIES_METHODS = re.compile(
    r"to_numpy(_view)?|rechunk|gather_with_series|cast|new_from_index|struct_unnest|add"
)
# The other functions of the module build expressions.
_DATA_FUNCTIONS = re.compile(r"_df|_series|collect")
_POLARS_THREAD_NAME = re.compile(r"(?!maxplus).*-\d+|tokio.*")
# PF_FORKNOEXEC, which Linux sets from `fork` until `exec`.
_FORKED_FLAG = 0x40
_PROTECTED_SPECIAL_METHODS = ("__init__", "__eq__", "__repr__", "__str__", "_repr_html_")

_has_polars_threads = False
_has_lost_polars_threads = False
_is_in_public_call = ContextVar("is_in_public_call", default=False)


class _ThreadsRequired(BaseException):
    """Unwinds a public call that has reached a guard. No `except Exception` may catch it."""


def protect_exports(namespace: dict[str, Any]) -> None:
    """Apply `protect_export` to each loaded name in the `__all__` of a package's `namespace`."""
    for name in namespace["__all__"]:
        if name in namespace:
            namespace[name] = protect_export(namespace[name])


def import_export(package_name: str, module_name: str, name: str) -> Any:
    """Return the function `name` that a package exports lazily from its module `module_name`."""
    function = protect_export(getattr(import_module(f"{package_name}.{module_name}"), name))
    # A child that unpickles the function must import it through the package too.
    function.__module__ = package_name
    return function


def protect_export[T](value: T) -> T:
    """Return a public function or class, whose calls now also work in a forked child.

    A class is changed in place. A function is replaced in its module, where pickle looks it up.
    """
    if isinstance(value, FunctionType) and not hasattr(value, "is_fork_safe"):
        protected = _wrap_function(value, None)
        setattr(sys.modules[value.__module__], value.__name__, protected)
        return cast("T", protected)
    if isinstance(value, type):
        for base in value.__mro__:
            if base.__module__.startswith("maxplus."):
                _protect_members(base)
    return value


def _protect_members(cls: type) -> None:
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name not in _PROTECTED_SPECIAL_METHODS:
            continue
        match member:
            case FunctionType():
                setattr(cls, name, _wrap_function(member, (cls, name)))
            case classmethod():
                setattr(cls, name, classmethod(_wrap_function(member.__func__, (cls, name))))
            case property(fget=FunctionType() as getter):
                setattr(cls, name, member.getter(_wrap_function(getter, (cls, name))))
            case functools.cached_property():
                member.func = _wrap_function(member.func, (cls, name))


def _wrap_function(
    function: Callable[..., Any], member: tuple[type, str] | None
) -> Callable[..., Any]:
    """Return `function` with the repetition in a worker. `member` is a method's class and name."""
    if getattr(function, "is_fork_safe", False):
        return function

    @functools.wraps(function)
    def call_protected(*args: Any, **kwargs: Any) -> Any:
        if not _has_lost_polars_threads or _is_in_public_call.get():
            return function(*args, **kwargs)
        args = tuple(map(_make_repeatable, args))
        kwargs = {name: _make_repeatable(value) for name, value in kwargs.items()}
        try:
            with _is_in_public_call.set(True):
                return function(*args, **kwargs)
        except _ThreadsRequired:
            pass
        from maxplus._utils.worker import call_in_worker

        if member is None:
            return call_in_worker(call_protected, args, kwargs)
        cls, name = member
        if name != "__init__":
            return call_in_worker(functools.partial(_call_member, cls, name), args, kwargs)
        vars(args[0]).update(vars(call_in_worker(cls, args[1:], kwargs)))
        return None

    vars(call_protected)["is_fork_safe"] = True
    return call_protected


def _make_repeatable(argument: Any) -> Any:
    """Return an iterator or a view of a mapping as a list, and any other `argument` unchanged."""
    is_transient = isinstance(argument, Iterator | KeysView | ValuesView | ItemsView)
    return list(argument) if is_transient else argument


def _call_member(cls: type, name: str, receiver: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Call the method `name` of `cls` on an instance or a class, or evaluate that property."""
    descriptor = vars(cls)[name]
    if isinstance(descriptor, classmethod):
        return descriptor.__func__(receiver, *args, **kwargs)
    bound = descriptor.__get__(receiver)
    return bound(*args, **kwargs) if isinstance(descriptor, FunctionType) else bound


def _guard_native(owner: Any, name: str, *, needs_threads: bool) -> None:
    """Make the function `name` of `owner` end a public call if it `needs_threads`."""
    native = getattr(owner, name)

    def call_guarded(*args: Any, **kwargs: Any) -> Any:
        if needs_threads and _is_in_public_call.get():
            raise _ThreadsRequired
        # Native code calls back into Python to build an `Enum`, and panics on an exception there.
        with _is_in_public_call.set(False):
            return native(*args, **kwargs)

    is_static = not hasattr(native, "__objclass__") and isinstance(owner, type)
    setattr(owner, name, staticmethod(call_guarded) if is_static else call_guarded)


def _detect_polars_threads() -> None:
    """Record whether polars has started its threads. Only Linux can show that it has not."""
    global _has_polars_threads
    if _has_polars_threads or "polars" not in sys.modules:
        return
    try:
        _has_polars_threads = any(map(_POLARS_THREAD_NAME.fullmatch, _list_thread_names()))
    except OSError, UnicodeError:
        _has_polars_threads = True


def _was_forked_after_polars() -> bool:
    """Return whether, on Linux, this process inherited polars from its parent.

    Importing polars starts a thread, so a process that has imported it itself has that thread.
    """
    if "polars" not in sys.modules or sys.platform != "linux":
        return False
    from pathlib import Path

    with suppress(OSError, UnicodeError):
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
        names = _list_thread_names()
        return bool(flags & _FORKED_FLAG) and not any(name.startswith("polars") for name in names)
    return False


def _list_thread_names() -> list[str]:
    from pathlib import Path

    return [(task / "comm").read_text().strip() for task in Path("/proc/self/task").iterdir()]


def _guard_polars() -> None:
    global _has_lost_polars_threads
    if _has_lost_polars_threads or not _has_polars_threads:
        return
    _has_lost_polars_threads = True
    native = sys.modules["polars._plr"]
    for cls in (native.PySeries, native.PyDataFrame, native.PyLazyFrame):
        for name in list(vars(cls)):
            is_threadless = _THREADLESS_METHODS.fullmatch(name) or (
                cls is native.PySeries and _THREADLESS_SERIES_METHODS.fullmatch(name)
            )
            if not name.startswith("__"):
                _guard_native(cls, name, needs_threads=not is_threadless)
    for name in list(filter(_DATA_FUNCTIONS.search, vars(native))):
        _guard_native(native, name, needs_threads=True)
    # Pickling merges small chunks on the threads, unless each column has only one.
    frame_type, series_type = native.PyDataFrame, native.PySeries
    serialize, get_state = frame_type.serialize_binary, series_type.__getstate__
    frame_type.serialize_binary = lambda frame, *args: serialize(
        frame_type([column.rechunk(False) for column in frame.get_columns()]), *args
    )
    series_type.__getstate__ = lambda series: get_state(series.rechunk(False))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_detect_polars_threads, after_in_child=_guard_polars)
if _was_forked_after_polars():
    _has_polars_threads = True
    _guard_polars()
