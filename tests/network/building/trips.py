"""Helpers that write trips concisely, and that read the activities of a network."""

import polars as pl

import maxplus as mp


def make_trip(name, *calls, shift=0, **columns):
    """Return rows of calls, each given as `("A", 5)`, or as `("B", 10, 11)` with a dwell."""
    return [
        {"trip": name, "stop": stop, "arrival": times[0] + shift, "departure": times[-1] + shift}
        | columns
        for stop, *times in calls
    ]


def build_network(*trips, **options):
    rows = [row for trip_rows in trips for row in trip_rows]
    return mp.network.build(pl.DataFrame(rows, infer_schema_length=None, strict=False), **options)


def get_activity_values(net, kind):
    """Return (minimum, duration, tokens) of each activity of `kind`, by its two events' names."""
    names, activities = net.events["name"], net.activities.filter(kind=kind)
    rows = activities["source", "target", "minimum", "duration", "tokens"].rows()
    values = {(names[source], names[target]): tuple(rest) for source, target, *rest in rows}
    assert len(values) == len(rows)
    return values


def list_codes(net):
    return [diagnostic.code for diagnostic in net.diagnostics]


def get_diagnostic_values(net, code):
    """Return the values of the only diagnostic of `net` that has this `code`."""
    (diagnostic,) = (diagnostic for diagnostic in net.diagnostics if diagnostic.code == code)
    return diagnostic.values


def join_diagnostics(net):
    return " ".join((*net.assumptions, *net.warnings))
