"""The headers and labels of sheets, in English, German, French, Dutch, Italian and Spanish."""

from maxplus._io.columns import Column, ColumnKind, normalize_header


def _map_keywords(**synonyms: str) -> dict[str, str]:
    """Map each argument's name, and each of its comma-separated `synonyms`, to that name."""
    return {
        normalize_header(keyword): name
        for name, text in synonyms.items()
        for keyword in (name, *text.split(", "))
    }


def _make_required_column(name: str, aliases: str) -> Column:
    """Return a text column whose cells may be empty. `aliases` are separated by commas."""
    return Column(name, aliases=tuple(aliases.split(", ")), nullable=True)


def _make_optional_column(name: str, kind: ColumnKind, aliases: str) -> Column:
    """Return a column that may be absent. `aliases` are separated by commas."""
    return Column(name, kind, tuple(aliases.split(", ")), optional=True)


def _make_minimum_column(name: str, english_nouns: str, other_aliases: str) -> Column:
    """Return an optional duration, also called "min[imum] NOUN [time]" for each English noun.

    `english_nouns` and `other_aliases`, which are used verbatim, are lists separated by ", ".
    """
    english_aliases = (
        f"{prefix} {noun}{suffix}"
        for noun in english_nouns.split(", ")
        for suffix in ("", " time")
        for prefix in ("min", "minimum")
    )
    return Column(name, "duration", (*english_aliases, *other_aliases.split(", ")), optional=True)


TRAIN = _make_required_column(
    "train",
    "trip, train number, train no, train nr, train id, trip id, train name, headcode, "
    "Zug, Zugnummer, Zugnr, Fahrt, Fahrtnummer, Fahrtnr, "
    "numéro de train, numéro du train, n° de train, n° du train, n° train, nº train, course, "
    "trein, treinnummer, treinnr, rit, ritnummer, treno, numero treno, n. treno, corsa, "
    "tren, número de tren, n.º de tren, nº tren",
)
STOP = _make_required_column(
    "stop",
    "station, stop name, station name, location, stop id, stops, stations, "
    "Bahnhof, Bf, Bhf, Halt, Haltestelle, Betriebsstelle, Betriebspunkt, Ort, gare, gares, arrêt, "
    "halte, dienstregelpunt, stazione, stazioni, fermata, località, estación, estaciones, parada",
)
ARRIVAL = _make_required_column(
    "arrival",
    "arr, arrives, arrive, arrival time, arr time, Ankunft, Ankunftszeit, Ank, an, "
    "arrivée, heure d'arrivée, heure arrivée, aankomst, aankomsttijd, aank, "
    "arrivo, ora di arrivo, orario di arrivo, ora arrivo, orario arrivo, "
    "llegada, hora de llegada, hora llegada, lleg",
)
DEPARTURE = _make_required_column(
    "departure",
    "dep, departs, depart, departure time, dep time, Abfahrt, Abfahrtszeit, Abf, ab, "
    "heure de départ, heure départ, vertrek, vertrektijd, vertr, "
    "partenza, ora di partenza, orario di partenza, ora partenza, orario partenza, part, "
    "salida, hora de salida, hora salida, sal",
)
FROM = _make_required_column(
    "from",
    "from stop, from station, origin, von, von Bahnhof, Abfahrtsbahnhof, de, origine, "
    "gare de départ, van, vertrekstation, da, stazione di partenza, desde, origen, départ, "
    "partenza, salida",
)
TO = _make_required_column(
    "to",
    "to stop, to station, destination, nach, nach Bahnhof, bis, Ziel, Ankunftsbahnhof, à, vers, "
    "gare d'arrivée, naar, aankomststation, bestemming, destinazione, stazione di arrivo, hasta, "
    "destino, arrivée, arrivo, llegada",
)
# These apply to an entire train, and may be filled in on any of its rows.
TRAIN_COLUMNS = (
    _make_optional_column("line", "text", "route, Linie, ligne, lijn, treinserie, linea"),
    _make_optional_column("mode", "text", "Verkehrsmittel, vervoerwijze, modo"),
    _make_optional_column(
        "every",
        "duration",
        "interval, period, Takt, Taktzeit, Intervall, Periode, alle, cadence, cadencement, "
        "intervalle, toutes les, elke, cadenza, cadenzamento, intervallo, ogni, cadencia, "
        "intervalo, cada",
    ),
    _make_minimum_column(
        "min_turnaround",
        "turnaround, turn",
        "Mindestwendezeit, min Wendezeit, retournement min, retournement minimum, "
        "min keertijd, minimale keertijd, inversione minima, inversión mínima",
    ),
    _make_optional_column(
        "next_train",
        "text",
        "next trip, next, next working, forms, Folgezug, Folgefahrt, nächster Zug, Wende auf, "
        "train suivant, volgende trein, treno successivo, tren siguiente, siguiente tren",
    ),
    _make_optional_column("through", "boolean", "runs through, durchgebunden"),
)
CALL_COLUMNS = (
    _make_minimum_column(
        "min_run",
        "run, running",
        "Mindestfahrzeit, min Fahrzeit, parcours min, parcours minimum, min rijtijd, "
        "minimale rijtijd, percorrenza minima, recorrido mínimo",
    ),
    _make_minimum_column(
        "min_dwell",
        "dwell",
        "Mindesthaltezeit, min Haltezeit, arrêt min, arrêt minimum, min halteertijd, "
        "minimale halteertijd, sosta minima, parada mínima",
    ),
    _make_optional_column(
        "pass",
        "boolean",
        "passing, non-stop, Durchfahrt, durch, passage, sans arrêt, doorkomst, transito, paso",
    ),
    _make_optional_column(
        "platform", "text", "plat, Gleis, Bahnsteig, voie, quai, spoor, binario, andén"
    ),
    _make_optional_column("no_boarding", "boolean", "set down only, nur Ausstieg"),
    _make_optional_column("no_alighting", "boolean", "pick up only, nur Einstieg"),
    _make_optional_column("base_run", "duration", "base running time"),
    _make_optional_column("base_dwell", "duration", "base dwell time"),
    _make_optional_column("portion_to", "text", "splits into, joins, Flügelzug"),
)
OPTIONAL_COLUMNS = (
    *TRAIN_COLUMNS,
    *CALL_COLUMNS,
    Column("sheet_version", "integer", optional=True, min_value=1),
)

# The field that a row label names in the wide layout: a column above, or an ignored "annotation".
FIELD_BY_LABEL = {
    normalize_header(label): column.name
    for column in (TRAIN, STOP, ARRIVAL, DEPARTURE, *TRAIN_COLUMNS, *CALL_COLUMNS)
    for label in (column.name, *column.aliases)
} | _map_keywords(
    train="trains, Züge, Nr, no, n°, number, Nummer, numéro",
    arrival="a, ll",
    departure="d, v, p, s, time",
    annotation="km, distance, miles, note, notes, remarks, "
    "Bemerkung, Bemerkungen, remarques, notas",
)
# The further headers of a table with one row per trip. "name" is a train's or a line's, "duration"
# heads times that are no times of day, and "interval" the times of a table that is no timetable.
FIELD_BY_ROW_TABLE_HEADER = _map_keywords(
    name="service, services, service no, service number, run, run no, run number, bus, bus no, "
    "bus number, tram, boat, ferry, vessel, trip no, trip number, trips, journey, id, Kurs, "
    "servicio, servizio",
    line="route no, route number, route name, route id, line no, line number, line name, rte",
    days="day, days of operation, days of the week, operating days, running days, service days, "
    "runs, runs on, operates, Tage, Verkehrstage, verkehrt, jours, jours de circulation, dagen, "
    "rijdagen, giorni, días",
    annotation="comment, comments, remark, footnote, direction, dir, headsign, block, duty, "
    "vehicle, operator, type, fare, price, date, Richtung, Hinweis, Hinweise",
    duration="total, total time, journey time, travel time, trip time, run time, running time, "
    "cycle time, layover, recovery, headway, frequency, Dauer, Fahrzeit, Reisezeit, durée, "
    "reistijd, durata, duración",
    interval="from, to, until, start, starts, start time, begin, begins, end, ends, end time, "
    "finish, open, opens, close, closes, first, last, first train, last train, first bus, "
    "last bus, in, out, von, bis, Beginn, Ende, début, fin, van, tot, inizio, fine, inicio",
)
EVENT_BY_VERB = _map_keywords(arrival="ar, arriving", departure="leave, leaves, lv, departing")
# Words that occur in the names of stops and rarely in those of trains, and the reverse.
ROLE_BY_NAME_WORD = _map_keywords(
    stop="station, stn, street, st, road, rd, avenue, ave, av, boulevard, blvd, lane, "
    "square, sq, "
    "central, center, centre, junction, jn, terminal, airport, park, market, bridge, cross, hall, "
    "hospital, university, college, school, church, mall, plaza, harbour, harbor, pier, beach, "
    "hill, town, downtown, interchange, Hbf, Bahnhof, Bf, Platz, Straße, Markt, Flughafen, gare, "
    "place, rue, mairie, centraal, plein, piazza, centrale",
    train="trip, service, run, bus, line, route, express, local, limited, stopper, stopping, fast, "
    "slow, rapid, semi, regional, intercity, shuttle, freight, sleeper, extra, early, late, first, "
    "second, third, last, morning, midday, noon, afternoon, evening, night, peak, up, down, out, "
    "back, outbound, inbound, outward, return, northbound, southbound, eastbound, westbound, red, "
    "green, blue, yellow, orange, purple, pink, brown, gold, silver, IC, ICE, IR, RE, RB, TGV, "
    "TER, Fahrt, Linie, hin, zurück, aller, retour",
)
MODE_BY_KEYWORD = _map_keywords(
    rail="Zug, Bahn, Eisenbahn, S-Bahn, trein, treno, tren",
    metro="U-Bahn, metropolitana",
    tram="Straßenbahn, tramway, tranvía",
    bus="autobus, autocar",
    ferry="Fähre, Schiff, bateau, veerboot, traghetto, barco",
)
