import json
import tomllib

import pytest

import maxplus as mp

VARDEN = mp.examples.path("varden")
SHUTTLE = (
    "train,stop,arrival,departure,every\n"
    'a,"A ""1""",,0:00,60\na,B,0:10,0:20,\na,C,0:30,,\n'
    'b,"A ""1""",,0:04,60\nb,B,0:14,0:15,\nb,C,0:25,,\n'
    'c,C,,0:35,60\nc,B,0:45,0:46,\nc,"A ""1""",0:56,,\n'
)


@pytest.mark.parametrize(
    "source",
    ["gtfs/caltrain.zip", "netzgrafik/swiss-long-distance.json", "railml/opentrack-zurich.railml"],
)
def test_inferred_file_is_short_and_changes_nothing(cli, shared, tmp_path, source):
    path, output = shared / "data" / source, tmp_path / "railway.toml"
    assert len(cli("infer", path, "--out", output).stdout.splitlines()) <= 40
    assert len(output.read_text(encoding="utf-8").splitlines()) < 100
    before, after = mp.read(path), mp.read(path, assumptions=output)
    assert after.activities.equals(before.activities)
    assert after.diagnostics == before.diagnostics


def test_inferred_file_keeps_the_given_assumptions(cli, tmp_path):
    given, output = mp.examples.path("assumptions"), tmp_path / "railway.toml"
    path = mp.examples.path("timetable")
    flags = "--headway", "none", "--uncoupled", "R1", "X2", "--connection", "Carden", "R1", "X2"
    cli("infer", path, "--assumptions", given, *flags, "--out", output)
    changes = {"uncoupled": [("R1", "X2")], "connections": [("Carden", "R1", "X2")]}
    expected = mp.read(path, assumptions=given, headway=None, **changes)
    assert (
        mp.read(path, assumptions=output).build_info.assumptions == expected.build_info.assumptions
    )


def test_corrected_numbers_apply(cli, tmp_path):
    sheet, output = tmp_path / "shuttle.csv", tmp_path / "railway.toml"
    sheet.write_text(SHUTTLE, encoding="utf-8")
    cli("infer", sheet, "--out", output)
    text = output.read_text(encoding="utf-8")
    corrected = text.replace("tracks = 2", "tracks = 1").replace("platforms = 3", "platforms = 1")
    output.write_text(corrected, encoding="utf-8")
    content = json.loads(cli("infer", sheet, "--assumptions", output, "--json").stdout)
    assert {(row["tracks"], row["origin"]) for row in content["sections"]} == {(1, "given")}
    assert [row["platforms"] for row in content["stops"] if row["origin"] == "given"] == [1]
    assert not mp.network.analyze(mp.read(sheet, assumptions=output)).realistic


def test_infer_rejects_a_source_without_trips_and_another_format(cli, tmp_path):
    assert "no trips" in cli("infer", mp.examples.path("regional"), code=2).stderr
    assert ".toml" in cli("infer", VARDEN, "--out", tmp_path / "railway.csv", code=2).stderr


def test_corrected_file_is_not_overwritten(cli, tmp_path):
    output = tmp_path / "railway.toml"
    output.write_text(correction := "headway = 4\n")
    cli("infer", VARDEN, "--out", output, code=2)
    assert output.read_text() == correction


def test_second_round_lists_corrections_and_changes_nothing(cli, tmp_path):
    sheet, first, second = (tmp_path / name for name in ("a.csv", "first.toml", "second.toml"))
    sheet.write_text(SHUTTLE, encoding="utf-8")
    cli("infer", sheet, "--out", first)
    text = first.read_text(encoding="utf-8").replace("tracks = 2", "tracks = 1")
    first.write_text(text.replace("platforms = 3", "platforms = 4"), encoding="utf-8")
    screen = cli("infer", sheet, "--assumptions", first, "--out", second).stdout
    # One stretch of two sections, and one stop.
    assert screen.count("given") == 2
    content = tomllib.loads(text := second.read_text(encoding="utf-8"))
    assert [entry["tracks"] for entry in content["sections"]] == [1]
    assert content["stops"] == [{"stop": "B", "platforms": 4}]
    expected, actual = (mp.read(sheet, assumptions=file) for file in (first, second))
    assert actual.build_info.assumptions == expected.build_info.assumptions
    second.write_text(text.replace("tracks = 1", "tracks = 2"), encoding="utf-8")
    assert mp.read(sheet, assumptions=second).infrastructure.sections["tracks"].to_list() == [2, 2]


def test_corrected_section_keeps_the_listed_platforms(cli, tmp_path):
    sheet, output = tmp_path / "shuttle.csv", tmp_path / "railway.toml"
    sheet.write_text(SHUTTLE, encoding="utf-8")
    cli("infer", sheet, "--out", output)
    text = output.read_text(encoding="utf-8")
    assert tomllib.loads(text)["stops"] == [{"stop": "B", "platforms": 3, "inferred": 3}]
    output.write_text(text.replace("tracks = 2", "tracks = 1"), encoding="utf-8")
    stops = mp.read(sheet, assumptions=output).infrastructure.stops
    assert stops.filter(stop="B")["platforms", "origin"].rows() == [(3, "inferred")]


def test_directory_has_the_same_file_as_its_source(cli, tmp_path):
    flags = "--headway", "3", "--turnaround", "6"
    cli("convert", VARDEN, tmp_path / "net", *flags)
    cli("infer", VARDEN, *flags, "--out", expected := tmp_path / "source.toml")
    cli("infer", tmp_path / "net", "--out", actual := tmp_path / "directory.toml")
    assert actual.read_bytes() == expected.read_bytes()
    before, after = mp.read(tmp_path / "net"), mp.read(tmp_path / "net", assumptions=actual)
    assert after.activities.equals(before.activities)
    assert after.diagnostics == before.diagnostics
