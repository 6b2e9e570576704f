"""Argument validation that the functions of this package share."""

from collections.abc import Iterable, Mapping
from typing import Any

from maxplus._core import plans as core
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_suggestion
from maxplus._utils.validation import validate_real

TICKS_PER_UNIT = core.FINE_TICKS_PER_MINUTE
# Sums of ticks in the core must stay below 2⁶¹.
MAX_TIME = 2**61 // TICKS_PER_UNIT
# The core's sentinel for an absent resource, user or rank.
NO_INDEX = 2**32 - 1


def validate_time(value: object, name: str) -> float:
    """Return a time or a duration as a float from 0 to `MAX_TIME`."""
    return validate_real(value, name, 0, MAX_TIME)


def validate_list[T](items: Iterable[T], name: str, item_type: type = object) -> tuple[T, ...]:
    """Return `items`, an iterable of `item_type` other than text or a mapping, as a tuple."""
    if isinstance(items, str | Mapping) or not isinstance(items, Iterable):
        raise InputError(f"{name} must be a list, not {type(items).__name__}")
    values = tuple(items)
    for index, item in enumerate(() if item_type is object else values):
        if not isinstance(item, item_type):
            raise InputError(f"{name}[{index}] must be a {item_type.__name__}, not {item!r:.60}")
    return values


def validate_mapping[T](mapping: Mapping[Any, T] | None, name: str) -> Iterable[tuple[Any, T]]:
    """Return the (key, value) pairs of `mapping`, or none if it is None."""
    if mapping is not None and not isinstance(mapping, Mapping):
        raise InputError(f"{name} must be a dictionary, not {type(mapping).__name__}")
    return () if mapping is None else mapping.items()


def index_names(names: Iterable[str], noun: str) -> dict[str, int]:
    """Return the index of each name. They must be unique strings; errors call the items `noun`."""
    indices: dict[str, int] = {}
    for index, name in enumerate(names):
        if not isinstance(name, str):
            raise InputError(f"the name of {noun} {index} must be text, not {name!r:.60}")
        if indices.setdefault(name, index) != index:
            raise InputError(f'two {noun}s are called "{name}"')
    return indices


def get_index(name: object, indices: Mapping[str, int], noun: str, context: str) -> int:
    """Return `indices[name]`, or raise an `InputError` that starts with `context`.

    `noun` is the message's word for an item of `indices`, such as "event".
    """
    if not isinstance(name, str):
        raise InputError(
            f"{context}: the {noun} must be specified by its name, not as {name!r:.60}"
        )
    if name not in indices:
        raise InputError(f'{context}: no {noun} "{name}".{format_suggestion(name, indices)}')
    return indices[name]
