import json
import random

import pytest
from google.transit.gtfs_realtime_pb2 import FeedMessage, TripDescriptor, TripUpdate

import maxplus as mp
from maxplus.formats import read_records, read_snapshot, write_realtime
from maxplus.formats.realtime.reader import detect_service_day
from tests.formats import feeds
from tests.formats.snapshots import (
    DATE,
    MIDNIGHT,
    make_delay,
    make_feed_tables,
    make_time,
    make_trip_update,
    write_snapshot,
)
from tests.formats.test_damaged import ROUNDS, damage_bytes

StopUpdate = TripUpdate.StopTimeUpdate
SKIPPED, NO_DATA = {"schedule_relationship": "SKIPPED"}, {"schedule_relationship": "NO_DATA"}
CANCELED = {"schedule_relationship": "CANCELED"}


@pytest.fixture(scope="module")
def feed_path(tmp_path_factory):
    return feeds.write_feed(tmp_path_factory.mktemp("feed") / "feed.zip", make_feed_tables())


@pytest.fixture(scope="module")
def net(feed_path):
    return mp.read(feed_path, date=DATE, period=None)


@pytest.fixture
def read_updates(net, tmp_path):
    """Return a function that gives the `Snapshot` of trip updates at a time."""
    return lambda now, *updates, **header: read_snapshot(
        write_snapshot(tmp_path / "in.pb", now, *updates, **header), net
    )


@pytest.fixture
def publish(net, tmp_path):
    """Return a function that gives the forecast of a snapshot, and the updates written for it."""

    def publish_forecast(snapshot, **options):
        result = mp.network.forecast(net, snapshot, runs=64, **options)
        write_realtime(result, tmp_path / "out.pb")
        message = FeedMessage.FromString((tmp_path / "out.pb").read_bytes())
        return result, [entity.trip_update for entity in message.entity]

    return publish_forecast


@pytest.fixture
def read_series(feed_path, tmp_path):
    """Return a function that gives the records of snapshots, each a time and its trip updates."""

    def read_series_records(*snapshots):
        files = [write_snapshot(tmp_path / f"{item[0]}.pb", *item) for item in snapshots]
        return read_records(files, feed_path)

    return read_series_records


def make_stop(stop, time=None, delay=None, **fields):
    """Return a stop update for a stop_id or a stop_sequence, with a departure in minutes."""
    departure = make_delay(delay) if delay is not None else time and make_time(time)
    key = "stop_id" if isinstance(stop, str) else "stop_sequence"
    return {key: stop, "departure": departure} | fields


def key_by_event_name(net, times):
    return {net.events["name"][event]: time for event, time in times.items()}


def list_delays(net, times):
    """Return the scheduled time and the delay of each event of `times`."""
    scheduled = net.events["time"]
    return sorted((scheduled[event], time - scheduled[event]) for event, time in times.items())


def get_skip_counts(snapshot):
    return {item.values["reason"]: item.values["count"] for item in snapshot.diagnostics}


def to_minutes(report):
    return (report.time - MIDNIGHT) / 60 if report.time else None


def list_times(update):
    return [
        (stop.stop_id, to_minutes(stop.arrival), to_minutes(stop.departure))
        for stop in update.stop_time_update
    ]


def test_read_snapshot_uses_only_past_times(net, tmp_path):
    snapshot = read_snapshot(
        write_snapshot(
            tmp_path / "a.pb",
            462,
            make_trip_update(
                "o7",
                {"stop_sequence": 0, "departure": {"delay": 120}},
                {"stop_id": "C", "arrival": make_time(470) | {"delay": 1}},
            ),
            make_trip_update(
                "b7",
                {"stop_id": "A", "stop_sequence": 0, "arrival": make_time(476)},
                {"stop_id": "D"},
            ),
            make_trip_update("o8", schedule_relationship="CANCELED"),
            make_trip_update("o9", start_date="20240109"),
            make_trip_update("extra"),
        ),
        net,
    )
    assert snapshot.now == 462 and key_by_event_name(net, snapshot.actual) == {
        "R1 07:00 Aby dep": 422
    }
    assert key_by_event_name(net, snapshot.implied) == {
        "R1 07:00 Brücke arr": 432,
        "R1 07:00 Brücke dep": 434,
        "R1 07:30 Cove dep": 454,
    }
    assert (
        set(net.events["trip"][snapshot.cancelled]) == {"R1 08:00"} and len(snapshot.warnings) == 3
    )


def test_forecast_command_writes_trip_updates(cli, feed_path, tmp_path):
    delayed = make_trip_update("o7", {"stop_id": "A", "departure": make_time(428)})
    file = write_snapshot(
        tmp_path / "a.pb", 429, delayed, make_trip_update("o8", schedule_relationship="CANCELED")
    )
    result = json.loads(
        cli("forecast", feed_path, "--realtime", file, "--out", tmp_path / "b.pb", "--json").stdout
    )
    message = FeedMessage.FromString((tmp_path / "b.pb").read_bytes())
    updates = {entity.trip_update.trip.trip_id: entity.trip_update for entity in message.entity}
    assert (
        message.header.timestamp == make_time(429)["time"]
        and updates["o8"].trip.schedule_relationship == 3
    )
    assert [stop.stop_id for stop in updates["o7"].stop_time_update] == ["B", "C"]
    last, (train,) = updates["o7"].stop_time_update[-1].arrival, result["trains"]
    assert last.delay == round(60 * train["q50"]) == last.time - make_time(442)["time"]
    assert train["q10"] < 8 < train["q90"]


def test_read_records_merges_snapshots(feed_path, tmp_path):
    def make_timed_update(*times):
        stops = (
            {"stop_id": s, "arrival": make_time(t), "departure": make_time(t + 1)} for s, t in times
        )
        return make_trip_update("o7", *stops)

    write_snapshot(tmp_path / "3.pb", 420, make_timed_update(("A", 420), ("B", 430), ("C", 442)))
    write_snapshot(tmp_path / "2.pb", 433, make_timed_update(("B", 432), ("C", 444)))
    write_snapshot(tmp_path / "1.pb", 438, make_timed_update(("C", 446)))
    (tmp_path / "0.pb").write_bytes(b"<html>")
    with pytest.warns(UserWarning, match="cannot be read"):
        table = read_records(tmp_path, feed_path)
    assert table.select("stop", "planned_arrival", "actual_arrival", "actual_departure").rows() == [
        ("Aby", None, None, 421),
        ("Brücke", 430, 432, 433),
    ]


def test_mismatched_or_invalid_snapshot_is_rejected(cli, feed_path, net, tmp_path):
    with pytest.raises(mp.InputError, match="It is from 2024-01-12"):
        read_snapshot(write_snapshot(tmp_path / "a.pb", 3300, make_trip_update("o7")), net)
    with pytest.raises(mp.InputError, match="period=None"):
        read_snapshot(tmp_path / "a.pb", mp.read(feed_path))
    assert "--feed" in cli("calibrate", tmp_path, code=2).stderr
    (tmp_path / "a.pb").write_bytes(b"trip_id,delay\n")
    assert (
        "not a GTFS-Realtime"
        in cli("forecast", feed_path, "--realtime", tmp_path / "a.pb", code=2).stderr
    )


def test_real_snapshot_reports_skipped_trips(shared):
    directory = shared / "data" / "realtime"
    net = mp.read(directory / "bart-2019-08-07.zip", date="2019-08-07", period=None)
    snapshot = read_snapshot(directory / "bart-2019-08-07.pb", net)
    assert int(snapshot.now) == 10 * 60 + 45
    counts = get_skip_counts(snapshot)
    assert (counts["added_trip"], counts["unknown_trip"]) == (8, 18)


@pytest.mark.parametrize("end_of_data", [NO_DATA, {}])
def test_train_without_data_is_not_overdue(net, read_updates, publish, end_of_data):
    update = make_trip_update("long", make_stop(0, delay=0), make_stop(10, **end_of_data))
    snapshot = read_updates(805, update)
    assert list_delays(net, snapshot.actual) == [(780, 0)] and not snapshot.implied
    _, (written,) = publish(snapshot)
    assert list_times(written) == [("D", 809, None)]


def test_delay_propagates_over_skipped_stop_and_resumes_after_no_data(net, read_updates):
    stops = make_stop(0, delay=5), make_stop(10, **SKIPPED), make_stop(30, **NO_DATA)
    snapshot = read_updates(900, make_trip_update("loop", *stops, make_stop(40, delay=1)))
    assert list_delays(net, snapshot.implied)[2:] == [(859, 5), (860, 5), (879, 1)]
    assert net.events["time"][snapshot.cancelled].to_list() == [849, 850]
    assert net.events["time"][snapshot.unmonitored].to_list() == [869, 870]


@pytest.mark.parametrize(
    ("stops", "expected"),
    [
        ([make_stop("B", 865, stop_sequence=10)], [(850, 15)]),
        ([make_stop("B", delay=5, stop_sequence=30)], [(870, 5)]),
        ([make_stop(30, 855)], [(870, -15)]),
        # Without a stop_sequence that fits, the order decides, and then the time.
        ([make_stop("B", 865), make_stop("C", 875)], [(850, 15), (860, 15)]),
        ([make_stop("C", 858), make_stop("B", 859)], [(860, -2), (870, -11)]),
        ([make_stop("B", 872, stop_sequence=20)], [(870, 2)]),
        ([make_stop("B", delay=5)], [(870, 5)]),
        ([make_stop("B", departure=make_time(865) | make_delay(15))], [(850, 15)]),
    ],
)
def test_call_on_loop_is_identified(net, read_updates, stops, expected):
    assert list_delays(net, read_updates(876, make_trip_update("loop", *stops)).actual) == expected


def test_skipped_call_on_loop_is_written_with_its_stop_sequence(read_updates, publish):
    update = make_trip_update("loop", make_stop("B", stop_sequence=30, **SKIPPED))
    _, (written,) = publish(read_updates(842, update))
    assert [(s.stop_sequence, s.schedule_relationship) for s in written.stop_time_update] == [
        (number, StopUpdate.SKIPPED if number == 30 else StopUpdate.SCHEDULED)
        for number in (10, 20, 30, 40)
    ]


def test_stop_sequence_identifies_reassigned_stop(net, read_updates):
    stop = make_stop("D", 433, stop_sequence=10, stop_time_properties={"assigned_stop_id": "D"})
    assert list_delays(net, read_updates(435, make_trip_update("o7", stop)).actual) == [(432, 1)]


@pytest.mark.parametrize("now", [770, 785])
@pytest.mark.parametrize(
    "fields",
    [
        {"stop_time_update": [make_stop(0, delay=20)]},
        {"stop_time_update": [make_stop("A", arrival=make_time(800))]},
        {"delay": 1200},
        {"delay": 1200, "stop_time_update": [make_stop("A")]},
    ],
)
def test_announced_delay_at_origin_is_forecast(read_updates, publish, now, fields):
    result, (written,) = publish(read_updates(now, make_trip_update("long") | fields))
    assert result.trains.select("delay", "next_stop", "q50").rows() == [(20, "Aby", 20)]
    assert list_times(written) == [
        ("A", None, 800),
        ("B", 809, 810),
        ("C", 819, 820),
        ("D", 829, None),
    ]


def test_train_announced_hours_late_has_not_passed(read_updates, publish):
    result, _ = publish(read_updates(930, make_trip_update("long", make_stop(0, delay=180))))
    assert result.trains.select("delay", "next_stop", "q50").rows() == [(180, "Aby", 180)]


def test_first_estimate_does_not_delay_earlier_calls_of_future_trip(read_updates, publish):
    _, (written,) = publish(read_updates(770, make_trip_update("long", make_stop("C", delay=5))))
    assert list_times(written) == [
        ("A", None, 780),
        ("B", 789, 790),
        ("C", 804, 805),
        ("D", 814, None),
    ]


@pytest.mark.parametrize("last_stop", [{"arrival": make_delay(0)}, NO_DATA])
def test_trip_delay_applies_up_to_first_stop_update(net, read_updates, publish, last_stop):
    snapshot = read_updates(
        802, make_trip_update("long", make_stop(30, **last_stop)) | make_delay(10)
    )
    assert list_delays(net, snapshot.implied) == [(780, 10), (789, 10), (790, 10)]
    assert publish(snapshot)[0].trains["delay"].to_list() == [10]


def test_trip_delay_in_records_does_not_overwrite_earlier_times(read_series):
    snapshots = (
        (now, make_trip_update("long") | make_delay(delay))
        for now, delay in ((783, 2), (795, 4), (830, 7))
    )
    assert read_series(*snapshots).select("actual_arrival", "actual_departure").rows() == [
        (None, 782),
        (793, 794),
        (806, 807),
        (816, None),
    ]


def test_propagated_time_is_not_after_next_listed_time(read_series):
    stops = (
        make_stop("A", delay=12),
        make_stop("C", delay=3),
        make_stop("D", arrival=make_time(811)),
    )
    records = read_series((830, make_trip_update("long", *stops)))
    assert records["actual_arrival"].to_list() == [None, 801, None, 811]


@pytest.mark.parametrize(
    ("now", "update", "scheduled"),
    [
        (76, make_trip_update("early", make_stop(10, 75)), 70),
        (76, make_trip_update("early", make_stop(10, delay=5)), 70),
        (1636, make_trip_update("night", make_stop(10, 1635)), 1630),
        (1636, make_trip_update("night", make_stop(10, delay=5)), 1630),
        # The calendar date of a start after 24:00.
        (1636, make_trip_update("night", make_stop(10, 1635), start_date="20240111"), 1630),
        (
            1636,
            make_trip_update("", make_stop("B", 1635), route_id="r", start_time="27:00:00"),
            1630,
        ),
        (796, make_trip_update("long", make_stop(10, 795), start_date="2024-01-10"), 790),
        (796, make_trip_update("long", make_stop(10, 795), start_date="today"), 790),
    ],
)
def test_service_day_is_that_of_running_instance(net, feed_path, tmp_path, now, update, scheduled):
    file = write_snapshot(tmp_path / "a.pb", now, update)
    assert str(detect_service_day(file, feed_path)) == DATE
    assert list_delays(net, read_snapshot(file, net).actual) == [(scheduled, 5)]
    records = read_records(file, feed_path).drop_nulls("actual_departure")
    assert [(str(date), time) for date, time in records["date", "actual_departure"].rows()] == [
        (DATE, scheduled + 5)
    ]


@pytest.mark.parametrize("other_date", ["20240109", "20240111"])
@pytest.mark.parametrize("fields", [CANCELED, {}])
def test_updates_of_other_days_do_not_decide_service_day(feed_path, tmp_path, other_date, fields):
    others = [
        make_trip_update(name, make_stop(0, delay=1), start_date=other_date, **fields)
        for name in ("o7", "long")
    ]
    running = make_trip_update("long", make_stop(0, delay=7), start_date="20240110")
    for updates in (others, [*others, running]):
        file = write_snapshot(tmp_path / "a.pb", 790, *updates)
        assert str(detect_service_day(file, feed_path)) == DATE


def test_snapshot_with_only_other_days_gives_warning(read_updates):
    snapshot = read_updates(790, make_trip_update("long", start_date="20240111", **CANCELED))
    assert not snapshot.cancelled and get_skip_counts(snapshot) == {"other_day": 1}


def test_undated_cancellation_applies_to_coming_instance(net, read_updates):
    snapshot = read_updates(30, make_trip_update("loop", **CANCELED))
    assert set(net.events["trip_id"][snapshot.cancelled]) == {"loop"}


def test_trip_is_matched_without_trip_id(net, read_updates):
    descriptor = {"route_id": "r", "start_time": "13:00:00", "start_date": "20240110"}
    for direction_id, trip_id in enumerate(["long", "opposite"]):
        update = make_trip_update("", make_stop("B", 803), direction_id=direction_id, **descriptor)
        assert net.events["trip_id"][[*read_updates(804, update).actual]].to_list() == [trip_id]
    snapshot = read_updates(804, make_trip_update("", make_stop("B", 803), **descriptor))
    assert not snapshot.actual and get_skip_counts(snapshot) == {"ambiguous_trip": 1}
    stop = make_stop("B", 872, stop_sequence=10)
    snapshot = read_updates(
        876, make_trip_update("", stop, modified_trip={"affected_trip_id": "loop"})
    )
    assert list_delays(net, snapshot.actual) == [(870, 2)]


def test_replacement_serves_only_its_stops_at_its_times(read_updates, publish):
    stops = (
        make_stop("A", 780, stop_sequence=1),
        make_stop("C", stop_sequence=2, arrival=make_time(805)),
    )
    update = make_trip_update("long", *stops, schedule_relationship="REPLACEMENT")
    _, (written,) = publish(read_updates(786, update))
    assert list_times(written) == [("B", None, None), ("C", 805, None), ("D", None, None)]
    assert [stop.schedule_relationship for stop in written.stop_time_update] == [1, 0, 1]


def test_replacement_is_recorded_against_its_scheduled_times(read_series):
    def make_report(scheduled, actual):
        return make_time(actual) | {"scheduled_time": make_time(scheduled)["time"]}

    origin = make_stop("A", departure=make_report(810, 811))
    terminus = make_stop("B", arrival=make_report(820, 823))
    records = read_series(
        (812, make_trip_update("long", origin, terminus, schedule_relationship="REPLACEMENT")),
        (860, make_trip_update("long", terminus, schedule_relationship="REPLACEMENT")),
    )
    assert records["stop"].to_list() == ["Aby", "Brücke"]
    assert records["planned_departure", "actual_departure"].row(0) == (810, 811)
    assert records["planned_arrival", "actual_arrival", "actual_departure"].row(1) == (
        820,
        823,
        None,
    )


def make_headway_run(start, *stops):
    start_time = f"{start // 60}:{start % 60:02}:00"
    fields = {"start_time": start_time, "schedule_relationship": "UNSCHEDULED"}
    return make_trip_update("headway", *stops, start_date="20240110", **fields)


def test_runs_without_exact_times_keep_their_start_times(read_updates, publish):
    # The first two are both nearest to the instance of 16:15.
    runs = [make_headway_run(start, make_stop(0, start)) for start in (977, 980, 1001)]
    result, written = publish(read_updates(981, *runs))
    assert result.trains["delay"].to_list() == [0, 0]
    assert [(update.trip.start_time, list_times(update)[-1]) for update in written] == [
        ("16:17:00", ("D", 1006, None)),
        ("16:20:00", ("D", 1009, None)),
        ("16:41:00", ("D", 1030, None)),
    ]
    assert {update.trip.schedule_relationship for update in written} == {TripDescriptor.UNSCHEDULED}
    for stop in (stop for update in written for stop in update.stop_time_update):
        assert stop.schedule_relationship == StopUpdate.UNSCHEDULED
        assert not stop.arrival.HasField("delay") and not stop.departure.HasField("delay")


def test_cancelled_run_without_exact_times_keeps_its_start_time(read_updates, publish):
    update = make_trip_update("headway", start_time="16:20:00", **CANCELED)
    _, (written,) = publish(read_updates(970, update))
    assert written.trip.start_time == "16:20:00"
    assert written.trip.schedule_relationship == TripDescriptor.CANCELED


def test_runs_without_exact_times_are_recorded_from_their_start_times(read_series):
    records = read_series(
        (982, make_headway_run(980, make_stop(0, 981))),
        (992, make_headway_run(977, make_stop(10, 987)), make_headway_run(980, make_stop(10, 992))),
    )
    times = records.drop_nulls("actual_departure")["planned_departure", "actual_departure"]
    assert sorted(times.rows()) == [(980, 981), (987, 987), (990, 992)]


def test_instance_with_exact_times_is_scheduled(read_updates, publish):
    stop = make_stop(0, delay=2)
    updates = (
        make_trip_update("exact", stop, start_time="18:30:00"),
        make_trip_update("exact", stop),
    )
    snapshot = read_updates(1113, *updates)
    _, (written,) = publish(snapshot)
    assert get_skip_counts(snapshot) == {"ambiguous_trip": 1}
    assert (written.trip.start_time, written.trip.schedule_relationship) == ("18:30:00", 0)
    assert written.stop_time_update[0].arrival.delay == 120


@pytest.mark.parametrize("relationship", ["ADDED", "DUPLICATED", "NEW"])
def test_additional_trip_does_not_change_its_original(read_updates, relationship):
    update = make_trip_update("long", make_stop(0, 785), schedule_relationship=relationship)
    snapshot = read_updates(786, update)
    assert not snapshot.actual and get_skip_counts(snapshot) == {"added_trip": 1}


def test_later_update_of_one_trip_wins(net, read_updates):
    newer = make_trip_update("long", make_stop(0, 784)) | {"timestamp": make_time(785)["time"]}
    older = make_trip_update("long", **CANCELED) | {"timestamp": make_time(780)["time"]}
    snapshot = read_updates(786, newer, older)
    assert list_delays(net, snapshot.actual) == [(780, 4)] and not snapshot.cancelled


@pytest.mark.parametrize(
    ("trip_fields", "report_fields"),
    [({"timestamp": make_time(783)["time"]}, {}), ({}, {"uncertainty": 300})],
)
def test_unverified_prediction_is_not_actual_time(
    net, read_updates, read_series, trip_fields, report_fields
):
    prediction = make_stop("D", arrival=make_time(811) | report_fields)
    update = make_trip_update("long", make_stop("A", 782), make_stop("B", **NO_DATA), prediction)
    snapshot = read_updates(820, update | trip_fields)
    assert list_delays(net, snapshot.actual) == [(780, 2)]
    assert list_delays(net, snapshot.implied) == [(809, 2)]
    with pytest.warns(UserWarning, match="uncertain"):
        assert read_series((820, update | trip_fields))["stop"].to_list() == ["Aby"]


def test_milliseconds_and_differential_header_are_read(net, read_updates):
    update = make_trip_update(
        "long", make_stop(0, departure={"time": 1000 * make_time(782)["time"]})
    )
    header = {"timestamp": 1000 * make_time(783)["time"], "incrementality": "DIFFERENTIAL"}
    snapshot = read_updates(783, update, **header)
    assert snapshot.now == 783 and list_delays(net, snapshot.actual) == [(780, 2)]
    assert [item.code for item in snapshot.diagnostics] == ["realtime_differential"]


def test_invalid_utf8_affects_only_its_field(net, tmp_path):
    stops = make_stop("A", 782), make_stop("elsewhere", 783)
    updates = make_trip_update("long", *stops, start_date="20240110"), make_trip_update("unknown")
    data = write_snapshot(tmp_path / "a.pb", 784, *updates).read_bytes()
    for text in (b"20240110", b"elsewhere", b"unknown"):
        data = data.replace(text, b"\xee" + text[1:])
    (tmp_path / "a.pb").write_bytes(data)
    snapshot = read_snapshot(tmp_path / "a.pb", net)
    assert list_delays(net, snapshot.actual) == [(780, 2)]
    assert get_skip_counts(snapshot) == {"unknown_trip": 1, "unknown_stop": 1}


def test_uncertainty_is_range_between_quantiles(read_updates, publish):
    result, (written,) = publish(read_updates(786, make_trip_update("long", make_stop(0, 785))))
    lower, upper = result.trains["q10", "q90"].row(0)
    assert written.stop_time_update[-1].arrival.uncertainty == round(60 * (upper - lower)) > 0


def test_early_time_is_written_until_scheduled_time(read_updates, publish):
    update = make_trip_update("long", make_stop("D", arrival=make_time(806)))
    _, (written,) = publish(read_updates(807, update))
    arrival = written.stop_time_update[-1].arrival
    assert list_times(written) == [("D", 806, None)]
    assert arrival.HasField("uncertainty") and arrival.uncertainty == 0
    assert not publish(read_updates(810, update))[1]


def test_predictions_end_with_no_data_at_horizon(read_updates, publish):
    snapshot = read_updates(786, make_trip_update("long", make_stop(0, 785)))
    _, (written,) = publish(snapshot, horizon=5)
    assert list_times(written) == [("B", 794, 795), ("C", None, None)]
    assert written.stop_time_update[-1].schedule_relationship == StopUpdate.NO_DATA


def make_random_fields(rng, **choices):
    return {name: rng.choice(values) for name, values in choices.items() if rng.random() < 0.55}


def make_random_update(rng, now):
    """Return a trip update with any combination of fields, valid or not."""
    timestamps = [make_time(now + rng.uniform(-40, 40))["time"] for _ in range(12)]
    timestamps += [0, 1, 2**63 - 1, 1000 * timestamps[0], timestamps[0] - 86_400]
    delays = [0, 0, 60, 300, 1200, -120, -3000, 40_000, 2**31 - 1]

    def make_report():
        return make_random_fields(
            rng, time=timestamps, scheduled_time=timestamps, delay=delays, uncertainty=[0, 30, 999]
        )

    stops = [
        make_random_fields(
            rng,
            stop_id=[*"ABCD", "", "?"],
            stop_sequence=[0, 10, 20, 30, 40, 1, 2**32 - 1],
            arrival=[make_report()],
            departure=[make_report()],
            schedule_relationship=[0, 0, 1, 2, 3],
            stop_time_properties=[{}, {}, {"assigned_stop_id": "D"}],
        )
        for _ in range(rng.randrange(6))
    ]
    trip_ids = ["long", "loop", "headway", "exact", "night", "early", ""]
    descriptor = make_random_fields(
        rng,
        route_id=["r", "b"],
        direction_id=[0, 1, 9],
        start_time=["13:00:00", "16:20:00", "16:21:30", "18:30:00", "3:00:00", "999:00:00", "x"],
        start_date=[*["20240110"] * 6, "20240111", "00010101", "99991231", "x"],
        schedule_relationship=[0, 0, 1, 2, 3, 5, 5, 5, 6, 7, 8],
        modified_trip=[{"affected_trip_id": rng.choice(trip_ids)}],
    )
    update = make_trip_update(rng.choice(trip_ids), *stops, **descriptor)
    return update | make_random_fields(rng, delay=delays, timestamp=timestamps)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_random_snapshot_gives_valid_updates_or_maxplus_error(net, feed_path, publish, tmp_path):
    outcomes = set()
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        now = rng.choice([70, 790, 860, 985, 1110, 1635])
        updates = [make_random_update(rng, now) for _ in range(rng.choice([1, 8, 8, 20]))]
        file = write_snapshot(tmp_path / f"{seed}.pb", now, *updates)
        if rng.random() < 0.4:
            damage_bytes(rng, file)
        try:
            detect_service_day(file, feed_path)
            snapshot = read_snapshot(file, net)
            _, written = publish(snapshot, horizon=rng.choice([None, 30]))
            for update in written:
                times = [time for _, *pair in list_times(update) for time in pair if time]
                assert times == sorted(times), seed
                assert update.stop_time_update or update.trip.schedule_relationship == 3, seed
            skip_counts = get_skip_counts(read_snapshot(tmp_path / "out.pb", net))
            assert skip_counts.keys() <= {"implausible_time"}, seed
            read_records(file, feed_path)
            outcomes.add("read")
        except mp.MaxPlusError:
            outcomes.add("rejected")
    assert outcomes == {"read", "rejected"}
