"""Fuzzing the CIF and railML readers, which may raise only the package's own errors."""

import random
import re

import pytest

import maxplus as mp
from tests.formats.railways import (
    CIF,
    make_direct_part,
    make_element,
    make_part,
    make_point,
    make_railml,
    make_train,
)
from tests.formats.test_damaged import CELL_TEXTS, ROUNDS, damage_bytes

SECTION = make_element("sectionTT", make_element("runTimes", minimalTime="PT4M"), distance=3)
CONNECTION = make_element("connection", trainRef="t2", connOperation="meet", minConnTime="PT2M")
PUBLISHED = make_element(
    "times", scope="published", arrival="08:04:00+02:00", departure="06:05:00Z"
)
RAILML = make_railml(
    make_element("operatingPeriod", id="o", bitMask="0110", dayOffset=0, startDate="2027-03-01"),
    make_element("operatingPeriod", make_element("operatingDay", operatingCode="1111100"), id="w"),
    make_part(
        "p",
        make_point("A", None, "07:00", SECTION),
        make_point("B", ocpType="pass", children=PUBLISHED),
        make_point("C", "07:10", children=CONNECTION),
        period="o",
    ),
    make_direct_part("q", "C", "07:12", "D", "07:20", period="w"),
    make_direct_part("r", "C", "07:30", "A", "07:40"),
    make_train(1, "p", "q"),
    make_train(2, "r", scope="secondaryEnd"),
    make_train(3, "p", "r", type="commercial"),
    make_element(
        "rostering",
        *(make_element("blockPart", id=f"b{ref}", trainPartRef=ref) for ref in "pr"),
        *(
            make_element(
                "block",
                make_element("blockPartSequence", make_element("blockPartRef", ref=f"b{ref}")),
                id=f"k{ref}",
            )
            for ref in "pr"
        ),
        make_element("circulation", blockRef="kp", nextBlockRef="kr"),
    ),
)


def damage_cif(rng):
    lines = [line.ljust(80) for line in CIF]
    for _ in range(rng.randint(1, 2)):
        row, column = rng.randrange(len(lines)), rng.choice([rng.randrange(40), 79])
        line = lines[row][:column] + rng.choice("09 HCODé") + lines[row][column + 1 :]
        lines[row] = rng.choice([line, line, line, "", rng.choice(lines)])
    return "\n".join(lines)


def damage_railml(rng):
    tokens = RAILML.split('"')
    for _ in range(rng.randint(1, 3)):
        tokens[rng.randrange(1, len(tokens), 2)] = rng.choice(
            rng.choice([CELL_TEXTS, tokens[1::2]])
        )
    name = rng.choice(re.findall(r"<(\w+)", RAILML))
    return re.sub(rf"(</?){name}\b", r"\1other", '"'.join(tokens), count=rng.choice([0, 2]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "damage"), [("a.cif", damage_cif), ("a.xml", damage_railml)])
def test_damaged_file_raises_only_maxplus_errors(name, damage, tmp_path):
    outcomes = set()
    for seed in range(ROUNDS):
        rng, path = random.Random(seed), tmp_path / f"{seed}{name}"
        path.write_text(damage(rng), "utf-8")
        if rng.random() < 0.1:
            damage_bytes(rng, path)
        try:
            mp.read(path, period=None)
            outcomes.add("read")
        except mp.MaxPlusError:
            outcomes.add("rejected")
        except BaseException as error:
            error.add_note(f"The damaged file is {path}")
            raise
    assert outcomes == {"read", "rejected"}
