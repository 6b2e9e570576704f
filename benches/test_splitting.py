"""Splitting CSV.

The core has its own CSV splitter because it reports the line number of each invalid row, which
polars does not. The text is `stop_times.txt` of the New York subway, and of a generated feed of a
million rows. Both sides return five columns as codes and their unique values, which is the form
that the readers use. polars runs on one thread, and either reads categoricals or casts strings,
whichever is faster.
"""

import pytest

from benches.generators.feed import write_feed
from benches.harness import measure_in_subprocess

SETUP = """
import zipfile
import polars as pl
from maxplus._core import table

text = zipfile.ZipFile({path!r}).read("stop_times.txt")
head, _, body = text.partition(b"\\n")
names = ["trip_id", "arrival_time", "departure_time", "stop_id", "stop_sequence"]
column_indices = list(map(head.decode().strip().split(",").index, names))
"""
SPLIT = """
parser = table.CsvParser(ord(","), False, column_indices, 2)
parser.parse_chunk(body, True)
parser.take_columns()
"""
POLARS = [
    "pl.read_csv(text, columns=names, schema_overrides=dict.fromkeys(names, pl.Categorical))",
    "pl.read_csv(text, columns=names, infer_schema=False).cast(pl.Categorical)",
]


@pytest.mark.parametrize("feed", ["New York", "generated"])
def test_split_stop_times(bench, feed, request, tmp_path, monkeypatch):
    monkeypatch.setenv("POLARS_MAX_THREADS", "1")
    if feed == "generated":
        path = write_feed(tmp_path / "feed.zip", 10**6)
    else:
        path = request.getfixturevalue("shared") / "data" / "gtfs" / "nyc-subway.zip"

    def measure_work(work):
        return measure_in_subprocess(SETUP.format(path=str(path)), work, rounds=4).seconds

    bench.add_ratio(
        f"Splitting, {feed}", measure_work(SPLIT), "polars", min(map(measure_work, POLARS))
    )
