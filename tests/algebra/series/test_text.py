import random
import re
from math import inf

import pytest

import maxplus as mp
from maxplus import Series

MACHINE = Series(p=[(0, 1)], q=[(2, 3)], r=(3, 4))
TEXT_BY_NOTATION = {
    "unicode": "γ⁰δ¹ ⊕ γ²δ³(γ³δ⁴)*",
    "ascii": "g^0 d^1 + g^2 d^3 (g^3 d^4)*",
    "latex": r"\gamma^{0}\delta^{1} \oplus \gamma^{2}\delta^{3}(\gamma^{3}\delta^{4})^*",
}
PEER_TEXTS = ["g^0 d^1+(g^2 d^3)[g^3 d^4]*", "g0.d1+(g2.d3).[g3.d4]*"]


def test_series_formats_in_each_notation():
    assert {notation: MACHINE.text(notation) for notation in TEXT_BY_NOTATION} == TEXT_BY_NOTATION
    assert str(MACHINE) == TEXT_BY_NOTATION["unicode"]
    assert eval(repr(MACHINE)) == MACHINE
    assert MACHINE._repr_latex_() == f"${TEXT_BY_NOTATION['latex']}$"
    assert [str(s) for s in (Series.EPSILON, Series.E, Series.TOP)] == ["ε", "e", "⊤"]
    assert repr(Series.from_dates(range(1000))) == "<Series of 1,000 terms, r=(0, 0)>"


@pytest.mark.parametrize(
    "text",
    [
        *TEXT_BY_NOTATION.values(),
        *PEER_TEXTS,
        f"${TEXT_BY_NOTATION['latex']}$",
        "\ufeff g^0 d^1+( g^2 d^3)[ g^3 d^4]*\r\n",
        "d\u00a0(e + g^2 d^2\n (γ^3 ⊗ δ^4)∗)",
    ],
)
def test_parse_accepts_each_notation(text):
    assert Series.parse(text) == MACHINE


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("eps+( g^1 d^2)[ g^0 d^0]*", [(1, 2)]),
        ("g-1.d-3+g2.d+inf", [(-1, -3), (2, inf)]),
        ("γ⁻¹δ⁻³ ⊕ γ²δ^∞", [(-1, -3), (2, inf)]),
        ("g^2 d*", [(2, inf)]),
        ("(g d + e)^2", [(0, 0), (1, 1), (2, 2)]),
        ("g^1 d^2147483647", [(1, 2**31 - 1)]),
    ],
)
def test_parse_reads_polynomials(text, terms):
    assert Series.parse(text) == Series(terms)


def test_parse_reads_minmaxgd_infinity():
    texts = {
        " g^3 d^2147483647": Series.monomial(3, inf),
        " g^-2147483648 d^2147483647": Series.TOP,
        " g^2147483647 d^-2147483647": Series.EPSILON,
    }
    assert {text: Series.parse(text, infinity=2**31 - 1) for text in texts} == texts


@pytest.mark.parametrize(
    ("text", "location", "cause"),
    [
        ("", "column 1", "the text ends"),
        ("γ²δ³ ⊕ x", "column 8", 'found "x"'),
        ("(g d", "column 5", 'expected ")"'),
        ("[g d)*", "column 5", 'expected "]"'),
        ("g^ d", "column 4", "an integer"),
        ("g^2 d^1.5", "column 7", "an integer"),
        ("g^2*d^3", "column 4", "is the star"),
        ("e +\n g^2 ?", "line 2, column 6", 'found "?"'),
        ("e + (g^-1)*", "column 11", "no periodic form"),
        ("d^99999999999999999999", "column 3", "64 bits"),
        ("(" * 10**5, "column 101", "nested"),
        ("g \ud800", "column 3", "found"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_parse_error_reports_column(text, location, cause):
    with pytest.raises(mp.MaxPlusError) as error:
        Series.parse(text)
    assert str(error.value).startswith(f"{location}: ")
    assert cause in str(error.value)


def test_parse_error_marks_column_and_escapes_control_characters():
    with pytest.raises(mp.InputError) as error:
        Series.parse("g d \x1b[2J")
    assert str(error.value).splitlines()[1:] == ["  g d ?[2J", "      ^"]


def test_fuzzed_text_round_trips_or_reports_column():
    rng, parsed_count = random.Random(1), 0
    seeds = [*TEXT_BY_NOTATION.values(), *PEER_TEXTS, "eps + top g^-inf d^inf", "(γ⁻¹δ⁻² + e)^3"]
    tokens = [*"gde()[]{}^*+-.$ 019γδ⁻²∞ε⊤⊕\\\n\0é🚆", "inf", r"\left(", "9" * 19, "9" * 25]
    for _ in range(20_000):
        characters = list(rng.choice(seeds))
        for _ in range(rng.randint(1, 3)):
            position = rng.randrange(len(characters) + 1)
            characters[position : position + rng.randint(0, 2)] = rng.choices(
                tokens, k=rng.randint(0, 2)
            )
        text = "".join(characters)
        try:
            series = Series.parse(text)
        except (mp.InputError, mp.LimitError) as error:
            column = re.match(r"(?:line \d+, )?column (\d+): ", str(error))
            assert 1 <= int(column[1]) <= len(text) + 1, text
        else:
            parsed_count += 1
            assert Series.parse(series.text(rng.choice(list(TEXT_BY_NOTATION)))) == series, text
    assert parsed_count > 1000
