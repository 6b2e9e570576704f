"""Reading CIF.

The generated files have 400,000 schedules of 20 timing points each, in 720 MB. In the first, each
train has 16 schedules, so that 25,000 trains run on the day, about as many as in Great Britain. In
the second, every schedule runs on the day. Each file is read once, in a new process on one thread,
and the reader chooses the day. Memory is the process's peak.
"""

import pytest

from benches.generators.cif import POINT_COUNT, write_cif
from benches.harness import format_bytes, format_seconds, measure_in_subprocess

SCHEDULE_COUNT = 400_000


@pytest.mark.parametrize("versions", [16, 1])
def test_read_national_file(bench, tmp_path, monkeypatch, versions):
    monkeypatch.setenv("POLARS_MAX_THREADS", "1")
    path, trains = (
        write_cif(tmp_path / "full.cif", SCHEDULE_COUNT, versions),
        SCHEDULE_COUNT // versions,
    )
    work = f"""
        table = mp.read_timetable({str(path)!r})
        assert repr(table).endswith("{trains:,} trips, {trains * POINT_COUNT:,} calls>")
    """
    try:
        run = measure_in_subprocess("import maxplus.formats", work)
    finally:
        path.unlink()
    case = f"400,000 schedules, a day of {trains:,} trains"
    bench.add_row(case, f"{format_seconds(run.seconds)}, {format_bytes(run.peak_bytes)}")
