"""Formatting of numbers, times and lists for messages."""

import re
from collections.abc import Iterable
from fractions import Fraction

_CONTROL_CHARACTERS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def format_suggestion(word: str, candidates: Iterable[str], limit: int = 1) -> str:
    """Return ` Did you mean "…"?` for the closest `candidates`, or "" if none is close.

    It names at most `limit` candidates that resemble `word`, ignoring case, and starts with a space
    so that it can be appended to a sentence.
    """
    import difflib

    folded = {name.casefold(): name for name in candidates}
    matches = difflib.get_close_matches(word.casefold(), folded, n=limit)
    quoted = format_list((f'"{folded[name]}"' for name in matches), conjunction="or")
    return f" Did you mean {quoted}?" if matches else ""


def format_list(items: Iterable[str], limit: int = 6, conjunction: str = "and") -> str:
    """Join `items` as `a, b and c`, or beyond `limit` as `a, b and 7 more`.

    `conjunction` precedes the last item. The result is "" if there are no `items`.
    """
    names = list(items)
    if len(names) > limit:
        names = [*names[: limit - 1], f"{len(names) - limit + 1:,} more"]
    return (
        f"{', '.join(names[:-1])} {conjunction} {names[-1]}" if len(names) > 1 else "".join(names)
    )


def format_count(count: int, noun: str, plural: str | None = None) -> str:
    """Return `count` with the singular `noun` or its `plural`: `1 train` or `1,200 trains`.

    `plural` defaults to `noun` + "s".
    """
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def format_decimal(value: float | Fraction, decimals: int = 2) -> str:
    """Round to `decimals` decimals, without trailing zeros. A non-zero value never shows as 0."""
    text = f"{float(value) + 0.0:,.{decimals}f}"
    if value and not text.strip("-0."):
        return f"{float(value):.2g}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def format_time(minutes: float | Fraction) -> str:
    """Return minutes after midnight as `7:05`, `25:10` or `7:05:30`."""
    seconds = round(abs(float(minutes)) * 60)
    text = f"{'-' if minutes < 0 else ''}{seconds // 3600}:{seconds // 60 % 60:02}"
    return f"{text}:{seconds % 60:02}" if seconds % 60 else text


def escape_control_characters(text: str) -> str:
    """Replace terminal control characters and bidirectional overrides by their escapes."""
    return _CONTROL_CHARACTERS.sub(lambda match: ascii(match.group())[1:-1], text)


def format_duration(minutes: float | Fraction) -> str:
    """Format a duration in minutes as `2 min`, `1 min 30 s` or `0.6 s`."""
    sign, seconds = "-" if minutes < 0 else "", abs(float(minutes)) * 60
    if 0 < seconds < 59.95:
        return f"{sign}{format_decimal(seconds, 1)} s"
    full_minutes, remaining_seconds = divmod(round(seconds), 60)
    return f"{sign}{full_minutes:,} min" + (f" {remaining_seconds} s" if remaining_seconds else "")
