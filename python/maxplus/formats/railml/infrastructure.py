"""The stops (<ocp>) of a file, and the number of tracks between them."""

import polars as pl

from maxplus.formats.import_common import make_stop_names
from maxplus.formats.railml.elements import Document
from maxplus.timetable.trip_data import METRES_PER_DEGREE

# The EPSG codes of coordinate systems whose axes are latitude and then longitude.
_GEOGRAPHIC_EPSG_PATTERN = r"\b(4326|4258|4979|4937)$"
_RUNNING_TRACK_TYPES = ("mainTrack", "secondaryTrack", "connectingTrack")


def build_stops(document: Document) -> pl.DataFrame:
    """Return the stops for `build_trip_data`, one for each <ocp>."""
    ocps, designators, coordinates = document["ocp"], document["designator"], document["geoCoord"]
    designator = designators.gather_by_parent(designators["entry"], ocps)
    code = ocps["code"].fill_null(ocps["abbrevation"]).fill_null(designator)
    # Some exporters write the code as the name, and the name as the description.
    name_is_code = ocps["name"].is_null() | ocps["name"].eq_missing(code)
    name = ocps["description"].fill_null(ocps["name"]).zip_with(name_is_code, ocps["name"])
    ids = code.fill_null(ocps["id"])
    stops = pl.DataFrame(
        {"name": make_stop_names(name, ids), "id": ids, "code": code.fill_null(name).fill_null(ids)}
    )
    axes = coordinates["coord"].str.extract_groups(r"^(\S+)\s+(\S+)").struct.unnest()
    x, y = (
        coordinates.gather_by_parent(axis.cast(pl.Float64, strict=False), ocps) for axis in axes
    )
    is_missing = (~(x + y).is_finite().fill_null(False) | ((x == 0) & (y == 0))).fill_null(True)
    x, y = x.set(is_missing, None), y.set(is_missing, None)
    if not x.count():
        return stops
    # The EPSG code defines the order of the axes. Without one, longitude comes first.
    if coordinates["epsgCode"].str.contains(_GEOGRAPHIC_EPSG_PATTERN).any():
        x, y = y, x
    stops = stops.with_columns(x=x, y=y)
    if (x.abs() > 180).any() or (y.abs() > 90).any():
        return stops
    east, north = (pl.col(axis) * METRES_PER_DEGREE for axis in "xy")
    return stops.with_columns(east=east * pl.col("y").median().radians().cos(), north=north)


def count_section_tracks(document: Document, points: pl.DataFrame) -> pl.DataFrame:
    """Return `from_stop`, `to_stop` and the track `count` of the sections that the file determines.

    The sections are those between consecutive timing `points`. The count is the larger of the
    number of running tracks that reach both stops, and the number of tracks that trains name,
    provided that trains run in both directions and all name one.
    """
    ends, section_key = (pl.col("stop"), pl.col("stop").shift(-1)), ["from_stop", "to_stop"]
    hops = points.with_columns(
        from_stop=pl.min_horizontal(ends),
        to_stop=pl.max_horizontal(ends),
        direction=ends[0] < ends[1],
    ).filter(pl.col("part") == pl.col("part").shift(-1), ends[0] != ends[1])
    is_complete = (pl.col("direction").n_unique() == 2) & ~pl.col("next_track").has_nulls()
    sections = hops.group_by(section_key, maintain_order=True).agg(
        referenced_count=pl.when(is_complete).then(pl.col("next_track").n_unique())
    )

    tracks, ocp_ids = document["track"], document["ocp"]["id"]
    track_stops = pl.concat(
        pl.DataFrame({"track": nodes["parent"], "ocp": nodes["ocpRef"]})
        for nodes in (document["macroscopicNode"], document["crossSection"])
    )
    is_running_track = tracks["type"].is_in(_RUNNING_TRACK_TYPES).fill_null(True)
    stop = pl.col("ocp").replace_strict(
        ocp_ids, range(len(ocp_ids)), default=None, return_dtype=pl.Int64
    )
    track_stops = track_stops.filter(is_running_track.gather(track_stops["track"]))
    track_stops = track_stops.unique().select("track", stop=stop)
    section_tracks = sections.join(track_stops, left_on="from_stop", right_on="stop").join(
        track_stops, left_on=["to_stop", "track"], right_on=["stop", "track"]
    )
    # A lone track with a main direction has a parallel one, which the file may have split up.
    is_directed = tracks["mainDir"].is_in(["up", "down"]).fill_null(False)
    section_tracks = section_tracks.with_columns(
        is_directed=is_directed.gather(section_tracks["track"])
    )
    defined_counts = section_tracks.group_by(section_key).agg(
        defined_count=pl.when((pl.len() > 1) | ~pl.col("is_directed").any()).then(pl.len())
    )
    sections = sections.join(defined_counts, section_key, "left", maintain_order="left")
    count = pl.max_horizontal("referenced_count", "defined_count").cast(pl.Int64)
    return sections.select(*section_key, count=count).drop_nulls()
