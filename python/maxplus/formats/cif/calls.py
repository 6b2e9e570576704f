"""Converting the location records LO, LI and LT to calls. Times here are in half minutes."""

from functools import reduce

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, factorize, mark_group_starts
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.formats.cif.records import (
    LI,
    LO,
    LT,
    SPACE,
    ByteArray,
    Records,
    decode_field,
    parse_digits,
)

_HALF_MINUTES_PER_DAY = 2880
# A time that decreases by more than this has passed midnight. A smaller decrease is an error.
_MIDNIGHT_THRESHOLD = 360
_MAX_TRIP_DAYS = 60
_HALF_MINUTE_MARK = ord("H")
# The first column of a field in the records LO, LI and LT. LT has no allowances.
_PLATFORM_COLUMNS, _ACTIVITY_COLUMNS = (20, 34, 20), (30, 43, 26)
_ALLOWANCE_COLUMNS = {"engineering": (26, 55), "pathing": (28, 57), "performance": (42, 59)}
# Bit flags for the activities at a location.
_BOARDING, _ALIGHTING, _UNADVERTISED, _OTHER_ACTIVITY = 1, 2, 4, 8


def _build_code_table(values: dict[str, int], default: int) -> IntArray:
    """Return a lookup table indexed by two bytes. A shorter code may be padded on either side.

    The index is a little-endian 16-bit integer. Codes that are not in `values` map to `default`.
    """
    table = np.full(2**16, default, np.int16)
    for code, value in values.items():
        table[np.frombuffer(f"{code:<2}{code:>2}".encode(), "<u2")] = value
    return table


_FLAGS_BY_ACTIVITY = _build_code_table(
    {"": 0, "U": _BOARDING, "D": _ALIGHTING, "N": _UNADVERTISED}
    | dict.fromkeys("TR", _BOARDING | _ALIGHTING),
    _OTHER_ACTIVITY,
)
_HALF_MINUTES_BY_ALLOWANCE = _build_code_table(
    {"": 0, "H": 1}
    | {f"{minutes:{spec}}": 2 * minutes for minutes in range(100) for spec in ("d", "02")}
    | {f"{minutes}H": 2 * minutes + 1 for minutes in range(10)},
    -1,
)


def parse_locations(records: Records) -> pl.DataFrame:
    """Return the needed fields of location `records`, with text packed into integers.

    The table takes a third of the memory of the records.
    """
    records.reject_where(records.data[:, 2] == SPACE, "the location {} is blank", 3, 9)
    arrival, departure, is_pass = _parse_working_times(records)
    activities = _get_location_field(records, _ACTIVITY_COLUMNS, 12).view("<u2")
    flags = reduce(np.bitwise_or, (_FLAGS_BY_ACTIVITY[column] for column in activities.T))
    # Termini, and stops without an activity, are ordinary passenger stops.
    flags[(flags == 0) | (records.record_type != LI)] |= _BOARDING | _ALIGHTING
    flags[flags & _UNADVERTISED != 0] = 0
    return pl.DataFrame(
        {
            "line_number": records.line_number,
            "tiploc": _pack_text(records.get_bytes(3, 9), np.int64),
            "suffix": records.data[:, 9].copy(),
            "platform": _pack_text(_get_location_field(records, _PLATFORM_COLUMNS, 3), np.int32),
            "arrival": arrival,
            "departure": departure,
            "allowance": _sum_allowances(records),
            "passing": is_pass,
            "allows_boarding": flags & _BOARDING != 0,
            "allows_alighting": flags & _ALIGHTING != 0,
        }
    )


def unwrap_midnight(locations: pl.DataFrame) -> tuple[pl.DataFrame, IntArray]:
    """Return `locations` with times continued past 24:00, and the rows that still decrease."""
    # `times` interleaves the arrivals and the departures.
    times = np.stack([locations["arrival"], locations["departure"]], axis=1, dtype=np.int32).ravel()
    trip_starts = 2 * np.flatnonzero(mark_group_starts(locations["trip"].to_numpy()))
    steps = np.diff(times, prepend=np.int32(0))
    steps[trip_starts] = 0
    days = np.cumsum(steps < -_MIDNIGHT_THRESHOLD, dtype=np.int32)
    days -= days[trip_starts].repeat(np.diff(trip_starts, append=len(days)))
    times += _HALF_MINUTES_PER_DAY * days.clip(max=_MAX_TRIP_DAYS)
    decreasing_rows = np.flatnonzero((steps < 0) & (steps >= -_MIDNIGHT_THRESHOLD)) // 2
    return locations.with_columns(arrival=times[::2], departure=times[1::2]), decreasing_rows


def build_calls(locations: pl.DataFrame, trips: pl.DataFrame) -> tuple[pl.DataFrame, pl.Series]:
    """Return the calls for `build_trip_data`, and the location code (TIPLOC) of each stop."""
    stop, tiplocs = _unpack_text(locations["tiploc"])
    platform, platform_names = _unpack_text(locations["platform"])
    is_public = trips["is_public"].gather(locations["trip"])
    optional_columns = {}
    if (locations["allowance"] > 0).any():
        # An allowance is part of the run to the next location.
        net_run = pl.col("arrival") - (pl.col("departure") + pl.col("allowance")).shift()
        is_rail_run = (trips["mode"] == 0).gather(locations["trip"]) & (
            locations["trip"].diff() == 0
        )
        optional_columns["min_run"] = pl.when(is_rail_run).then(net_run.clip(0) / 2)
    calls = locations.select(
        "trip",
        "passing",
        pl.col("arrival", "departure").cast(pl.Int64) * (TICKS_PER_MINUTE // 2),
        **optional_columns,
        stop=stop,
        platform=platform_names.cast(pl.Categorical).gather(platform),
        no_boarding=~pl.col("passing") & ~(pl.col("allows_boarding") & is_public),
        no_alighting=~pl.col("passing") & ~(pl.col("allows_alighting") & is_public),
    )
    return calls, tiplocs


def _pack_text(field: ByteArray, dtype: type[np.signedinteger]) -> IntArray:
    """Return each row of `field`, plus one space, reinterpreted as an integer of that size."""
    padded = np.full((len(field), field.shape[1] + 1), SPACE, np.uint8)
    padded[:, :-1] = field
    return padded.view(dtype).ravel()


def _unpack_text(packed: pl.Series) -> tuple[IntArray, pl.Series]:
    """Dictionary-encode the result of `_pack_text`: return the indices and the distinct texts."""
    indices = factorize(packed).astype(np.int32)
    distinct = np.zeros(indices.max() + 1, packed.to_numpy().dtype)
    distinct[indices] = packed
    return indices, decode_field(distinct.view(np.uint8).reshape(len(distinct), -1))


def _get_location_field(records: Records, columns: tuple[int, ...], width: int) -> ByteArray:
    """Return a field that starts at `columns` in LO, LI and LT. With two, it is blank in LT.

    `columns` count from 1, and `width` is the field's length in bytes.
    """
    field = records.get_bytes(columns[1], columns[1] + width - 1).copy()
    field[records.record_type == LT] = SPACE
    for record_type, first in zip((LO, LT), columns[::2], strict=False):
        rows = np.flatnonzero(records.record_type == record_type)
        field[rows] = records.get_bytes(first, first + width - 1)[rows]
    return field


def _parse_working_times(records: Records) -> tuple[IntArray, IntArray, NDArray[np.bool_]]:
    """Return each location's arrival and departure, and whether the train passes it."""

    def parse_time(first: int, has_field: NDArray[np.bool_]) -> IntArray:
        """Return the time that starts at column `first`, or −1 where it is blank or absent."""
        field = records.get_bytes(first, first + 4)
        hhmm, mark = parse_digits(field[:, :4]), field[:, 4]
        is_present = has_field & reduce(np.logical_or, (column != SPACE for column in field.T))
        is_invalid = (hhmm < 0) | (hhmm > 2400) | (hhmm % 100 > 59)
        is_invalid |= (mark != SPACE) & (mark != _HALF_MINUTE_MARK)
        message = "{} is not a time such as 0705 or 0705H"
        records.reject_where(is_present & is_invalid, message, first, first + 4)
        time = hhmm // 100 * 120 + hhmm % 100 * 2 + (mark == _HALF_MINUTE_MARK)
        return np.where(is_present, time, -1).astype(np.int16)

    is_intermediate = records.record_type == LI
    # LO and LT have their only time in the columns of the arrival in LI.
    arrival = parse_time(11, np.ones_like(is_intermediate))
    departure, pass_time = parse_time(16, is_intermediate), parse_time(21, is_intermediate)
    is_pass = (arrival < 0) & (departure < 0)
    records.reject_where(is_pass & (pass_time < 0), "there is no working time at {}", 3, 9)
    arrival = np.where(is_pass, pass_time, np.where(arrival < 0, departure, arrival))
    return arrival, np.where(departure < 0, arrival, departure), is_pass


def _sum_allowances(records: Records) -> IntArray:
    """Return the total of each location's engineering, pathing and performance allowances."""
    total = np.zeros(len(records), np.int16)
    for name, columns in _ALLOWANCE_COLUMNS.items():
        codes = _get_location_field(records, columns, 2).view("<u2").ravel()
        allowance = _HALF_MINUTES_BY_ALLOWANCE[codes]
        message = f"the {name} allowance {{}} is not a number of minutes such as 2, 1H or H"
        for record_type, first in zip((LO, LI), columns, strict=True):
            is_invalid = (allowance < 0) & (records.record_type == record_type)
            records.reject_where(is_invalid, message, first, first + 1)
        total += allowance
    return total
