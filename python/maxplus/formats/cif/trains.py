"""Converting schedules to trips, and associations to vehicle links."""

import numpy as np
import polars as pl

from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_count
from maxplus.formats.cif.records import ByteArray, Records, decode_field
from maxplus.formats.export_common import format_name_sample
from maxplus.formats.import_common import add_vehicle_links
from maxplus.timetable.trip_data import MODES, TripData

_PASSENGER_CATEGORIES = ("OL", "OO", "OW", "XC", "XD", "XI", "XR", "XX", "XZ", "BR", "BS", "SS")
_EMPTY_STOCK_CATEGORIES = ("EE", "EL", "ES")
# The categories of associations.
_NEXT_TRAIN, _DIVIDE, _JOIN = "NP", "VV", "JJ"
# The first and the last column of each field.
_SCHEDULE_FIELDS = {"name": (4, 9), "status": (30, 30), "category": (31, 32)}
_ASSOCIATION_FIELDS = {
    "base": (4, 9),
    "associated": (10, 15),
    "category": (35, 36),
    "date_indicator": (37, 37),
    "tiploc": (38, 44),
    "base_suffix": (45, 45),
    "associated_suffix": (46, 46),
}


class OvernightAssociationsSkipped(
    Diagnostic, code="cif_overnight_associations", severity="assumption"
):
    """The base train of each association whose other train starts on another day."""

    trains: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"Skipped {format_count(len(self.trains), 'association')} with a train that starts on "
            f"another day, of {format_name_sample(self.trains)}."
        )


class UnmatchedAssociationsSkipped(
    Diagnostic, code="cif_unmatched_associations", severity="warning"
):
    """The base train of each association at a location that one of its trains does not visit."""

    trains: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"Skipped {format_count(len(self.trains), 'association')} at a location that a train "
            f"does not visit on this day, of {format_name_sample(self.trains)}."
        )


def build_trips(schedules: Records, extra_details: Records) -> pl.DataFrame:
    """Return the trips for `build_trip_data`, plus `is_public`, from the records BS and BX."""
    operators = pl.DataFrame(
        {"schedule": extra_details.schedule, "operator": extra_details.get_text(12, 13)}
    )
    table = _extract_fields(schedules, _SCHEDULE_FIELDS).with_columns(schedule=schedules.schedule)
    table = table.join(operators, "schedule", "left", maintain_order="left")
    status, category = pl.col("status").fill_null(""), pl.col("category").fill_null("")
    is_freight = status.is_in(list("FT23"))
    is_bus = status.is_in(list("B5")) | category.is_in(["BR", "BS"])
    is_ship = status.is_in(list("S4")) | (category == "SS")
    mode = pl.when(is_bus).then(MODES.index("bus")).when(is_ship).then(MODES.index("ferry"))
    usage = pl.coalesce(
        pl.when(is_freight).then(pl.lit("freight")),
        pl.when(category.is_in(_EMPTY_STOCK_CATEGORIES)).then(pl.lit("empty")),
        pl.when(mode.is_not_null()).then(pl.lit(pl.Series(MODES)).gather(mode)),
    )
    return table.select(
        "name",
        "operator",
        trip_id="name",
        line=pl.lit(None, pl.String),
        kind=pl.concat_str("operator", usage, separator=" ", ignore_nulls=True).replace("", None),
        mode=mode.otherwise(0),
        is_public=~is_freight & category.is_in([*_PASSENGER_CATEGORIES, ""]),
        # A freight train's wagons do not form the return service, so none is matched to it.
        rostered=is_freight,
    )


def apply_associations(
    trip_data: TripData, suffixes: ByteArray, associations: Records, diagnostics: list[Diagnostic]
) -> TripData:
    """Return `trip_data` with the vehicle links of the day's `associations`.

    `suffixes` has each call's location suffix, which distinguishes a train's visits to one stop.
    """
    links = _extract_fields(associations, _ASSOCIATION_FIELDS)
    train_names = trip_data.trips["name"].implode()
    # An overlay without a category cancels the association.
    links = links.filter(
        pl.col("category").is_in([_NEXT_TRAIN, _DIVIDE, _JOIN]), pl.col("base").is_in(train_names)
    )
    is_overnight = pl.col("date_indicator").is_in(["N", "P"]).fill_null(False)
    if trains := tuple(links.filter(is_overnight)["base"]):
        diagnostics.append(OvernightAssociationsSkipped(trains=trains))
    links = links.filter(~is_overnight & pl.col("associated").is_in(train_names))

    has_association = trip_data.stops["id"].is_in(links["tiploc"].implode())
    calls = np.flatnonzero(has_association.gather(trip_data.calls["stop"]))
    visits = pl.DataFrame(
        {
            "call": calls,
            "train": trip_data.trips["name"].gather(trip_data.get_call_column("trip")[calls]),
            "tiploc": trip_data.stops["id"].gather(trip_data.get_call_column("stop")[calls]),
            "suffix": decode_field(suffixes[calls, None]).fill_null("1"),
        }
    ).unique(["tiploc", "suffix", "train"], keep="first")
    for side in ("base", "associated"):
        side_visits = visits.rename({"train": side, "call": f"{side}_call"})
        links = links.with_columns(suffix=pl.col(f"{side}_suffix").fill_null("1"))
        links = links.join(side_visits, ["tiploc", "suffix", side], "left", maintain_order="left")
    is_unmatched = pl.any_horizontal(pl.col("base_call", "associated_call").is_null())
    if trains := tuple(links.filter(is_unmatched)["base"]):
        diagnostics.append(UnmatchedAssociationsSkipped(trains=trains))
    links = links.filter(~is_unmatched).sort(pl.col("category") != _NEXT_TRAIN, maintain_order=True)
    base_call, associated_call = (
        links[column].to_numpy().astype(np.int64) for column in ("base_call", "associated_call")
    )
    is_join = (links["category"] == _JOIN).to_numpy()
    return add_vehicle_links(
        trip_data,
        from_call=np.where(is_join, associated_call, base_call),
        to_call=np.where(is_join, base_call, associated_call),
        is_through=(links["category"] != _NEXT_TRAIN).to_numpy(),
        diagnostics=diagnostics,
    )


def _extract_fields(records: Records, fields: dict[str, tuple[int, int]]) -> pl.DataFrame:
    """Return a text column for each of `fields`, which map names to first and last columns."""
    return pl.DataFrame({name: records.get_text(*columns) for name, columns in fields.items()})
