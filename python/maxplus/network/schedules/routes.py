"""The conversion of a table of routes to a network whose events are the stations."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_list
from maxplus._utils.validation import reject_where, validate_index_array, validate_number_array
from maxplus.network.network import Network

MAX_VEHICLES = 10**6
_REQUIRED_COLUMNS = ("from", "to", "time", "vehicles")
_MAX_SPELLING_WARNINGS = 5


class SimilarStationNames(Diagnostic, code="similar_station_names", severity="warning"):
    """Two station names differ only in case, spaces or a final point."""

    first: str
    second: str

    def __str__(self) -> str:
        return (
            f'"{self.first}" and "{self.second}" are treated as two stations. '
            "If they are one, use one spelling."
        )


def build_station_network(routes: Any) -> tuple[Network, pl.DataFrame]:
    """Validate the argument `routes` of `schedule`, and build its network.

    Returns:
        A network with an event for each station and an activity for each route, whose tokens are
        its vehicles; and a table of each route's name and stations: route, from, to.
    """
    columns = _to_column_mapping(routes)
    origins = _to_text_column(columns["from"], "from")
    destinations = _to_text_column(columns["to"], "to")
    time = validate_number_array(columns["time"], "time")
    reject_where(~(time >= 0), time, "time", "a route takes 0 minutes or more")
    vehicles = validate_index_array(columns["vehicles"], "vehicles", MAX_VEHICLES + 1)
    names = _to_text_column(columns.get("route", [None] * len(time)), "route", nullable=True)
    if len({len(origins), len(destinations), len(time), len(vehicles), len(names)}) > 1:
        raise InputError("the columns of routes must have the same length")
    if not len(time):
        raise InputError("there are no routes")
    # Interleaving origins and destinations numbers the stations in order of first occurrence.
    interleaved = np.arange(2 * len(time)).reshape(2, -1).T.ravel()
    endpoints = pl.concat([origins, destinations]).gather(interleaved)
    stations = endpoints.unique(maintain_order=True)
    rows = endpoints.replace_strict(stations, np.arange(len(stations))).to_numpy()
    net = Network.from_arrays(
        rows[::2], rows[1::2], time, vehicles, kind="run", names=stations.to_list()
    )
    net = replace(net, diagnostics=(*net.diagnostics, *_iter_spelling_warnings(stations)))
    names = names.fill_null(origins + " → " + destinations)
    return net, pl.DataFrame({"route": names, "from": origins, "to": destinations})


def _iter_spelling_warnings(stations: pl.Series) -> Iterator[SimilarStationNames]:
    """Yield a warning for each of the first few `stations` that resemble an earlier one."""
    keys = stations.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"\s|\.$", "")
    for row in (~keys.is_first_distinct()).arg_true().head(_MAX_SPELLING_WARNINGS):
        yield SimilarStationNames(first=stations.filter(keys == keys[row])[0], second=stations[row])


def _to_column_mapping(routes: Any) -> Mapping[str, Any]:
    """Return the columns by name of a data frame, a mapping, or a list of dicts or tuples."""
    if hasattr(routes, "columns"):
        routes = {name: routes[name] for name in routes.columns}
    elif not isinstance(routes, Mapping):
        try:
            rows = list(routes)
            if rows and isinstance(rows[0], Mapping):
                routes = {name: [row[name] for row in rows] for name in rows[0]}
            else:
                values = zip(*rows, strict=True) if rows else [()] * len(_REQUIRED_COLUMNS)
                routes = dict(zip(_REQUIRED_COLUMNS, values, strict=True))
        except TypeError, ValueError, KeyError:
            raise InputError(
                "routes must be a table, or rows of (from, to, time, vehicles). "
                "maxplus.formats.read_routes reads them from a file"
            ) from None
    if missing := [f'"{name}"' for name in _REQUIRED_COLUMNS if name not in routes]:
        raise InputError(f"routes has no column {format_list(missing, conjunction='or')}")
    columns: Mapping[str, Any] = routes
    return columns


def _to_text_column(values: Any, name: str, *, nullable: bool = False) -> pl.Series:
    """Return `values`, which are names or numbers, as a column of text called `name`.

    Values that cannot be converted raise `InputError`, and so does a null unless `nullable`.
    """
    try:
        values = values if isinstance(values, pl.Series) else list(values)
        text = pl.Series(name, values, strict=False).cast(pl.String)
    except TypeError, ValueError, pl.exceptions.PolarsError:
        raise InputError(f'the column "{name}" must hold names or numbers') from None
    if not nullable and text.has_nulls():
        raise InputError(f"{name}[{text.is_null().arg_max()}] is empty, but must name a station")
    return text
