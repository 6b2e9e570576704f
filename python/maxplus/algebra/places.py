"""Parsing of a timed event graph that is specified by the places between its transitions."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_suggestion
from maxplus._utils.validation import validate_integer, validate_real
from maxplus.algebra.csr import CsrMatrix, make_selection_csr
from maxplus.algebra.entries import MAX_ORDER, Entries
from maxplus.algebra.networkx_conversion import index_labels

type Place = tuple[Hashable, Hashable, float, int]


def parse_places(
    places: Iterable[Place] | Mapping[Any, Place], transitions: Iterable[Hashable] | None
) -> tuple[dict[Hashable, int], Entries, bool]:
    """Return the index of each transition, an entry per place, and whether all times are integers.

    The arguments are those of `LinearSystem.from_places`.
    """
    if not np.iterable(places):
        raise InputError("places must be rows of (from, to, time, tokens)")
    transition_indices = {} if transitions is None else index_labels(transitions, "transitions")
    rows, is_integral = [], True
    for key, place in places.items() if isinstance(places, Mapping) else enumerate(places):
        name = f"places[{key!r}]"
        try:
            source, target, time, tokens = place
            if transitions is None:
                transition_indices.setdefault(source, len(transition_indices))
                transition_indices.setdefault(target, len(transition_indices))
        except TypeError, ValueError:
            raise InputError(
                f"{name} must be (from, to, time, tokens), not {place!r:.80}"
            ) from None
        is_integral &= isinstance(time, int | np.integer)
        rows.append(
            (
                _get_transition_index(target, transition_indices, name),
                _get_transition_index(source, transition_indices, name),
                validate_real(time, f"the time of {name}"),
                validate_integer(tokens, f"the tokens of {name}", -MAX_ORDER, MAX_ORDER),
            )
        )
    if not transition_indices:
        raise InputError("an event graph needs at least one transition")
    targets, sources, times, token_counts = np.array(rows, np.float64).reshape(-1, 4).T
    return transition_indices, Entries.from_arcs(sources, targets, times, token_counts), is_integral


def make_transition_selection(
    labels: Any, transition_indices: Mapping[Hashable, int], name: str
) -> CsrMatrix:
    """Return a selection matrix: row k has a 0 in the column of the transition `labels[k]`.

    `transition_indices` maps each label to its column. Errors refer to `labels` as `name`.
    """
    if isinstance(labels, str) or not np.iterable(labels):
        labels = [labels]
    indices = [_get_transition_index(label, transition_indices, name) for label in labels]
    return make_selection_csr(np.array(indices, np.int64), len(transition_indices))


def _get_transition_index(
    label: Any, transition_indices: Mapping[Hashable, int], location: str
) -> int:
    """Return the index of the transition `label`, or raise an error that names `location`."""
    try:
        return transition_indices[label]
    except KeyError, TypeError:
        hint = format_suggestion(str(label), map(str, transition_indices))
        raise InputError(f"{location}: there is no transition {label!r}.{hint}") from None
