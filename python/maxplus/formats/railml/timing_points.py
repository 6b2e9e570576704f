"""The timing points (<ocpTT>) of train parts, as one table."""

import polars as pl

from maxplus._utils.diagnostics import Diagnostic
from maxplus.formats.railml.elements import Document
from maxplus.formats.railml.times import add_times


def build_timing_points(document: Document, diagnostics: list[Diagnostic]) -> pl.DataFrame:
    """Return a row for each <ocpTT>, sorted by train `part` and sequence. Absent values are null.

    `row` is its index in file order, and the times are those of `add_times`. `next_min_run`,
    `next_distance` and `next_track` describe the section to the following point.
    """
    points, sections = document["ocpTT"], document["sectionTT"]
    descriptions, stop_times = document["stopDescription"], document["stopTimes"]
    run_times, tracks, track_refs = document["runTimes"], document["track"], document["trackRef"]
    min_run = run_times.gather_by_parent(run_times.parse_durations("minimalTime"), sections)
    # A section that runs over several tracks gives no evidence of how many are parallel.
    single_refs = track_refs["ref"].set(track_refs["parent"].is_duplicated(), None)
    section_track = track_refs.gather_by_parent(single_refs, sections)
    track_names = tracks["name"].fill_null(tracks["code"]).fill_null(tracks["id"])
    is_first = tracks["id"].is_first_distinct() & tracks["id"].is_not_null()
    platform = points["trackRef"].replace(
        tracks["id"].filter(is_first), track_names.filter(is_first)
    )
    is_commercial = descriptions.gather_by_parent(descriptions.parse_booleans("commercial"), points)
    is_operational = ~is_commercial.fill_null(True)
    on_off = descriptions.gather_by_parent(descriptions["onOff"], points)
    table = pl.DataFrame(
        {
            "part": points["parent"],
            "line_number": points["line_number"],
            "sequence": points.parse_integers("sequence"),
            "stop": points.resolve_references("ocpRef", document["ocp"]),
            "passing": points["ocpType"].eq_missing("pass"),
            "platform": points["trackInfo"].fill_null(platform),
            "no_boarding": is_operational | on_off.eq_missing("off"),
            "no_alighting": is_operational | on_off.eq_missing("on"),
            "min_dwell": stop_times.gather_by_parent(
                stop_times.parse_durations("minimalTime"), points
            ),
            "next_min_run": sections.gather_by_parent(min_run, points),
            "next_distance": sections.gather_by_parent(sections["distance"], points),
            "next_track": sections.gather_by_parent(section_track, points),
        }
    ).with_row_index("row")
    # File order applies in a part in which some point has no sequence number.
    sequence = pl.when(~pl.col("sequence").has_nulls().over("part")).then("sequence")
    table = table.sort("part", sequence, maintain_order=True).drop("sequence")
    table = table.with_columns(pl.col("next_distance").cast(pl.Float64, strict=False))
    return add_times(table, document, diagnostics)
