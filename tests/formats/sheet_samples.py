"""One timetable in each of the layouts that planners use. A list stands for a workbook."""

import re

CALL_SHEET = """train,stop,arrival,departure,every
101,Aby,,6:45,60
101,Brook,6:58,7:00,
101,Cove,7:10,,
102,Cove,,7:15,60
102,Brook,7:26,7:27,
102,Aby,7:38,,
"""
WIDE_SHEET = """Aby to Cove,,
Train,,101
Every,,60
Aby,dep,6:45
Brook,arr,6:58
,dep,7:00
Cove,arr,7:10
,,
Cove to Aby,,
Train,,102
Every,,60
Cove,dep,7:15
Brook,arr,7:26
,dep,7:27
Aby,arr,7:38
"""
RUN_SHEET = """Train,From,Departure,To,Arrival,Every
101,Aby,6:45,Brook,6:58,60
101,Brook,7:00,Cove,7:10,
102,Cove,7:15,Brook,7:26,60
,Brook,7:27,Aby,7:38,
"""


def reformat_times(text, template):
    """Rewrite each time in `text` by `template`, which has the fields `h` and `m`."""
    return re.sub(r"(\d):(\d\d)", lambda m: template.format(h=int(m[1]), m=int(m[2])), text)


def replace_header(text, header):
    return header + text[text.index("\n") :]


OUTBOUND_BLOCK, RETURN_BLOCK = WIDE_SHEET.split("\n,,\n")
LAYOUTS = {
    "wide": WIDE_SHEET,
    "wide, on two worksheets": [OUTBOUND_BLOCK, "Notes", RETURN_BLOCK],
    "wide, without gaps or titles": re.sub(r"(.* to .*|,,)\n", "", WIDE_SHEET),
    "wide, without a label": WIDE_SHEET.replace("Train", ""),
    "wide, under a label for stops": WIDE_SHEET.replace("Train", "Station"),
    "wide, events after the names": re.sub(
        r",(arr|dep)", r" (\1)", WIDE_SHEET.replace("\n,d", "\nBrook,d")
    ).replace(",,", ","),
    "wide, without events": re.sub(r",(arr|dep|),", ",", WIDE_SHEET),
    "wide, names beside the departures": WIDE_SHEET.replace("Brook,arr", ",arr").replace(
        "\n,dep", "\nBrook,dep"
    ),
    "wide, with distances": re.sub(
        r"(?m)^(?=\w*,(arr|dep))", "12.50,", re.sub(r"(?m)^(?=Tr|Ev)", ",", WIDE_SHEET)
    ),
    "wide, in German": WIDE_SHEET.replace("Train", "Zug")
    .replace("Every", "Takt")
    .replace("arr", "an")
    .replace("dep", "ab"),
    "wide, in Dutch": WIDE_SHEET.replace("Train", "Trein").replace("arr", "A").replace("dep", "V"),
    "wide, with skipped stops": WIDE_SHEET.replace("Brook,arr,6", "Ash,dep,|\nBay,,\nBrook,arr,6"),
    "wide, both times in a cell": re.sub(r",(arr|dep|),", ",", WIDE_SHEET.replace("\n,dep,", "/")),
    "wide, continued": WIDE_SHEET.replace("\n,dep,7:00", "\n\nTrain,,101\nBrook,dep,7:00"),
    "wide, side by side": "Train,,101,,Train,,102\nAby,dep,6:45,,Cove,dep,7:15\n"
    "Brook,arr,6:58,,Brook,arr,7:26\n,dep,7:00,,,dep,7:27\nCove,arr,7:10,,Aby,arr,7:38\n",
    "wide, return trip read upwards": "Train,,101,102\nAby,dep,6:45,7:38\nBrook,arr,6:58,7:27\n"
    ",dep,7:00,7:26\nCove,arr,7:10,7:15\n",
    "wide, around the stops": "101,,Station,,102\n:45,dep,Aby,arr,:38\n:58,arr,Brook,dep,:27\n"
    ":00,dep,Brook,arr,:26\n:10,arr,Cove,dep,:15\n",
    "wide, two columns each": "Train,101,\nStation,arr,dep\nAby,,6:45\n"
    "Brook,6:58,7:00\nCove,7:10,\n"
    "\nTrain,102,\nStation,arr,dep\nCove,,7:15\nBrook,7:26,7:27\nAby,7:38,\n",
    "a row for each train": "Train,Aby,Brook arr,Brook dep,Cove\n101,6:45,6:58,7:00,7:10\n\n"
    "Train,Cove,Brook arr,Brook dep,Aby\n102,7:15,7:26,7:27,7:38\n",
    "wide, under an unknown label, with platforms": "Service,101,,102\nAby,6:45,1,7:38\n"
    "Brook,6:58,2a,7:27\nBrook,7:00,2a,7:26\nCove,7:10,1,7:15\n",
    "runs": RUN_SHEET,
    "runs, with times of day": replace_header(
        RUN_SHEET, "Train,Départ,Heure de départ,Arrivée,Heure d'arrivée,Cadence"
    ),
    **{
        header: replace_header(RUN_SHEET, header)
        for header in (
            "Zug,Von,Ab,Nach,An,Takt",
            "Train,De,Départ,À,Arrivée,Cadence",
            "Trein,Van,Vertrek,Naar,Aankomst,Interval",
            "Treno,Da,Partenza,A,Arrivo,Cadenza",
            "Tren,Origen,Salida,Destino,Llegada,Cada",
        )
    },
    **{
        header: replace_header(CALL_SHEET, header)
        for header in (
            "Zug-Nr.,Bahnhof,Ankunft,Abfahrt,Takt (Min.)",
            "N° de train,Gare,Arrivée,Départ,Intervalle",
            "Treinnummer,Station,Aankomst,Vertrek,Elke",
            "Treno,Stazione,Arrivo,Partenza,Ogni",
            "Tren,Estación,Llegada,Salida,Intervalo",
        )
    },
    "calls, in two blocks": CALL_SHEET.replace(
        "102,Cove", "\nBack\ntrain,stop,arrival,departure,every\n102,Cove"
    ),
    "calls, on two worksheets": CALL_SHEET.replace(
        "102,Cove", "#train,stop,arrival,departure,every\n102,Cove"
    ).split("#"),
    "calls, under units": CALL_SHEET.replace("every\n", "every\n,,h:mm,h:mm,min\n"),
    "calls, with a skipped stop": CALL_SHEET.replace("101,Brook", "101,Ash,|,|,\n101,Brook"),
}

# Tables with one row per trip. Each has the trips of ROW_TRIPS.
ROW_TRIPS = [
    "Aby 6:45, Brook 6:58, Cove 7:10",
    "Aby 7:45, Brook 7:58, Cove 8:10",
    "Cove 7:15, Brook 7:26, Aby 7:38",
    "Cove 8:15, Brook 8:26, Aby 8:38",
]
OUTBOUND_ROWS = "Aby,Brook,Cove\n6:45,6:58,7:10\n7:45,7:58,8:10\n"
RETURN_ROWS = "Cove,Brook,Aby\n7:15,7:26,7:38\n8:15,8:26,8:38\n"


def join_columns(*tables):
    """Return `tables` side by side. A table of one column may separate its rows by "/"."""
    columns = (table.splitlines() if "\n" in table else table.split("/") for table in tables)
    return "".join(",".join(row) + "\n" for row in zip(*columns, strict=True))


def stack_directions(outbound_labels, return_labels=None):
    """Return both directions one below the other, each after a column of labels."""
    return_table = join_columns(return_labels or outbound_labels, RETURN_ROWS)
    return join_columns(outbound_labels, OUTBOUND_ROWS) + "\n" + return_table


ROW_SHEET = OUTBOUND_ROWS + "\n" + RETURN_ROWS
NUMBERED_ROW_SHEET = stack_directions("Train/101/103", "Train/102/104")
ROW_LAYOUTS = {
    "unnamed": ROW_SHEET,
    "without a gap": OUTBOUND_ROWS + RETURN_ROWS,
    "indented": re.sub(r"(?m)^(?=.)", ",,", ROW_SHEET),
    "numbered": NUMBERED_ROW_SHEET,
    "numbered under no header": stack_directions("/101/103", "/102/104"),
    "numbered under an unknown header": stack_directions("Vlak/101/103", "Vlak/102/104"),
    "numbered under a label for stops": stack_directions("Station/101/103", "Station/102/104"),
    "numbered from 1": stack_directions("Trip/1/2"),
    "named": stack_directions("Service/Comet/Meteor", "Service/Rocket/Planet"),
    "routes": stack_directions("Route/Red/Green"),
    "one route": stack_directions("Route/5/5"),
    "days": stack_directions("Days/Mo-Fr/daily"),
    "notes": stack_directions("Notes/a/d"),
    "several fields": stack_directions(
        "Route,Train No.,Days,From,To/R1,101,Mo-Fr,Aby,Cove/R1,103,12345--,Aby,Cove",
        "Route,Train No.,Days,From,To/R1,102,Mo-Fr,Cove,Aby/R1,104,1234567,Cove,Aby",
    ),
    "trailing fields": join_columns(OUTBOUND_ROWS, "Journey time,Remarks/0:25,/0:25,no bicycles")
    + join_columns(RETURN_ROWS, "Duration,Train/0:23,102/0:23,104"),
    "titles and notes": "Coast line,,\nValid from Sunday 13 December,to,May\n\nTo Cove\n"
    + OUTBOUND_ROWS
    + "Note:,bicycles are free\n\nTo Aby\n"
    + RETURN_ROWS
    + "\nNo service on Sundays\nThe last train leaves at 8:15\n",
    "a title of fields": "Route,5,Coast line\n" + NUMBERED_ROW_SHEET,
    "legends": OUTBOUND_ROWS
    + "Sundays\n\nS = Saturdays\n* Mondays only\nBuses run on Sundays\n"
    + RETURN_ROWS,
    "a legend beside the times": join_columns(OUTBOUND_ROWS, "//", "Key/a = arrival/d = departure")
    + RETURN_ROWS,
    "names beside numbers": stack_directions(
        "Train No,Train Name/101,Coast Mail/103,Hill Mail", "Vlak,Souprava/102,F/104,G"
    ),
    "rows of codes": "1,2,3\nZone 1,Zone 1,Zone 2\n"
    + ROW_SHEET.replace("Cove\n", "Cove\nABY,BRK,CVE\n").replace("Aby\n", "Aby\n#83,#82,#81\n"),
    "repeated headers": ROW_SHEET.replace("\n7:45", "\n\nAby,Brook,Cove\n7:45"),
    "empty rows": ROW_SHEET.replace("\n", "\n\n"),
    "empty columns": ROW_SHEET.replace(",", ",,"),
    "side by side": join_columns(OUTBOUND_ROWS, "//", RETURN_ROWS),
    "side by side, without a gap": "Northbound,,,Southbound\n"
    + join_columns(OUTBOUND_ROWS, RETURN_ROWS),
    "side by side, numbered": join_columns(
        "Train/101/103", OUTBOUND_ROWS, "Train/102/104", RETURN_ROWS
    ),
    "side by side, of one route": join_columns("Route/5/5", OUTBOUND_ROWS, RETURN_ROWS),
    "side by side, by hour": "Aby,Brook,Cove,Aby,Brook,Cove\n6:45,6:58,7:10,7:45,7:58,8:10\n"
    + RETURN_ROWS,
    "return trips from right to left": OUTBOUND_ROWS + "7:38,7:26,7:15\n8:38,8:26,8:15\n",
    "verbs": ROW_SHEET.replace("Aby,Brook,Cove", "Leave Aby,Brook,Arrives at Cove").replace(
        "Cove,Brook,Aby", "Lv. Cove,Brook (Dep),Aby_arrival"
    ),
    "a row of events": re.sub(r"([a-z])\n", r"\1\ndep,dep,arr\n", ROW_SHEET),
    "skipped stops": "Aby,Ash,Bay,Brook,Cove,Dale\n6:45,|,x,6:58,7:10,\n7:45,…,pass,7:58,8:10,-\n"
    + RETURN_ROWS,
    "zeros": "Ash,Aby,Bay,Brook,Cove,Dale,Elm\n0:00,6:45,0:00,6:58,7:10,0:00,0:00\n"
    "0:00,7:45,0:00,7:58,8:10,0:00,0:00\n" + RETURN_ROWS,
    "platforms": "Aby,Platform,Brook,Cove\n6:45,1,6:58,7:10\n7:45,2a,7:58,8:10\n" + RETURN_ROWS,
    "on worksheets": [
        "Coast line\nContact,Planning office",
        OUTBOUND_ROWS,
        ",Aby,Brook,Cove\nAby,0,2.5,4.25\nBrook,2.5,0,2.25\nCove,4.25,2.25,0",
        "Train,Aby,Brook,Cove\n101,120,85,40\n103,95,60,45",
        RETURN_ROWS,
    ],
    "beside trains in columns": [
        OUTBOUND_ROWS,
        "Train,102,104\nCove,7:15,8:15\nBrook,7:26,8:26\nAby,7:38,8:38",
    ],
}
