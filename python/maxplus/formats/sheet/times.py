"""Parsing the notations that planners use for times, such as 6.45, 0645, :45 and 06:44½."""

import functools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from unicodedata import normalize

import numpy as np
import polars as pl

from maxplus._io.columns import Column
from maxplus._io.parse import MINUTES_PER_DAY
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_time
from maxplus._utils.ticks import MAX_DURATION_MINUTES
from maxplus.formats.sheet.calls import SheetCalls
from maxplus.formats.sheet.wraparound import TimeUnwrapper
from maxplus.timetable.calls import TIME_COLUMNS

# The size of the caches of functions of a cell's text. A day has 86,400 distinct times.
TEXT_CACHE_SIZE = 2**17
# A cell that is unmistakably a time: its hour and minutes are separated, or it is like `:45`.
CLOCK_TIME = re.compile(
    r"\(?(?:\d{4}-\d\d-\d\d[ T]|\d\d?[./]\d\d?[./]19\d\d )?"
    r"(?:(?:\d{0,3}|xx?|hh?|\*+)[:.]|\d\d? ?[h+*/u, ] ?)\d\d(?:[:.,]\d+)*"
    r"(?: ?(?:[¼½¾]|1/2))? ?(?:[hsux]|uhr|[ap]\.? ?m?\.?)?(?: ?\(?\+\d\)?)?\)?(?: ?[*†‡]+)?",
    re.IGNORECASE,
)
# A cell that is a time only if the other times are also written as numbers.
BARE_NUMBER = re.compile(r"\(?'?\d{1,4}(?:[.,]\d+)?(?: ?(?:[¼½¾]|1/2))?[H'sux]?\)?")
# The start of a time, which also matches one with a typing error.
TIME_PREFIX = re.compile(r"\d\d?:\d")
# The hour and the minutes of a time, after its date if it has one, and before any other mark.
HOUR_AND_MINUTES = re.compile(
    r"(?:\S{8,10}[ T]|\D*?)(?P<hour>\d\d?)(?: ?[:.,h+*/u ] ?)?(?P<minutes>[0-5]\d)"
    r"(?:[:.]\d\d?(?:\.\d+)?)?(?!\d) ?(?:(?P<meridiem>[ap])(?:\.? ?m)?\b)?",
    re.IGNORECASE,
)

_FRACTION_SECONDS = {"¼": 15, "½": 30, "1/2": 30, "¾": 45}
# Minutes past the hour: `:45`, `xx.45`, `'45` or `45'`.
_MINUTES_ONLY = re.compile(
    r"(?:(?:xx?|hh?|XX?|HH?|\*+|\.\.|--)?[:.]|')([0-5]\d)(:\d\d)?|([0-5]?\d)()'"
)
# `6 45`, `6+45`, `6*45`, `6u45`, or `6/45`, which is the British notation for a pass.
_OTHER_SEPARATOR = re.compile(r"(\d\d?)[ +*/u]([0-5]\d)")
# `6.45` followed by seconds, a word or `(+1)`, which therefore is not a decimal number.
_DOT_SEPARATOR = re.compile(r"\A(\d\d?)\.(\d\d)(?:\.(?=\d\d\b)|(?=\W*[^\W\d]| ?\(?\+))")
_DECIMAL = re.compile(r"(?P<integer>\d{1,4})(?:[.,](?P<decimals>\d+))?")


class TimesInMinutes(Diagnostic, code="times_in_minutes", severity="assumption"):
    def __str__(self) -> str:
        return "The times are minutes within the period."


class TimesInHoursAndMinutes(Diagnostic, code="times_in_hours_and_minutes", severity="assumption"):
    number: str
    time: str

    def __str__(self) -> str:
        return f"The times are hours and minutes: {self.number} is {self.time}."


class HourlyServiceAssumed(Diagnostic, code="hourly_service_assumed", severity="assumption"):
    def __str__(self) -> str:
        return "The times are minutes past the hour, so each train runs every hour."


class HalfMinuteIgnored(Diagnostic, code="half_minute_ignored", severity="warning"):
    """A few times end in "h", which may be meant as the half-minute mark "H"."""

    example: str

    def __str__(self) -> str:
        return f'"{self.example}" is read as a whole minute. For a half minute, write H or ½.'


@dataclass(frozen=True)
class _TimeToken:
    """A cell, separated into a time and its annotations.

    Attributes:
        time: The text for `parse_time`, or a bare number. It is empty for a placeholder.
        extra_seconds: The seconds that a fraction such as ½ adds.
        omits_hour: The cell has only minutes past the hour, to which `time` adds the hour 0.
        flags: The boolean columns that its annotations set.
    """

    time: str
    extra_seconds: int = 0
    omits_hour: bool = False
    flags: tuple[str, ...] = ()


@dataclass(frozen=True)
class _NumberNotation:
    """The clock time for each bare number of a sheet, and the assumption behind them, if any."""

    times: Mapping[str, str] = field(default_factory=dict)
    assumption: Diagnostic | None = None


def parse_call_times(calls: SheetCalls, period: float | None) -> SheetCalls:
    """Parse the arrivals and departures into minutes, unwrapping those that wrap around.

    `period` is the user's period in minutes, if any. Annotations of the times set the columns
    `pass`, `no_boarding` and `no_alighting`, and times without hours may set `every`.
    """
    every = calls.rows["every"]
    calls.reject_rows(
        ~pl.col("every").is_between(1, MAX_DURATION_MINUTES),
        f"every is {{every:g}}, but must be from 1 to {MAX_DURATION_MINUTES:,} minutes",
    )
    texts = pl.concat([calls.rows[column] for column in TIME_COLUMNS]).drop_nulls()
    texts = texts.unique(maintain_order=True)
    is_standard = texts.str.contains(r"^\d+:\d\d(:\d\d)?$")
    # H is the British mark for a half minute, but if all times end in H it means "hours".
    h_is_half = not texts.filter(texts.str.contains(r"\d")).str.ends_with("H").all()
    tokens = {
        text: _tokenize_time(text, h_is_half=h_is_half) for text in texts.filter(~is_standard)
    }
    uses_colons = is_standard.any() or any(
        ":" in text and ":" in token.time and not token.omits_hour for text, token in tokens.items()
    )
    max_period = max(np.nan_to_num(every.to_numpy()).max(), period or 0, 60)
    notation = _infer_number_notation(calls, tokens, max_period, uses_colons=uses_colons)

    def match_cells(condition: Callable[[_TimeToken], bool]) -> list[pl.Series]:
        """Return masks of the arrivals and of the departures whose token meets `condition`."""
        matching = [text for text, token in tokens.items() if condition(token)]
        return [calls.rows[column].is_in(matching, nulls_equal=True) for column in TIME_COLUMNS]

    def set_flag(flag: str) -> pl.Expr:
        in_arrival, in_departure = match_cells(lambda token: flag in token.flags)
        return pl.when(in_arrival | in_departure).then(True).otherwise(flag).alias(flag)

    times = {text: notation.times.get(t.time, t.time) or None for text, t in tokens.items()}
    extra_minutes = {text: token.extra_seconds / 60 for text, token in tokens.items()}
    normalized = replace(calls, rows=calls.rows.with_columns(pl.col(TIME_COLUMNS).replace(times)))
    parsed = normalized.parse_columns([Column(c, "time", nullable=True) for c in TIME_COLUMNS])
    rows = parsed.rows.with_columns(
        *(
            pl.col(c) + calls.rows[c].replace_strict(extra_minutes, default=0.0)
            for c in TIME_COLUMNS
        ),
        *map(set_flag, ("pass", "no_boarding", "no_alighting")),
    )
    diagnostics = [notation.assumption] if notation.assumption else []
    omits_hour = np.stack(match_cells(lambda token: token.omits_hour), axis=1).ravel()
    if (
        (omits_hour.any() or isinstance(notation.assumption, TimesInMinutes))
        and not (rows[TIME_COLUMNS].to_numpy() >= 60).any()
        and every.is_null().all()
        and (period or 60) % 60 == 0
    ):
        rows = rows.with_columns(every=60.0)
        diagnostics.append(HourlyServiceAssumed())
    unwrapper = TimeUnwrapper(calls, rows, omits_hour)
    rows = unwrapper.unwrap_times(period)
    diagnostics += unwrapper.iter_warnings()
    if 0 < len(suffixed := texts.filter(texts.str.contains(r":\d\dh$"))) < is_standard.sum():
        diagnostics.append(HalfMinuteIgnored(example=suffixed[0]))
    return replace(calls, rows=rows, diagnostics=(*calls.diagnostics, *diagnostics))


@functools.lru_cache(TEXT_CACHE_SIZE)
def estimate_minutes(text: str) -> int:
    """Return the minutes after midnight of a time such as `7:05`, `0705` or `7.05 PM`.

    The result is −1 for a time without an hour, and for any other text. It serves to order times
    before the notation of their sheet is known.
    """
    if re.fullmatch(r"[01][.,]\d{3,}", text):
        return round(MINUTES_PER_DAY * float(text.replace(",", ".")))
    if (match := HOUR_AND_MINUTES.match(text)) is None or _MINUTES_ONLY.match(text):
        return -1
    hour = int(match["hour"])
    if meridiem := match["meridiem"]:
        hour = hour % 12 + 12 * (meridiem in "pP")
    return 60 * hour + int(match["minutes"])


def _tokenize_time(text: str, *, h_is_half: bool) -> _TimeToken:
    """Separate the text of a cell into a normalised time and its annotations.

    Parentheses mark a pass, and the suffixes "u" and "s" mean "pick up only" and "set down only".
    With `h_is_half`, "H" after any two digits is half a minute; otherwise only after `HHMM`.
    The mark of a footnote, such as an asterisk, is dropped.
    """
    if re.fullmatch(r"[^\w#?]+", text):
        return _TimeToken("")
    text = text.rstrip("*†‡ ")
    is_pass = text.startswith("(") and text.endswith(")") and text.count("(") == 1
    time = text[1:-1].strip() if is_pass else text
    time = re.sub(r"(?<=\d\d)H\Z" if h_is_half else r"(?<=\A\d{4})H\Z", "½", time)
    time = re.sub(r"(?<=\A\d{4})h\Z", "½", time)
    time = re.sub(r"\A([^:.,]*:\d\d)[.,]5\Z", r"\1½", time)
    extra_seconds, suffix = 0, None
    if match := re.fullmatch(r"(.*?\d) ?([¼½¾]|(?<= )1/2)? ?([usx])?", time):
        time, extra_seconds, suffix = match[1], _FRACTION_SECONDS.get(match[2], 0), match[3]
    time = time if time.isascii() or re.search("[¼½¾]", time) else normalize("NFKC", time)
    if minutes := _MINUTES_ONLY.fullmatch(time):
        time = f"0:{minutes[1] or minutes[3]:0>2}{minutes[2] or ''}"
    elif match := _OTHER_SEPARATOR.fullmatch(time):
        time, is_pass = f"{match[1]}:{match[2]}", is_pass or "/" in time
    else:
        time = _DOT_SEPARATOR.sub(lambda m: f"{m[1]}:{m[2]}{':' * m[0].endswith('.')}", time)
    flags = {"pass": is_pass, "no_alighting": suffix == "u", "no_boarding": suffix == "s"}
    return _TimeToken(time, extra_seconds, bool(minutes), tuple(filter(flags.get, flags)))


def _infer_number_notation(
    calls: SheetCalls, tokens: dict[str, _TimeToken], max_period: float, *, uses_colons: bool
) -> _NumberNotation:
    """Decide whether the bare numbers among the times are minutes (45) or hours and minutes (645).

    All numbers of a sheet have the same notation.

    Args:
        calls: The calls with unparsed times, for error messages.
        tokens: The token of each cell text that is not a standard time.
        max_period: The longest interval or period, in minutes, that the numbers could lie within.
        uses_colons: Other times of the sheet are written with a colon.

    Raises:
        InputError: The notation is ambiguous.
    """
    numbers = {text: m for text, token in tokens.items() if (m := _DECIMAL.fullmatch(token.time))}
    matches = numbers.values()
    # Fractions of a day are parsed by `parse_columns`.
    if not numbers or any(int(m["integer"]) <= 2 and len(m["decimals"] or "") > 2 for m in matches):
        return _NumberNotation()
    clock_times = {m[0]: _format_as_hours_and_minutes(m) for m in matches}
    if uses_colons:
        unambiguous = re.compile(r"0?[1-9]\d?[.,][0-5]\d|00[.,][0-5]\d|0\d[0-5]\d")
        return _NumberNotation({n: t for n, t in clock_times.items() if unambiguous.fullmatch(n)})

    integers = [int(m["integer"]) for m in matches]
    decimals = {m["decimals"] or "" for m in matches}
    has_four_digits = any(len(m["integer"]) == 4 for m in matches)
    has_half_minutes = decimals <= {"", "0", "5"} and (
        max(integers) >= 30 or any(token.omits_hour for token in tokens.values())
    )
    if (
        max(integers) < max_period
        and not has_four_digits
        and (decimals == {""} or has_half_minutes)
    ):
        times = {m[0]: format_time(float(m[0].replace(",", "."))) for m in matches}
        return _NumberNotation(times, TimesInMinutes())

    if decimals <= {"", "0", "00"} and max(integers) >= 60:
        invalid = {text: m for text, m in numbers.items() if int(m["integer"]) % 100 >= 60}
        if invalid or not (has_four_digits or len({n // 100 for n in integers}) > 1):
            raise _make_ambiguity_error(calls, invalid or numbers, _describe_as_minutes)
    else:
        # A spreadsheet drops the last zero of 7.10, and 7.25 or 7.5 may be decimal hours.
        invalid = {
            text: m
            for text, m in numbers.items()
            if not re.match(r"\Z|[0-5]\d?\Z", m["decimals"] or "")
        }
        excludes_hours = any(len(d) == 2 and d not in ("25", "50", "00") for d in decimals)
        if invalid or not (excludes_hours or all(len(digits) == 2 for digits in decimals)):
            fractional = {
                text: m for text, m in numbers.items() if (m["decimals"] or "").strip("0")
            }
            raise _make_ambiguity_error(calls, invalid or fractional or numbers, _describe_as_hours)
    example = max(clock_times, key=len)
    assumption = TimesInHoursAndMinutes(number=example, time=clock_times[example])
    return _NumberNotation(clock_times, assumption)


def _make_ambiguity_error(
    calls: SheetCalls,
    numbers: dict[str, re.Match[str]],
    describe_alternative: Callable[[re.Match[str]], str],
) -> InputError:
    """Return the error for the first cell whose text is in `numbers`, with both of its meanings.

    One meaning is hours and minutes, and `describe_alternative` formats the other.
    """
    texts = (text for row in calls.rows[TIME_COLUMNS].iter_rows() for text in row)
    index, text = next((index, text) for index, text in enumerate(texts) if text in numbers)
    number, column = numbers[text], TIME_COLUMNS[index % 2]
    return InputError(
        f'{calls.format_cell_location(index // 2, column)}: {column} "{text}" could be '
        f"{_format_as_hours_and_minutes(number)} or {describe_alternative(number)}. "
        "Write the times with a colon, as 7:05"
    )


def _format_as_hours_and_minutes(number: re.Match[str]) -> str:
    """Format a match of `_DECIMAL` as a clock time: both 645 and 6.45 give `6:45`."""
    integer = int(number["integer"])
    if len(number["integer"]) > 2 or integer >= 48:
        return f"{integer // 100}:{integer % 100:02}"
    return f"{integer}:{number['decimals'] or '':0<2}"


def _describe_as_minutes(number: re.Match[str]) -> str:
    """Describe a match of `_DECIMAL` as a number of minutes, followed by that clock time."""
    return f"minute {number['integer']}, which is {format_time(int(number['integer']))}"


def _describe_as_hours(number: re.Match[str]) -> str:
    """Describe a match of `_DECIMAL` as decimal hours, followed by that clock time."""
    return f"{number[0]} hours, which is {format_time(60 * float(number[0].replace(',', '.')))}"
