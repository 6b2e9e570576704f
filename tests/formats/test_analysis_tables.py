import pytest

import maxplus as mp
from maxplus.formats import read_random_delays, read_waiting_limits
from maxplus.network import RandomDelay


@pytest.fixture(scope="module")
def net():
    return mp.read(mp.examples.path("regional"))


@pytest.fixture
def write_table(tmp_path):
    def write_text(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_text(text, encoding)
        return tmp_path / "table.csv"

    return write_text


def test_read_random_delays_orders_distributions_by_specificity(net, write_table):
    text = (
        "Line;Kind;Delay;Count;Probability\n"
        "R3;Run;1,5;2;\n;;0;;\nR3;Run;30 s;;\n;dwell;2;;0,25\n;;0;;\n"
    )
    assert read_random_delays(write_table(text, "utf-16"), net) == [
        RandomDelay.observed([0, 0]),
        RandomDelay.exponential(2, probability=0.25, kind="dwell"),
        RandomDelay.observed([0.5, 1.5], weights=[1, 2], kind="run", line="R3"),
    ]


def test_read_random_delays_warns_of_clipped_and_unused_rows(net, write_table):
    with pytest.warns(UserWarning) as warnings:
        delays = read_random_delays(write_table("stop,delay\nVarden,-1\nVardn,2\nVarden,3\n"), net)
    assert delays == [RandomDelay.observed([0, 3], stop="Varden")]
    assert "line 2: a negative delay counts as 0" in str(warnings[0].message)
    assert 'line 3: the network has no stop "Vardn". Did you mean' in str(warnings[1].message)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("delay\n", "no delay below the header"),
        ("kind,delay\nrun,1\ndwel,1\n", 'line 3: the kind "dwel".*Did you mean "dwell"'),
        ("delay,probability\n0,0.8\n2,0.2\n", 'name the column "count"'),
        ("delay,probability,count\n1,0.5,3\n", "not both"),
        ("delay,probability\n-1,0.5\n", "the mean of an exponential"),
        ("delay,count\n1,0\n", "every count"),
        ("line,delay\nR9,1\n", 'line 2: the network has no line "R9"'),
        ("delay,version\n1,2\n", "version 1"),
    ],
)
def test_read_random_delays_rejects_invalid_table(net, write_table, text, message):
    with pytest.raises(mp.InputError, match=message):
        read_random_delays(write_table(text), net)


def test_read_waiting_limits_applies_last_matching_row(net, write_table):
    limits = read_waiting_limits(write_table("stop,to_line,max_wait\nVarden,,2\n,R3,90 s\n"), net)
    transfers = net.activities.with_row_index().filter(kind="transfer")
    lines = net.events["line"].gather(transfers["target"])
    assert limits == {
        row: 1.5 if line == "R3" else 2 for row, line in zip(transfers["index"], lines, strict=True)
    }
    with pytest.raises(mp.InputError, match='line 2: no transfer has the stop "Vardn"'):
        read_waiting_limits(write_table("stop,max_wait\nVardn,2\n"), net)
