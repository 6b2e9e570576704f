"""Reading running records.

The files are generated CSV, with 960,000 calls on 100 days. Each reader runs in a new process,
after its imports and with polars limited to one thread. polars alone only loads the file and parses
its times. maxplus also groups the rows into trains, orders them and checks them.
"""

from functools import partial

import polars as pl
import pytest

from benches.generators.records import TIMES, format_times, generate_records
from benches.harness import measure_in_subprocess


def format_timestamp(name):
    offset = pl.duration(seconds=(60 * pl.col(name)).round())
    return (pl.col("date").str.to_datetime() + offset).dt.strftime("%FT%TZ")


def split_into_events(table):
    return pl.concat(
        table.select(
            departureDate="date",
            trainNumber="train",
            stationShortCode="stop",
            type=pl.lit(event.upper()),
            scheduledTime=format_timestamp(f"planned_{event}"),
            actualTime=format_timestamp(f"actual_{event}"),
        ).drop_nulls()
        for event in ("arrival", "departure")
    )


@pytest.mark.parametrize(
    ("layout", "convert", "columns", "parser"),
    [
        ("clock times", partial(format_times, wrap=True), TIMES, "to_time('%T')"),
        (
            "a row per event, in UTC",
            split_into_events,
            ("scheduledTime", "actualTime"),
            "to_datetime('%FT%TZ')",
        ),
    ],
)
def test_read_against_polars(bench, tmp_path, monkeypatch, layout, convert, columns, parser):
    monkeypatch.setenv("POLARS_MAX_THREADS", "1")
    path, seconds = str(tmp_path / "records.csv"), []
    for days in (10, 100):
        convert(generate_records(days, trains=60, stops=20, lines=8, every=18.0)).write_csv(path)
        work = f"assert mp.formats.read_records({path!r}).height == {9600 * days}"
        seconds.append(measure_in_subprocess("import maxplus.formats", work).seconds)
    work = f"pl.read_csv({path!r}).with_columns(pl.col({columns}).str.{parser})"
    peer_seconds = measure_in_subprocess("import polars as pl", work).seconds
    case = f"`read_records`, {layout} ({seconds[1] / seconds[0]:.1f} times as long as a tenth)"
    bench.add_ratio(case, seconds[1], "polars, loading alone", peer_seconds)
