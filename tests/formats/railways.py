"""Builders of small CIF and railML files."""

WEEKDAYS_OF_2027 = "2701042712101111100"


def make_schedule(
    uid, *locations, days=WEEKDAYS_OF_2027, indicator="P", action="N", train_type="POO"
):
    """Return the records of a schedule. `train_type` is the train's status and category."""
    header = f"BS{action}{uid}{days} {train_type}".ljust(79) + indicator
    return [header, *(["BX         AB"] if locations else []), *locations]


def make_origin(location, time, platform="", allowances=""):
    return f"LO{location:8}{time:5}0000{platform:3}   {allowances:4}TB"


def make_stop(location, arrival, departure, platform="", activity="T", allowances=""):
    return (
        f"LI{location:8}{arrival:5}{departure:5}     00000000{platform:9}{activity:12}{allowances}"
    )


def make_pass(location, time, allowances=""):
    return f"LI{location:8}{'':10}{time:5}00000000{'':21}{allowances}"


def make_terminus(location, time, platform=""):
    return f"LT{location:8}{time:5}0000{platform:6}TF"


def make_direct_schedule(uid, start="ABY", departure="0700", end="COVE", arrival="0730", **options):
    return make_schedule(uid, make_origin(start, departure), make_terminus(end, arrival), **options)


def make_association(
    base, associated, category, location, indicator="P", day="S", days=WEEKDAYS_OF_2027
):
    return f"AAN{base}{associated}{days}{category}{day}{location:9}TP".ljust(79) + indicator


CIF = [
    "HDTPS.UDFROC1.PD2702260226272110DFROC1B       FA260227260228",
    "TIABY    00000000 ABY CENTRAL",
    make_association("A00001", "A00002", "NP", "COVE"),
    *make_schedule(
        "A00001",
        make_origin("ABY", "2340H", "1", "1  H"),
        make_pass("JUNCTN", "2350", "  2 1H"),
        make_stop("BROOK", "2359H", "0001", "2A", "D"),
        "CRBROOK",
        make_stop("ABY    2", "0010", "0012", activity="OP"),
        make_terminus("COVE", "0020"),
    ),
    *make_direct_schedule("A00002", "COVE", "2350", "ABY", "2359"),
    "ZZ",
]


def make_point(ocp, arrival=None, departure=None, children="", **attributes):
    times = {"arrival": arrival, "departure": departure}
    times = {key: f"{time}:00" for key, time in times.items() if time}
    times |= {
        key: attributes.pop(key) for key in ("arrivalDay", "departureDay") if key in attributes
    }
    return make_element(
        "ocpTT",
        make_element("times", scope="scheduled", **times),
        children,
        ocpRef=ocp,
        **attributes,
    )


def make_element(name, /, *children, **attributes):
    text = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{name}{text}>{''.join(children)}</{name}>\n"


def make_part(id, *points, period=None, **attributes):
    days = make_element("operatingPeriodRef", ref=period) if period else ""
    return make_element("trainPart", days, make_element("ocpsTT", *points), id=id, **attributes)


def make_direct_part(id, start, departure, end, arrival, **attributes):
    return make_part(id, make_point(start, None, departure), make_point(end, arrival), **attributes)


def make_train(number, *legs, type="operational", id=None, **attributes):
    """Each leg is the ids of its parts, separated by spaces."""
    sequences = (
        make_element(
            "trainPartSequence",
            *(
                make_element("trainPartRef", ref=ref, position=n)
                for n, ref in enumerate(leg.split(), 1)
            ),
            sequence=index,
        )
        for index, leg in enumerate(legs, 1)
    )
    return make_element(
        "train", *sequences, id=id or f"t{number}", type=type, trainNumber=number, **attributes
    )


def make_railml(*timetable, infrastructure=""):
    """Return a file with the stops A to E and a timetable period of March 2027."""
    ocps = (make_element("ocp", id=id, code=id, name=f"{id}town") for id in "ABCDE")
    holidays = make_element("holidays", make_element("holiday", holidayDate="2027-03-10"))
    march = make_element(
        "timetablePeriod", holidays, id="m", startDate="2027-03-01", endDate="2027-03-31"
    )
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + make_element(
        "railml",
        make_element("infrastructure", infrastructure, *ocps),
        make_element("timetable", march, *timetable),
        xmlns="https://www.railml.org/schemas/2018",
        version="2.4",
    )
