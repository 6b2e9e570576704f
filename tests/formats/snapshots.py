"""GTFS-Realtime snapshots for a small feed. Times are minutes after the start of 2024-01-10."""

from google.transit.gtfs_realtime_pb2 import FeedMessage

from tests.formats import feeds

DATE = "2024-01-10"
# The start of that day in Berlin, as a POSIX timestamp.
MIDNIGHT = 1_704_841_200


def make_feed_tables():
    """Return the tables of `feeds`, with a time zone, and with a trip of each special kind.

    Each of those takes 9 minutes from stop to stop, and stops for 1. Its stop_sequence counts in
    tens from 0.
    """
    tables = feeds.make_feed_tables()
    rows = (row.split(",") for row in tables["trips"].splitlines()[1:])
    trips = "route_id,service_id,trip_id,direction_id\n"
    trips += "".join(f"r,week,{name},{int(name[0] == 'b')}\n" for _, _, name, _ in rows)
    stop_times = tables["stop_times"]
    for name, stops, start, direction in (
        ("early", "ABCD", 60, 0),
        ("long", "ABCD", 780, 0),
        ("opposite", "DCBA", 780, 1),
        ("loop", "ABCBD", 840, 0),
        ("headway", "ABCD", 0, 0),
        ("exact", "ABCD", 0, 0),
        ("night", "ABCD", 1620, 0),
    ):
        trips += f"r,week,{name},{direction}\n"
        departures = range(start, start + 10 * len(stops), 10)
        arrivals = (max(time - 1, start) for time in departures)
        stop_times += feeds.format_stop_times(name, *zip(stops, arrivals, departures, strict=True))
    return tables | {
        "agency": (
            "agency_id,agency_name,agency_timezone\n"
            "rr,Railway,Europe/Berlin\nbb,Buses,Europe/Berlin\n"
        ),
        "trips": trips,
        "stop_times": stop_times,
        "frequencies": (
            "trip_id,start_time,end_time,headway_secs,exact_times\n"
            "headway,16:00:00,17:00:00,900,0\nexact,18:00:00,19:00:00,1800,1\n"
        ),
    }


def make_time(minutes):
    return {"time": MIDNIGHT + round(60 * minutes)}


def make_delay(minutes):
    return {"delay": round(60 * minutes)}


def make_trip_update(name, *stops, **descriptor):
    return {"trip": {"trip_id": name, **descriptor}, "stop_time_update": list(stops)}


def write_snapshot(file, now, *updates, **header):
    entities = [{"id": str(n), "trip_update": update} for n, update in enumerate(updates)]
    header = {"gtfs_realtime_version": "2.0", "timestamp": make_time(now)["time"]} | header
    file.write_bytes(FeedMessage(header=header, entity=entities).SerializeToString())
    return file
