"""The public form of a railway: its sections, its stops, and the links between its trips."""

from dataclasses import dataclass

import polars as pl

from maxplus._utils.formatting import format_count


@dataclass(frozen=True, eq=False, repr=False)
class Infrastructure:
    """The railway of a network, inferred from the whole day of its timetable as that was read.

    No edit of the timetable changes it. An `origin` is "given" by the assumptions, stated by the
    "source", or "inferred". What is inferred is the least that the trips need, except that a
    section is double track until stated otherwise.

    Attributes:
        sections: A row for each section between two adjacent stops: from_stop, to_stop, mode, the
            `tracks` in both directions together, and their origin. `may_be_single` is true where
            double track is assumed although opposing trains never meet. `single_track_share` is
            then the occupation that single track would have there. Consecutive sections with the
            same values have the same number under `stretch`.
        stops: A row for each rail or metro stop: stop, platforms, origin and can_overtake. A track
            on which trains pass counts as a platform.
        directions: The same for each direction of a stop, with the lists `from_stops` and
            `to_stops` of its adjacent stops. A terminus, or a stop on single track, has one
            direction for both ways.
        couplings: The trips that run as one train: trip, with_trip, from_stop and to_stop.
        vehicle_links: The trips that one vehicle runs in succession: from_trip, to_trip, origin.

    Examples:
        >>> import maxplus as mp
        >>> railway = mp.read(mp.examples.path("timetable")).infrastructure
        >>> railway.sections["from_stop", "to_stop", "tracks", "origin"].row(0)
        ('Aldwick', 'Brackley Cross', 2, 'inferred')
    """

    sections: pl.DataFrame
    stops: pl.DataFrame
    directions: pl.DataFrame
    couplings: pl.DataFrame
    vehicle_links: pl.DataFrame

    def list_notable_stretches(self) -> pl.DataFrame:
        """Internal: return from_stop, to_stop, tracks, origin and single_track_share by stretch.

        Stretches of double track on which trains meet are omitted, unless they are given.
        """
        is_given = pl.col("origin") == "given"
        return (
            self.sections.filter((pl.col("tracks") != 2) | pl.col("may_be_single") | is_given)
            .group_by("stretch", maintain_order=True)
            .agg(
                pl.first("from_stop"), pl.last("to_stop", "tracks", "origin", "single_track_share")
            )
            .drop("stretch")
        )

    def list_notable_stops(self) -> pl.DataFrame:
        """Internal: return the rows of `stops` that are given or have over 2 platforms, by name."""
        is_notable = (pl.col("platforms") > 2) | (pl.col("origin") == "given")
        return self.stops.filter(is_notable).sort("stop")

    def __repr__(self) -> str:
        sections = format_count(self.sections.height, "section")
        return f"<Infrastructure: {sections}, {format_count(self.stops.height, 'stop')}>"
