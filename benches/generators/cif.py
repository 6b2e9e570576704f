"""A national CIF file: lines of 20 timing points, with trains in several versions each."""

from pathlib import Path

import numpy as np

POINT_COUNT, LINE_COUNT = 20, 500
# A Tuesday within the validity of every permanent schedule.
DATE = "2027-03-02"


def write_cif(path: Path, schedules: int, versions: int) -> Path:
    """Write `schedules` schedules, `versions` per train: one permanent, and the rest overlays.

    One train in ten has an overlay on `DATE` that departs a minute later; the other overlays apply
    to later weeks. Most trains are associated with a next working on their line.
    """
    trains = schedules // versions
    with path.open("wb") as stream:
        stream.write(
            _encode_records("HDTPS.UDFROC1.PD2702260226272110DFROC1B       FA260227260228")
        )
        for line in range(LINE_COUNT):
            codes = (_format_tiploc(line, point) for point in range(POINT_COUNT))
            stream.write(_encode_records(*(f"TI{code}00000000 PLACE {code}" for code in codes)))
        trips_per_line = -(-trains // LINE_COUNT)
        next_train_offset = LINE_COUNT * (trips_per_line // 54 * 2 + 1)
        for train in range(trains - next_train_offset):
            end = _format_tiploc(
                train % LINE_COUNT, 0 if train // LINE_COUNT % 2 else POINT_COUNT - 1
            )
            uids = _format_uid(train) + _format_uid(train + next_train_offset)
            association = f"AAN{uids}2701042712101111100NPS{end}  TO"
            stream.write(_encode_records(association.ljust(79) + "P"))
        routes = [
            [_build_route(line, direction) for direction in (0, 1)] for line in range(LINE_COUNT)
        ]
        for train in range(trains):
            trip_index, line = divmod(train, LINE_COUNT)
            start = 5 * 60 + line % 30 + trip_index * 1080 // trips_per_line
            for version in range(versions):
                is_on_date = version == 1 and train % 10 == 0
                days = f"27{4 + version % 9:02}{1 + version // 9 * 7:02}"
                days = "270301270305" if is_on_date else days * 2 if version else "270104271210"
                header = (
                    f"BSN{_format_uid(train)}{days}1111100 POO2A{train % 100:02}    121700001 EMU"
                )
                stream.write(
                    _encode_records(header.ljust(79) + "OP"[not version], "BX         ZZY")
                )
                stream.write(_fill_times(routes[line][trip_index % 2], start + is_on_date))
        stream.write(_encode_records("ZZ"))
    return path


def _format_uid(train: int) -> str:
    return f"{chr(ord('A') + train // 100_000)}{train % 100_000:05}"


def _format_tiploc(line: int, point: int) -> str:
    return f"L{line:03}P{point:02}"


def _encode_records(*lines: str) -> bytes:
    return "".join(line.ljust(80) + "\r\n" for line in lines).encode()


def _build_route(line: int, direction: int) -> np.ndarray:
    """Return a route's location records. Every second point is a pass, with a ½ min allowance."""
    first, *inner, last = [_format_tiploc(line, point) for point in range(POINT_COUNT)][
        :: 1 - 2 * direction
    ]
    stop, passing = f"{'':10}{'':5}000000002{'':8}T", f"{'':15}00000000{'':21} H"
    rows = [f"LI{code} {stop if index % 2 else passing}" for index, code in enumerate(inner)]
    text = _encode_records(f"LO{first} {'':5}00001{'':9}TB", *rows, f"LT{last} {'':5}00001{'':5}TF")
    return np.frombuffer(text, np.uint8).reshape(POINT_COUNT, -1)


_HHMM_BYTES = np.array(
    [list(f"{m // 60 % 24:02}{m % 60:02}".encode()) for m in range(2880)], np.uint8
)


def _fill_times(route: np.ndarray, start: int) -> bytes:
    """Return the records of `route` with times from minute `start` on, one minute per point."""
    cells, times = route.copy(), _HHMM_BYTES[start : start + POINT_COUNT]
    cells[::2, 10:14], cells[2::2, 15:19] = times[::2], times[2::2]
    cells[1:-1:2, 20:24], cells[-1, 10:14] = times[1:-1:2], times[-1]
    return cells.tobytes()
