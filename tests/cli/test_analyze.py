import json

import openpyxl

import maxplus as mp

REGIONAL = mp.examples.path("regional")


def test_analyze_prints_swiss_timetable_on_one_screen(cli, shared):
    directory = shared / "data" / "timpasslib" / "Schweiz_Fernverkehr"
    output = cli("analyze", directory).stdout
    for expected in (
        "is stable",
        "112 min 53 s",
        "turns at stop 94",
        "Assumptions",
        "Minimum turnaround: 5 min",
    ):
        assert expected in output
    assert len(output.splitlines()) <= 40
    content = json.loads(cli("analyze", directory, "--json", "--turnaround", "none").stdout)
    assert (content["cycle_time_exact"], content["period"], content["events"]) == ("36", 120, 2234)
    assert {"stable", "stability_margin", "critical_circuit", "assumptions", "conflicts"} < {
        *content
    }


def test_analyze_gives_same_json_after_convert(cli, tmp_path):
    cli("convert", REGIONAL, tmp_path / "copy")
    assert (
        cli("analyze", tmp_path / "copy", "--json").stdout
        == cli("analyze", REGIONAL, "--json").stdout
    )


def test_analyze_reports_invalid_input_in_one_message(cli, tmp_path):
    result = cli("analyze", tmp_path / "nowhere", code=2)
    assert (result.stdout, len(result.stderr.splitlines())) == ("", 1)
    assert (
        'Did you mean "transfer"'
        in cli("analyze", REGIONAL, "--margin-kinds", "transfers", code=2).stderr
    )


def test_analyze_prints_instability_and_violations(cli, tmp_path):
    net = mp.read(REGIONAL)
    mp.write(
        net.with_minimum(net.activity("R4 east Reed Quay arr", "R4 west Reed Quay dep"), 40),
        tmp_path,
    )
    output = cli("analyze", tmp_path).stdout
    for expected in (
        "is not stable",
        "must be saved",
        "1 activity is scheduled below",
        "not realistic",
        "R4 east Reed Quay arr",
    ):
        assert expected in output


def test_analyze_escapes_markup_and_formulas_in_names(cli, tmp_path):
    names = ["[bold]a\x1b[2J", "=1+1", "{=A1}"]
    net = mp.network.Network.from_arrays([0, 1, 2], [1, 2, 0], [1] * 3, [1] * 3, names=names)
    mp.write(net, tmp_path / "net")
    output = cli("analyze", tmp_path / "net", "--save", tmp_path / "out.xlsx").stdout
    assert "[bold]a\\x1b[2J" in output
    cells = [
        cell
        for sheet in openpyxl.load_workbook(tmp_path / "out.xlsx")
        for row in sheet
        for cell in row
    ]
    assert {cell.data_type for cell in cells if cell.value in names[1:]} == {"s"}
    cli("analyze", tmp_path / "net", "--save", tmp_path / "out.csv")
    assert ",'=1+1," in (tmp_path / "out.csv").read_text(encoding="utf-8-sig")


def test_save_rejects_path_of_input(cli, tmp_path):
    sheet, directory, observed = (
        tmp_path / "sheet.csv",
        tmp_path / "network",
        tmp_path / "observed.csv",
    )
    for name, target in (("timetable", sheet), ("regional", directory), ("observed", observed)):
        cli("example", name, target)
    for file, *command in (
        (sheet, "analyze", sheet),
        (sheet, "compare", directory, directory / ".." / "sheet.csv"),
        (directory / "events.csv", "analyze", directory),
        (observed, "simulate", directory, "--observed", observed),
    ):
        before = file.read_bytes()
        assert "would overwrite the input" in cli(*command, "--save", file, code=2).stderr
        assert file.read_bytes() == before
    for _ in range(2):
        cli("analyze", directory, "--save", directory / "result.csv")
