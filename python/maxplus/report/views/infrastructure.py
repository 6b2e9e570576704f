"""The view of an inferred railway."""

from collections.abc import Sequence

from maxplus._utils.formatting import format_count
from maxplus.network.infrastructure import Infrastructure
from maxplus.report.view import Bullets, Column, Fact, Form, Section, Table, View


def build_infrastructure_view(railway: Infrastructure, assumptions: Sequence[str]) -> View:
    """Return the parts of `railway` that are worth checking, and the network's `assumptions`."""
    sections, links = railway.sections, railway.vehicle_links
    stretch_columns = [
        Column("from_stop", "from"),
        Column("to_stop", "to"),
        Column("tracks", "tracks"),
        Column("origin", "origin"),
        Column("single_track_share", "occupied if single", "{:.0%}".format),
    ]
    stop_columns = [Column(name, name) for name in ("stop", "platforms", "origin")]
    inferred_count = int((links["origin"] == "inferred").sum())
    return View(
        headline=(
            f"The railway has {format_count(sections.height, 'section')} and "
            f"{format_count(railway.stops.height, 'station')}. Of the sections, "
            f"{sections['may_be_single'].sum():,} may be single track, although double track is "
            "assumed."
        ),
        facts=[
            Fact("Vehicle links", f"{links.height:,}, of which {inferred_count:,} are inferred"),
            Fact("Coupled trains", f"{railway.couplings.height:,}"),
        ],
        sections=[
            Section("Track to check", [Table(railway.list_notable_stretches(), stretch_columns)]),
            Section("Stations to check", [Table(railway.list_notable_stops(), stop_columns)]),
            Section("Assumptions", [Bullets(assumptions)], forms=Form.FULL),
        ],
    )
