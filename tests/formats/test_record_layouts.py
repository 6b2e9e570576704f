"""The same running records, written as railways publish them, give the same table."""

import datetime
import gzip
import json
import random
import warnings
from contextlib import suppress
from zoneinfo import ZoneInfo

import polars as pl
import pytest

import maxplus as mp
from maxplus.formats import read_records

pytestmark = pytest.mark.filterwarnings("error")

STOPS = ("Arlow", "Brenton", "Corvey", "Dunmere")
TIMES = ("planned_arrival", "planned_departure", "actual_arrival", "actual_departure")
FIRST_DATE = datetime.date(2026, 3, 16)


def generate_calls(starts=(360, 480, 610, 1425), day_count=6):
    """Return rows of date, train, stop and the four times in minutes. One crosses midnight."""
    generator, calls = random.Random(1), []
    for day in range(day_count):
        for number, start in enumerate(starts, 4100):
            delay = generator.randrange(9)
            for index, stop in enumerate(STOPS):
                arrival = start + 12 * index - 1 if index else None
                departure = start + 12 * index if index < 3 else None
                delay += generator.random() < 0.2
                actual = [time and time + delay for time in (arrival, departure)]
                date = FIRST_DATE + datetime.timedelta(day)
                calls.append((date, str(number), stop, arrival, departure, *actual))
    return calls


CALLS = generate_calls()


def to_moment(date, minutes, zone=None):
    midnight = datetime.datetime.combine(date, datetime.time(), zone and ZoneInfo(zone))
    return None if minutes is None else midnight + datetime.timedelta(minutes=minutes)


def format_moment(date, minutes, pattern="%H:%M", zone=None, *, in_utc=False):
    if (moment := to_moment(date, minutes, zone)) is None:
        return None
    return (moment.astimezone(datetime.UTC) if in_utc else moment).strftime(pattern)


def write_csv(path, rows, separator=","):
    pl.DataFrame(rows, infer_schema_length=None).write_csv(path, separator=separator)
    return path


def write_calls(path, format_time, calls=CALLS, date_header="date", **extra):
    """Write `calls` under the plain headers, with `format_time(name, date, minutes)`."""
    rows = [
        {
            **({date_header: str(call[0])} if date_header else {}),
            "train": call[1],
            "stop": call[2],
            **{
                name: None if minutes is None else format_time(name, call[0], minutes)
                for name, minutes in zip(TIMES, call[3:], strict=True)
            },
            **{header: make_cell(call) for header, make_cell in extra.items()},
        }
        for call in calls
    ]
    return write_csv(path, rows)


def format_clock(_name, date, minutes):
    return format_moment(date, minutes)


def assert_calls(table, calls=CALLS):
    rows = table.sort("date", "train", maintain_order=True).select("date", "train", "stop", *TIMES)
    assert rows.rows() == calls


def shuffle(rows):
    return random.Random(2).sample(rows, len(rows))


def test_tides_directory(tmp_path):
    rows = [
        {
            "service_date": date,
            "trip_id_performed": train,
            "trip_stop_sequence": STOPS.index(stop) + 1,
            "stop_id": stop,
            **{
                f"{name.replace('planned', 'schedule')}_time": format_moment(date, time, "%FT%T")
                or "NA"
                for name, time in zip(TIMES, times, strict=True)
            },
            "schedule_relationship": "Skipped" if index == 1 else "Scheduled",
        }
        for index, (date, train, stop, *times) in enumerate(CALLS)
    ]
    write_csv(tmp_path / "stop_visits.csv", shuffle(rows))
    write_csv(tmp_path / "vehicles.csv", [{"vehicle_id": "1", "model_name": "Tram"}])
    with pytest.warns(UserWarning, match="vehicles.csv"):
        assert_calls(read_records(tmp_path), [CALLS[0], (*CALLS[1][:5], None, None), *CALLS[2:]])


@pytest.mark.parametrize("has_real_times", [True, False])
def test_infrabel(tmp_path, has_real_times):
    rows = []
    for date, train, stop, *times in CALLS:
        row = {"DATDEP": f"{date:%d%b%Y}".upper(), "TRAIN_NO": train, "RELATION": "IC 31"}
        row |= {"PTCAR_NO": STOPS.index(stop), "THOP1_COD": "D" if stop == "Corvey" else "="}
        for event, planned, actual in zip(("ARR", "DEP"), times[:2], times[2:], strict=True):
            row[f"PLANNED_DATE_{event}"] = format_moment(date, planned, "%d%b%Y")
            row[f"PLANNED_TIME_{event}"] = format_moment(date, planned, "%-H:%M:%S")
            row[f"DELAY_{event}"] = planned and 60 * (actual - planned)
            if has_real_times:
                row[f"REAL_TIME_{event}"] = format_moment(date, actual, "%-H:%M:%S")
        rows.append(row | {"PTCAR_LG_NM_NL": stop})
    table = read_records(write_csv(tmp_path / "Data_raw_punctuality_202603.csv", shuffle(rows)))
    assert_calls(table)
    assert table.filter("passing")["stop"].unique().to_list() == ["Corvey"]
    assert table["line"].unique().to_list() == ["IC 31"]


def test_deutsche_bahn_separates_rides_of_one_name(tmp_path):
    headers = [f"{e}_{s}_time" for s in ("planned", "change") for e in ("arrival", "departure")]
    rows = [
        {
            "station_name": stop,
            "eva": f"0800{STOPS.index(stop)}",
            "train_name": "RB 23",
            "delay_in_min": 99,
            "is_canceled": False,
            "train_type": "RB",
            "train_line_ride_id": f"-{train}",
            "train_line_station_num": STOPS.index(stop),
            **{key: to_moment(date, time) for key, time in zip(headers, times, strict=True)},
        }
        for date, train, stop, *times in CALLS
    ]
    pl.DataFrame(rows).write_parquet(tmp_path / "data-2026-03.parquet")
    names = {"4100": "RB 23", "4101": "RB 23 (2)", "4102": "RB 23 (3)", "4103": "RB 23 (4)"}
    expected = [(date, names[train], *rest) for date, train, *rest in CALLS]
    assert_calls(read_records(tmp_path / "data-2026-03.parquet"), expected)


def test_rijden_de_treinen_compressed(tmp_path):
    rows = []
    for index, (date, train, stop, *times) in enumerate(CALLS):
        row = {"Service:RDT-ID": index // 4, "Service:Date": date, "Service:Type": "Sprinter"}
        row["Service:Train number"] = f"30{train}" if stop == "Dunmere" else train
        row |= {"Stop:Station code": stop[:3].upper(), "Stop:Station name": stop}
        for event, planned, actual in zip(("Arrival", "Departure"), times, times[2:], strict=False):
            row[f"Stop:{event} time"] = format_moment(date, planned, "%FT%T%:z", "Europe/Amsterdam")
            row[f"Stop:{event} delay"] = planned and actual - planned
            row[f"Stop:{event} cancelled"] = (index, event) == (1, "Departure")
        rows.append(row)
    path = tmp_path / "services-2026-03.csv.gz"
    path.write_bytes(gzip.compress(pl.DataFrame(rows).write_csv().encode()))
    assert_calls(read_records(tmp_path), [CALLS[0], (*CALLS[1][:6], None), *CALLS[2:]])


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_digitraffic(tmp_path, suffix):
    def format_time(date, minutes):
        return format_moment(date, minutes, "%FT%T.000Z", "Europe/Helsinki", in_utc=True)

    trains = {}
    for date, train, stop, *times in CALLS:
        trains.setdefault((str(date), int(train)), []).extend(
            {
                "stationShortCode": stop,
                "type": event,
                "trainStopping": stop != "Corvey",
                "cancelled": False,
                "scheduledTime": format_time(date, planned),
                "actualTime": format_time(date, actual),
                "differenceInMinutes": 0,
            }
            for event, planned, actual in zip(
                ("ARRIVAL", "DEPARTURE"), times, times[2:], strict=False
            )
            if planned
        )
    path = tmp_path / f"trains.{suffix}"
    keys = {key: {"departureDate": key[0], "trainNumber": key[1]} for key in trains}
    if suffix == "csv":
        write_csv(path, shuffle([keys[key] | row for key in trains for row in trains[key]]))
    else:
        nested = [keys[key] | {"cancelled": False, "timeTableRows": trains[key]} for key in trains]
        path.write_text(json.dumps(nested))
    table = read_records(path)
    assert_calls(table)
    assert table.filter("passing")["stop"].unique().to_list() == ["Corvey"]


@pytest.mark.parametrize("seed", range(5))
def test_shuffled_events_of_loop_with_equal_times(tmp_path, seed):
    events = "A dep 7:00, B arr 7:00, B dep 7:00, C arr 7:04, C dep 7:05, B pass 7:09, A arr 7:09"
    rows = [
        dict(zip(("stop", "event", "planned time"), event.split(), strict=True))
        | {"train": 1, "delay (min)": 2}
        for event in events.split(", ")
    ]
    random.Random(seed).shuffle(rows)
    table = read_records(write_csv(tmp_path / "events.csv", rows))
    assert table.select("stop", "actual_arrival", "actual_departure").rows() == [
        ("A", None, 422),
        ("B", 422, 422),
        ("C", 426, 427),
        ("B", 431, 431),
        ("A", 431, None),
    ]


@pytest.mark.parametrize(
    "format_time",
    [
        lambda name, date, minutes: 60 * minutes,
        lambda name, date, minutes: 60.0 * minutes + 0.2 * name.startswith("actual"),
        lambda name, date, minutes: (
            60 * minutes if "actual" in name else format_moment(date, minutes)
        ),
        lambda name, date, minutes: minutes,
        lambda name, date, minutes: float(minutes),
        lambda name, date, minutes: minutes / 1440,
        lambda name, date, minutes: (date - datetime.date(1899, 12, 30)).days + minutes / 1440,
        lambda name, date, minutes: format_moment(date, minutes, "%H%M%S"),
        lambda name, date, minutes: int(format_moment(date, minutes, "%H%M%S")),
        lambda name, date, minutes: float(format_moment(date, minutes, "%H%M")),
        lambda name, date, minutes: format_moment(date, minutes, "%d%b%Y:%T"),
        lambda name, date, minutes: format_moment(date, minutes, "%-m/%-d/%y %-I:%M %p"),
        lambda name, date, minutes: format_moment(date, minutes, "%F %T").replace(" 00:00:00", ""),
    ],
)
def test_unit_and_format_of_times_are_inferred(tmp_path, format_time):
    assert_calls(read_records(write_calls(tmp_path / "a.csv", format_time)))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["32400", "32700"], '"32400" could be the digits'),
        ([*map(str, range(701, 720)), "775"], '"775" is not a time'),
        (["7.05", "7.15"], '"7.05" is not a time'),
    ],
)
def test_ambiguous_or_mistyped_number_is_rejected(tmp_path, times, message):
    rows = [
        {"train": 1, "stop": time, "planned_arrival": time, "actual_arrival": None}
        for time in times
    ]
    with pytest.raises(mp.InputError, match=message):
        read_records(write_csv(tmp_path / "a.csv", rows))


@pytest.mark.parametrize("zone", ["Europe/Zurich", "America/Los_Angeles", "Asia/Kolkata"])
@pytest.mark.parametrize("utc_prefix", ["planned", "actual", "actual_arrival"])
def test_utc_offsets_are_applied(tmp_path, zone, utc_prefix):
    def format_time(name, date, minutes):
        return format_moment(date, minutes, "%F %T%:z", zone, in_utc=name.startswith(utc_prefix))

    assert_calls(read_records(write_calls(tmp_path / "a.csv", format_time)))


def test_unix_times_are_local_with_timezone(tmp_path):
    def format_time(_name, date, minutes):
        return int(to_moment(date, minutes, "Pacific/Auckland").timestamp())

    path = write_calls(tmp_path / "a.csv", format_time, date_header=None)
    assert_calls(read_records(path, timezone="Pacific/Auckland"))
    with pytest.warns(UserWarning, match="in UTC"):
        read_records(path)
    with pytest.raises(mp.InputError, match="IANA"):
        read_records(path, timezone="Auckland")


def test_run_across_change_of_offset_keeps_its_duration():
    times = ["2026-03-29T01:50+01:00", "2026-03-29T03:10+02:00"]
    actual = ["2026-03-29T03:01+02:00", "2026-03-29T01:22Z"]
    columns = {"train": "1", "stop": ["A", "B"], "planned_arrival": times, "actual_arrival": actual}
    table = read_records(pl.DataFrame(columns))
    assert table["planned_arrival", "actual_arrival"].rows() == [(110, 121), (130, 142)]


@pytest.mark.parametrize(
    ("format_actual", "cause"),
    [
        (lambda date, time: format_moment(date, time - 60), "5. min early.*different time zones"),
        (lambda date, time: format_moment(date, time + 60), "late.*different time zones"),
        (lambda date, time: format_moment(date, time + 195), "late.*other times"),
        (lambda date, time: format_moment(date, time + 720), "AM and PM"),
        (lambda date, time: format_moment(date, time - 120, "%FT%TZ"), "--timezone"),
    ],
)
def test_impossible_delays_are_rejected_with_cause(tmp_path, format_actual, cause):
    def format_time(name, date, minutes):
        return format_actual(date, minutes) if "actual" in name else format_moment(date, minutes)

    path = write_calls(tmp_path / "a.csv", format_time)
    with pytest.raises(mp.InputError, match=cause):
        mp.network.calibrate(path)
    assert mp.read_timetable(path).trips.height == 4


def test_day_on_another_clock_is_omitted(tmp_path):
    def format_time(name, date, minutes):
        return format_moment(date, minutes - 60 * ("actual" in name and date == FIRST_DATE))

    calls = generate_calls(starts=range(360, 660, 60))
    with pytest.warns(UserWarning, match="of 2026-03-16, which"):
        table = read_records(write_calls(tmp_path / "a.csv", format_time, calls))
    assert_calls(table, [(*c[:5], None, None) if c[0] == FIRST_DATE else c for c in calls])


@pytest.mark.parametrize("pattern", ["%F %H:%M", "%H:%M"])
@pytest.mark.parametrize("is_cut_at_midnight", [False, True])
def test_calendar_dates_are_converted_to_service_days(tmp_path, pattern, is_cut_at_midnight):
    def get_calendar_date(call):
        return to_moment(call[0], call[3] or call[4]).date()

    def format_time(_name, date, minutes):
        return format_moment(date, minutes, pattern)

    calls = generate_calls(day_count=12)
    if is_cut_at_midnight:
        calls = [c for c in calls if FIRST_DATE < get_calendar_date(c) <= calls[-1][0]]
    path = write_calls(tmp_path / "a.csv", format_time, shuffle(calls), date=get_calendar_date)
    assert_calls(read_records(path), calls)


def test_service_days_with_clock_times_are_retained(tmp_path):
    calls = generate_calls(day_count=40)
    assert_calls(read_records(write_calls(tmp_path / "a.csv", format_clock, shuffle(calls))), calls)


def test_days_are_never_merged(tmp_path):
    path = write_calls(tmp_path / "a.csv", format_clock, date_header="JOUR")
    with pytest.warns(UserWarning, match='"JOUR" is read as the date'):
        assert_calls(read_records(path))
    write_calls(path, format_clock, date_header="JOUR", EXPORT=lambda call: "2026-04-01")
    with pytest.raises(mp.InputError, match=r'several days.*"JOUR".*--columns date='):
        read_records(path)
    assert_calls(read_records(path, columns={"date": "jour"}))
    path.unlink()
    for date in {call[0] for call in CALLS}:
        calls = [call for call in CALLS if call[0] == date]
        write_calls(tmp_path / f"trains_{date:%Y%m%d}.csv", format_clock, calls, date_header=None)
    assert_calls(read_records(tmp_path))


@pytest.mark.parametrize(
    ("suffix", "format_delay", "warning"),
    [
        (" (min)", lambda minutes: f"+{minutes}", None),
        (" [s]", lambda minutes: 60 * minutes, None),
        ("", lambda minutes: f"0:{minutes:02}:00", None),
        ("", lambda minutes: minutes, "as minutes"),
        ("", lambda minutes: 60 * minutes, "as seconds"),
    ],
)
def test_delays_replace_actual_times(tmp_path, recwarn, suffix, format_delay, warning):
    delays = {
        f"{event} delay{suffix}": lambda call, i=i: call[i] and format_delay(call[i + 2] - call[i])
        for i, event in ((3, "Arrival"), (4, "Departure"))
    }
    path = write_calls(tmp_path / "a.csv", format_clock, **delays)
    pl.read_csv(path, infer_schema=False).drop(TIMES[2:]).write_csv(path)
    assert_calls(read_records(path))
    assert [warning in str(item.message) for item in recwarn] == [True] * bool(warning)


def test_one_planned_time_applies_to_whole_call():
    columns = {"train": "1", "type": "IC", "stop": ["A", "B"], "scheduled": ["7:00", "7:10"]}
    actual = {"actual_arrival": [None, "7:11"], "departure_delay_seconds": [30, 120]}
    table = read_records(pl.DataFrame(columns | actual))
    assert table.select(TIMES).rows() == [(420, 420, None, 420.5), (430, 430, 431, 432)]


def test_snapshot_in_utc_is_converted_to_zone_of_feed(tmp_path):
    calls = {"trip": "L", "stop": ["A", "B"], "arrival": [420, 430], "departure": [420, 430]}
    dates = {"start": "2026-03-16", "end": "2026-03-16", "timezone": "Europe/Zurich"}
    mp.formats.write_gtfs(mp.Timetable.from_calls(calls), tmp_path / "feed.zip", **dates)
    net = mp.read(tmp_path / "feed.zip", period=None)
    row = {"train": net.events["trip"][0], "stop": "A", "Ist": "2026-03-16T06:02:00Z"}
    path = write_csv(tmp_path / "a.csv", [row])
    assert mp.formats.read_snapshot(path, net, columns={"actual_departure": "Ist"}).now == 422


def test_stations_of_one_name_are_separated_by_id(tmp_path):
    calls = [
        (*call[:2], f"{call[2]} Nord", *call[3:])
        if call[1] == "4100" and call[2] != "Arlow"
        else call
        for call in CALLS
    ]

    def get_id(call):
        return 8500000 + 10 * (call[1] == "4100") + STOPS.index(call[2].split()[0])

    path = write_calls(tmp_path / "a.csv", format_clock, calls, BPUIC=get_id)
    with pytest.warns(UserWarning, match='share a name.*"Arlow"'):
        stops = read_records(path)["stop"].unique().sort()
    assert len(stops) == 8 and stops[:2].to_list() == ["Arlow (8500000)", "Arlow (8500010)"]
    write_calls(path, format_clock, calls, stop_id=get_id)
    with pytest.warns(UserWarning, match='unrelated routes.*"Arlow"'):
        assert read_records(path)["stop"].n_unique() == 7
    assert_calls(read_records(write_calls(path, format_clock, stop_id=get_id)))


def test_spellings_of_one_stop_are_merged_but_similar_codes_are_not(tmp_path):
    def respell(call):
        return "CÖRVEY." if call[2] == "Corvey" and call[0] == FIRST_DATE else call[2]

    with pytest.warns(UserWarning, match='"CÖRVEY." as "Corvey"'):
        assert_calls(read_records(write_calls(tmp_path / "a.csv", format_clock, stop=respell)))
    calls = [(*call[:2], "ARLOW", *call[3:]) if call[2] == "Corvey" else call for call in CALLS]
    assert_calls(read_records(write_calls(tmp_path / "a.csv", format_clock, calls)), calls)


def test_unknown_headers_are_listed_and_mapped(tmp_path, cli):
    path = write_calls(tmp_path / "a.csv", format_clock)
    headers = {"stop": "Ort, kurz", "actual_arrival": "Ist an", "actual_departure": "Ist ab"}
    pl.read_csv(path, infer_schema=False).rename(headers).write_csv(path)
    with pytest.raises(mp.InputError) as raised:
        read_records(path)
    assert 'no column "stop", "actual_arrival" or "actual_departure"' in str(raised.value)
    assert (
        'Found: train, date, planned_arrival and planned_departure. Not read: "Ort, kurz"'
        in str(raised.value)
    )
    assert_calls(read_records(path, columns=headers))
    with pytest.warns(UserWarning, match='no actual_departure.*"Ist ab"'):
        read_records(path, columns={"stop": "Ort, kurz", "actual_arrival": "Ist an"})
    for columns, message in [({"Ort": "stop"}, "name comes first"), ({"line": "X"}, 'column "X"')]:
        with pytest.raises(mp.InputError, match=message):
            read_records(path, columns=headers | columns)
    mapping = ",".join(f"{name}={header}" for name, header in headers.items())
    assert json.loads(cli("calibrate", path, "--columns", mapping, "--json").stdout)["trains"] == 24


def test_records_beyond_row_limit_or_memory_are_refused_unread(tmp_path, monkeypatch):
    path = tmp_path / "a.parquet"
    pl.read_csv(write_calls(path, format_clock)).write_parquet(path)
    monkeypatch.setattr("maxplus.timetable.records.files.BlockParser", None)
    monkeypatch.setattr("maxplus.timetable.records.files._BYTES_PER_ROW", 2**50)
    with pytest.raises(mp.OutOfMemoryError, match="96 rows"):
        read_records(path)
    monkeypatch.setattr("maxplus.timetable.records.files.MAX_RECORD_ROWS", 95)
    with pytest.raises(mp.LimitError, match="96 rows"):
        read_records(path)


def test_damaged_parquet_gives_one_error_and_no_output(tmp_path, capfd):
    warnings.simplefilter("ignore", UserWarning)
    path, generator = tmp_path / "a.parquet", random.Random(1)
    pl.read_csv(write_calls(path, format_clock)).write_parquet(path)
    content, errors = path.read_bytes(), []
    for _ in range(60):
        damaged = bytearray(content)
        damaged[-generator.randrange(8, 1500)] = generator.randrange(256)
        path.write_bytes(damaged)
        try:
            read_records(path)
        except mp.MaxPlusError as error:
            errors.append(str(error))
    assert errors and "panic" not in "".join(errors) and capfd.readouterr().err == ""


@pytest.mark.parametrize("seed", range(4))
def test_damaged_cells_give_records_or_input_error(tmp_path, seed):
    warnings.simplefilter("ignore", UserWarning)
    generator = random.Random(seed)
    layouts = [
        "date,train,stop,stop_id,planned_arrival,planned_departure,actual_arrival,actual_departure",
        "DATDEP,TRAIN_NO,PTCAR_LG_NM_NL,PTCAR_NO,PLANNED_TIME_ARR,PLANNED_TIME_DEP,DELAY_ARR,x",
        "departureDate,trainNumber,stationShortCode,type,x,scheduledTime,actualTime,trainStopping",
        "x,train_line_ride_id,station,train_line_station_num,arrival,departure,arrival_change_time,y",
    ]
    replacements = ["", "0", "-5", "1e308", "inf", "nan", "32400", "1.7e9", "25:61", "é", "99:00"]
    replacements += ["2026-03-16T23:59+14:00", "9999-12-31", "1970-01-01 0:00Z", "7:00-03", "0.5"]
    outcomes = []
    for index in range(24):
        pattern = generator.choice(["%H:%M", "%FT%TZ", "%F %T+01:00", "%H%M"])
        rows = [
            [str(date), train, stop, "DEP" if index % 4 == 2 else stop[0]]
            + [format_moment(date, time, pattern) or "" for time in times]
            for date, train, stop, *times in CALLS[: generator.choice([1, 4, 40])]
        ]
        for row in rows if index % 4 in (1, 2) else ():
            row[6 if index % 4 == 1 else 7] = "1"
        for _ in range(generator.randrange(4)):
            column, text = generator.randrange(8), generator.choice(replacements)
            for row in generator.choice([rows, [generator.choice(rows)]]):
                row[column] = text
        (tmp_path / "a.csv").write_text("\n".join([layouts[index % 4], *map(",".join, rows)]))
        with suppress(mp.InputError):
            table = read_records(tmp_path / "a.csv")
            assert table.select(pl.col(TIMES).is_finite().all()).row(0) == (True,) * 4
            outcomes.append(table.height)
    assert outcomes


@pytest.mark.parametrize("pattern", ["%H:%M", "%F %H:%M"])
@pytest.mark.parametrize("date_header", ["date", None])
def test_night_train_with_long_gap_stays_whole(tmp_path, pattern, date_header):
    calls = [
        (FIRST_DATE + datetime.timedelta(day), "1", *call)
        for day in range(3 if date_header or "%F" in pattern else 1)
        for call in [("Arlow", None, 1140, None, 1142), ("Corvey", 1919, None, 1920, None)]
    ]

    def format_time(_name, date, minutes):
        return format_moment(date, minutes, pattern)

    path = write_calls(tmp_path / f"{FIRST_DATE}.csv", format_time, calls, date_header)
    assert_calls(read_records(path), calls)


def test_service_date_with_wrapped_clock_is_not_a_calendar_date(tmp_path):
    def format_time(_name, date, minutes):
        return f"{date} {format_moment(date, minutes)}"

    assert_calls(read_records(write_calls(tmp_path / "a.csv", format_time)))


def test_later_file_shows_that_month_comes_first(tmp_path):
    def format_time(_name, date, minutes):
        return format_moment(date, minutes, "%m/%d/%Y %T")

    early = [(call[0] - datetime.timedelta(14), *call[1:]) for call in CALLS]
    write_calls(tmp_path / "a.csv", format_time, early, date_header=None)
    write_calls(tmp_path / "b.csv", format_time, date_header=None)
    assert_calls(read_records(tmp_path), early + CALLS)


def test_export_date_does_not_merge_days(tmp_path):
    path = write_calls(tmp_path / "export_2026-04-01.csv", format_clock, date_header=None)
    with pytest.raises(mp.InputError, match="several days"):
        read_records(path)


def test_zero_at_ends_of_trip_is_no_time(tmp_path):
    calls = generate_calls(starts=(360, 480, 610))
    path = write_calls(tmp_path / "a.csv", format_clock, calls)
    pl.read_csv(path, infer_schema=False).fill_null("00:00:00").write_csv(path)
    assert_calls(read_records(path), calls)


def test_sequence_against_running_order_is_ignored(tmp_path):
    path = write_calls(tmp_path / "a.csv", format_clock, sequence=lambda c: 9 - STOPS.index(c[2]))
    assert_calls(read_records(path))


def test_run_id_separates_trains_of_one_name(tmp_path):
    columns = {"train": lambda call: "S1", "run_id": lambda call: call[1]}
    table = read_records(write_calls(tmp_path / "a.csv", format_clock, **columns))
    assert table.group_by("date", "train").len()["len"].to_list() == [4] * 24


@pytest.mark.parametrize("offset", [-41, 30, 95])
def test_poor_punctuality_is_not_refused(tmp_path, offset):
    calls = [(*call[:5], *(time and time + offset for time in call[5:])) for call in CALLS]
    assert_calls(read_records(write_calls(tmp_path / "a.csv", format_clock, calls)), calls)


def test_snapshot_is_checked_and_matched_like_records(tmp_path):
    calls = CALLS[:12]
    net = mp.read(write_calls(tmp_path / "plan.csv", format_clock, calls), period=None)
    columns = {
        "stop": lambda call: call[2].upper(),
        "departure_cancelled": lambda call: call[1:3] == ("4100", "Corvey"),
    }
    path = write_calls(tmp_path / "a.csv", format_clock, calls, **columns)
    snapshot = mp.formats.read_snapshot(path, net)
    assert net.events["name"].gather(snapshot.cancelled).to_list() == ["4100 Corvey dep"]
    assert len(snapshot.actual) == net.events.height - 1
    exported = write_calls(tmp_path / "2026-04-01.csv", format_clock, calls, date_header=None)
    assert len(mp.formats.read_snapshot(exported, net).actual) == net.events.height
    write_calls(path, lambda _, date, minutes: format_moment(date, minutes - 60), calls)
    with pytest.raises(mp.InputError, match="time zone"):
        mp.formats.read_snapshot(path, net)
    with pytest.raises(mp.InputError, match="several days"):
        mp.formats.read_snapshot(write_calls(path, format_clock, date_header=None), net)
