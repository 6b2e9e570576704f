"""Parsing the days of the week on which trips run, such as `Mo-Fr`, `Saturdays` and `12345--`."""

import functools
import re

from maxplus._io.columns import normalize_header

# Monday is 0, as in `datetime.date.weekday`.
type Weekdays = frozenset[int]

ALL_DAYS: Weekdays = frozenset(range(7))
DAY_NAMES = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def _map_days(words_by_days: dict[str, str]) -> dict[str, Weekdays]:
    """Map each of the space-separated words to its days, which its key lists as digits."""
    return {
        word: frozenset(map(int, digits))
        for digits, words in words_by_days.items()
        for word in words.split()
    }


_DAYS_BY_WORD = _map_days(
    {
        "0": "monday montag lundi maandag lunedi lunes",
        "1": "tuesday dienstag mardi dinsdag martedi martes",
        "2": "wednesday mittwoch mercredi woensdag mercoledi miercoles",
        "3": "thursday donnerstag jeudi donderdag giovedi jueves",
        "4": "friday freitag vendredi vrijdag venerdi viernes",
        "5": "saturday samstag samedi zaterdag sabato sabado",
        "6": "sunday sonntag dimanche zondag domenica domingo",
        "01234": "weekday werktag wochentag werkdag werkdagen laborable",
        "56": "weekend wochenende",
        "0123456": "daily taglich quotidien dagelijks giornaliero diario",
    }
)
_DAYS_BY_ABBREVIATION = _map_days(
    {
        "0": "m mo mon ma lu lun",
        "1": "tu tue tues di",
        "2": "w we wed mi wo",
        "3": "th thu thur thurs do",
        "4": "f fr fri vr ve ven vie",
        "5": "sa sat za sam sab",
        "6": "su sun so zo dim dom",
        "01234": "mf sx",
    }
)
_RANGE_WORDS = ("-", "–", "to", "through", "thru", "bis", "a", "au", "al", "tot")
_FILLER_WORDS = (
    *_RANGE_WORDS,
    "only",
    "and",
    "nur",
    "und",
    "et",
    "du",
    "en",
    "holiday",
    "holidays",
)
_NEGATIONS = frozenset(
    {"no", "not", "except", "excluding", "kein", "keine", "nicht", "ausser", "sauf", "pas"}
    | {"niet", "geen", "behalve", "non", "escluso", "excepto"}
)


@functools.lru_cache(4096)
def parse_weekdays(text: str, *, is_title: bool = False) -> Weekdays | None:
    """Return the days that `text` names, or `None` if it names none or negates them.

    Only a title may have other words. An abbreviation among them counts only in a range, and a day
    before a number, as in "from Sunday 13 December", is a date.
    """
    if text == "SO":  # British "Saturdays only", unlike German "So"
        return frozenset({5})
    tokens = [normalize_header(token) or token for token in re.findall(r"\w+|[-–]", text[:200])]
    named_days = [_get_days(token) for token in tokens]
    has_other_words = any(
        not days and token not in _FILLER_WORDS
        for token, days in zip(tokens, named_days, strict=True)
    )
    if len(text) < 2 or (has_other_words and not is_title) or _NEGATIONS.intersection(tokens):
        return None
    result: set[int] = set()
    for index, (token, days) in enumerate(zip(tokens, named_days, strict=True)):
        following = [*tokens[index + 1 : index + 3], "", ""]
        if days and following[0] in _RANGE_WORDS and (last_days := _get_days(following[1])):
            day_count = (max(last_days) - min(days)) % 7 + 1
            result.update((min(days) + offset) % 7 for offset in range(day_count))
        elif not has_other_words or not (
            token in _DAYS_BY_ABBREVIATION or _is_date(days, following)
        ):
            result |= days
    return frozenset(result) or None


def parse_day_numbers(text: str) -> Weekdays | None:
    """Return the days of `1-5`, `12345--` or `1111100`, in which Monday is first, or `None`."""
    if match := re.fullmatch(r"([1-7]) ?[-–] ?([1-7])", text):
        return frozenset(range(int(match[1]) - 1, int(match[2]))) or None
    if re.fullmatch(r"[01]{7}", text):
        return frozenset(day for day, flag in enumerate(text) if flag == "1") or None
    if re.fullmatch(r"[0-7 ,._-]+", text):
        return frozenset(int(digit) - 1 for digit in re.findall("[1-7]", text)) or None
    return None


def _get_days(token: str) -> Weekdays:
    """Return the days of a normalised word, which may be a plural. The result may be empty."""
    days = _DAYS_BY_WORD.get(token) or _DAYS_BY_WORD.get(token.removesuffix("s"))
    return days or _DAYS_BY_ABBREVIATION.get(token, frozenset())


def _is_date(days: Weekdays, following_tokens: list[str]) -> bool:
    """Return whether a word for `days` starts a date, as in "Sunday 13 May" or "Sunday, May 13"."""
    return len(days) == 1 and any(token[:1].isdigit() for token in following_tokens[:2])
