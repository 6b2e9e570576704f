"""A small GTFS feed for tests to modify: a train shuttles between Aby and Cove every hour."""

import zipfile

WEEK = "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,end_date\n"
STOP_TIMES = "trip_id,arrival_time,departure_time,stop_id,stop_sequence\n"


def format_stop_times(trip, *calls):
    """Return rows for calls such as `("A", 425)`, in minutes, where `None` is a blank time."""

    def format_time(minutes):
        return "" if minutes is None else f"{minutes // 60:02}:{minutes % 60:02}:00"

    return "".join(
        f"{trip},{format_time(times[0])},{format_time(times[-1])},{stop},{10 * index}\n"
        for index, (stop, *times) in enumerate(calls)
    )


def make_feed_tables(hours=range(6, 12)):
    """Return the text of each table. Trip `o7` goes out at 7:00, and `b7` back at 7:30."""
    trips, times = "route_id,service_id,trip_id,block_id\n", STOP_TIMES
    for hour in hours:
        for name, stops, start in (
            (f"o{hour}", "ABC", 60 * hour),
            (f"b{hour}", "CBA", 60 * hour + 30),
        ):
            trips += f"r,week,{name},\n"
            arrivals, departures = (start, start + 10, start + 22), (start, start + 12, start + 22)
            times += format_stop_times(name, *zip(stops, arrivals, departures, strict=True))
    return {
        "agency": "agency_id,agency_name\nrr,Railway\nbb,Buses\n",
        "routes": "route_id,agency_id,route_short_name,route_type\nr,rr,R1,2\nb,bb,7,704\n",
        "stops": (
            "stop_id,stop_name,stop_lat,stop_lon,parent_station\n"
            "A,Aby,50.00,8.0,\nB,Brücke,50.01,8.0,\nC,Cove,50.04,8.0,\nD,Dale,50.04,8.1,\n"
        ),
        "calendar": WEEK + "week,1,1,1,1,1,0,0,20240101,20240131\n",
        "trips": trips,
        "stop_times": times,
    }


def write_feed(path, files, directory="", encoding="utf-8", compression=zipfile.ZIP_DEFLATED):
    """Write tables as a zip, or as a directory if the path has no suffix."""
    data = {f"{directory}{name}.txt": text.encode(encoding) for name, text in files.items()}
    if path.suffix:
        with zipfile.ZipFile(path, "w", compression) as archive:
            for name, content in data.items():
                archive.writestr(zipfile.ZipInfo(name), content, compression)
    else:
        (path / directory).mkdir(parents=True, exist_ok=True)
        for name, content in data.items():
            (path / name).write_bytes(content)
    return path


def get_trip_times(net, trip_id):
    return net.events.filter(trip_id=trip_id)["time"].to_list()
