"""Parsers for numbers, times, durations, dates and booleans, as people and spreadsheets write them.

Each parser raises `ValueError` with a predicate such as "is not a number". The caller puts the
quoted text in front of it.
"""

import datetime
import math
import re
import unicodedata

MINUTES_PER_DAY = 1440
SECONDS_PER_DAY = 86_400

# In a number such as 1,234 the mark may be a thousands separator or a decimal mark.
AMBIGUOUS_NUMBER_PATTERN = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"

_FLOAT = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_TIME = re.compile(
    r"(?:(?P<date>\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]19\d\d)[ t]+)?"
    r"(?P<hours>\d{1,3})(?: ?[:h] ?(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<meridiem>[ap])\.? ?(?:m\.?)?|uhr|h)?(?: ?\(?\+(?P<days>\d)\)?)?"
)
_NUMBER_WITH_UNIT = re.compile(
    r"(.*\d) ?(s|secs?|seconds?|'|mins?\.?|minut(?:e|es|en|i|os)|h|hours?)"
)
_BOOLEANS = {
    **dict.fromkeys(("yes", "y", "true", "1", "x", "ja", "oui", "wahr", "vrai"), True),
    **dict.fromkeys(("j", "waar", "si", "sì", "sí", "vero", "verdadero"), True),
    **dict.fromkeys(("no", "n", "false", "0", "nein", "non", "falsch", "faux"), False),
    **dict.fromkeys(("nee", "onwaar", "falso"), False),
}


def _normalize_text(text: str) -> str:
    """Return `text` stripped, in lower case and NFKC, with an ASCII minus sign."""
    return unicodedata.normalize("NFKC", text).strip().lower().replace("−", "-")


def parse_number(text: str, decimal_comma: bool = False) -> float:
    """Parse a finite number. The ambiguous "1,234" is 1.234 if `decimal_comma`, else an error."""
    text = _normalize_text(text)
    if re.fullmatch(r"[+-]?\d{1,3}([ '’]\d{3})+([.,]\d+)?", text):
        text, decimal_comma = re.sub("[ '’]", "", text), True
    elif re.fullmatch(r"[+-]?\d{1,3}((,\d{3})+\.\d+|(,\d{3}){2,})", text):
        text = text.replace(",", "")
    elif re.fullmatch(r"[+-]?\d{1,3}((\.\d{3})+,\d+|(\.\d{3}){2,})", text):
        text, decimal_comma = text.replace(".", ""), True
    if "," in text and not decimal_comma and re.fullmatch(AMBIGUOUS_NUMBER_PATTERN, text):
        raise ValueError(describe_ambiguous_number(text))
    text = text.replace(",", ".")
    if not _FLOAT.fullmatch(text) or not math.isfinite(value := float(text)):
        raise ValueError("is not a number")
    return value


def describe_ambiguous_number(text: str) -> str:
    """Return the error predicate for a number such as "1,234", with both of its values."""
    as_integer, as_decimal = re.sub("[.,]", "", text), float(text.replace(",", "."))
    return f"could mean {as_integer} or {as_decimal:g}. Write it without a thousands separator"


def parse_time_with_date(text: str) -> tuple[int | None, float]:
    """Parse a time of day into the ordinal of its date, or `None`, and minutes after midnight.

    A spreadsheet shows a time past 24:00 with a date just after its epoch (1900 or 1904). Such a
    date is added to the minutes, and is not returned.
    """
    match = _TIME.fullmatch(_normalize_text(text))
    if not match or not (match["minutes"] or match["meridiem"]):
        raise ValueError("is not a time. Write it as 7:05 or 07:05:30")
    hours = int(match["hours"])
    if match["meridiem"]:
        if hours > 12:
            raise ValueError("is not a time: with AM or PM the hour is at most 12")
        hours = hours % 12 + 12 * (match["meridiem"] == "p")
    seconds = float((match["seconds"] or "0").replace(",", "."))
    minutes = MINUTES_PER_DAY * int(match["days"] or 0) + 60 * hours + int(match["minutes"] or 0)
    if not match["date"]:
        return None, minutes + seconds / 60
    # A spreadsheet stores a time as a fraction of a day, so the seconds have a rounding error.
    time = minutes + round(seconds) / 60
    date_parts = [int(part) for part in re.split("[-./]", match["date"])]
    if "-" not in match["date"]:
        *day_and_month, year = date_parts
        if year not in (1900, 1904) or min(day_and_month) > 1:
            raise ValueError("has a date whose day and month are ambiguous. Remove the date")
        days = 0 if 0 in day_and_month else max(day_and_month) - (year == 1904)
        return None, MINUTES_PER_DAY * days + time
    try:
        date = datetime.date(*date_parts)
    except ValueError:
        raise ValueError("has a date that does not exist") from None
    if date.year > 1904:
        return date.toordinal(), time
    epoch = datetime.date(1904, 1, 1) if date.year == 1904 else datetime.date(1899, 12, 31)
    return None, MINUTES_PER_DAY * max((date - epoch).days, 0) + time


def parse_time(text: str) -> float:
    """Parse a time of day that has no date into minutes after midnight."""
    date_ordinal, minutes = parse_time_with_date(text)
    if date_ordinal is not None:
        raise ValueError("has a date. Write the time alone, as 7:05")
    return minutes


def parse_duration(text: str, decimal_comma: bool = False) -> float:
    """Parse `1.5`, `1½`, `90 s`, `1.5 min` or `0:01:30` into minutes.

    The ambiguous "1,234" is 1.234 if `decimal_comma`, and otherwise raises `ValueError`, as do
    invalid text and "1:30", which could be hours or minutes.
    """
    if fraction := re.match(r"(\d{0,9}) ?([¼½¾])", text):
        text = f"{int(fraction[1] or 0) + unicodedata.numeric(fraction[2])}{text[fraction.end() :]}"
    text = _normalize_text(text)
    if re.fullmatch(r"\d+:\d\d", text):
        raise ValueError("could be hours or minutes. Write minutes as 1.5, or 0:01:30")
    if ":" in text:
        return parse_time(text)
    if match := _NUMBER_WITH_UNIT.fullmatch(text):
        value, unit = parse_number(match[1], decimal_comma), match[2][0]
        return value / 60 if unit == "s" else value * 60 if unit == "h" else value
    return parse_number(text, decimal_comma)


def parse_date(text: str) -> datetime.date:
    """Parse a date that starts with its year, such as `2021-09-07` or `20210907`."""
    text = _normalize_text(text).removesuffix(" 00:00:00").replace("/", "-")
    # A spreadsheet treats 20210907 as a number, and may save it as 20,210,907 or 2.0210907E+07.
    if match := re.fullmatch(r"(\d\d)[,. ']?(\d{3})[,. ']?(\d{3})([.,]0+)?", text):
        text = "".join(match.groups()[:3])
    elif re.fullmatch(r"\d[.,]\d{7}e\+?0?7", text):
        text = text[0] + text[2:9]
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        raise ValueError("is not a date. Write it as 2021-09-07 or 20210907") from None


def parse_boolean(text: str) -> bool:
    """Parse yes or no in one of six languages, `x`, or the number 0 or 1."""
    word = re.sub(r"(?<=^[01])([.,]0+)?(e\+?0+)?$", "", _normalize_text(text))
    if word not in _BOOLEANS:
        raise ValueError("is neither yes nor no")
    return _BOOLEANS[word]
