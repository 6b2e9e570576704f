import datetime
import gzip
import io

import openpyxl
import pytest

import maxplus as mp
from maxplus._io import table as table_module
from maxplus._io.columns import Column
from maxplus._io.table import read_blocks, read_positional
from maxplus._io.worksheets import read_table

COLUMNS = [
    Column("stop", aliases=("station",)),
    Column("time", "time"),
    Column("slack", "duration", optional=True, min_value=0),
    Column("count", "integer", optional=True),
]
CLEAN_CSV = "stop,time,slack,count\nZürich HB,7:05,1.5,3\nGenève,19:05:30,,12\n"
EXPECTED_ROWS = [("Zürich HB", 425, 1.5, 3), ("Genève", 1145.5, None, 12)]


@pytest.fixture
def read_content(tmp_path):
    def write_and_read(content, columns=COLUMNS, reader=read_table, **options):
        path = tmp_path / "t.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(path, columns, **options)

    return write_and_read


def make_workbook(*worksheets):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for rows in worksheets:
        worksheet = workbook.create_sheet()
        for row in rows:
            worksheet.append(row)
    workbook.save(stream := io.BytesIO())
    return stream.getvalue()


VARIANTS = {
    "clean": CLEAN_CSV,
    **{
        name: CLEAN_CSV.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "separate accents": CLEAN_CSV.replace("ü", "u\u0308"),
    "no-break space": CLEAN_CSV.replace(" ", "\xa0"),
    "crlf": CLEAN_CSV.replace("\n", "\r\n"),
    "cr": CLEAN_CSV.replace("\n", "\r"),
    "no last line end": CLEAN_CSV.rstrip(),
    "semicolons": CLEAN_CSV.replace(",", ";").replace(".", ","),
    "tabs": CLEAN_CSV.replace(",", "\t"),
    "sep line": "sep=;\n" + CLEAN_CSV.replace(",", ";"),
    "spaces": CLEAN_CSV.replace(",", " , "),
    "fence": f"```csv\n{CLEAN_CSV}```\n",
    "title": 'Winter, "draft"; v2\n\n' + CLEAN_CSV,
    "empty rows": CLEAN_CSV.replace("\n", "\n\n,,,\n  \n"),
    "headers": CLEAN_CSV.replace("stop,time,slack", " Station ,TIME,Slack (min)"),
    "order and extras": 'count,note,time,stop,slack\n3,"a,\nb",7:05,Zürich HB,"1,5"\n'
    '12,5" x,19:05:30,Genève\n',
    "gzip": gzip.compress(CLEAN_CSV.encode()),
    "quotes": CLEAN_CSV.replace("Genève,", ' "Genève" ,'),
    "twelve hours": CLEAN_CSV.replace("7:05", "7:05 a.m.").replace("19:05:30", "7:05:30 PM"),
    "fractions of a day": CLEAN_CSV.replace("7:05", "0.295138889").replace(
        "19:05:30", "0.795486111"
    ),
    "units": CLEAN_CSV.replace("1.5", "90 s").replace("12", "12.0"),
    "xlsx": make_workbook(
        [["Notes"]],
        [
            [],
            [None, "stop", "time", "slack", "count"],
            [None, "Zürich HB", datetime.time(7, 5), datetime.timedelta(seconds=90), 3],
            [None, "Genève", "19:05:30", None, 12.0],
        ],
    ),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_read_table_gives_same_rows_for_each_variant(read_content, variant):
    assert read_content(VARIANTS[variant]).rows.rows() == EXPECTED_ROWS


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Malmö", "Göteborg", "Västerås"]),
        ("cp1252", ["København H", "Høje Taastrup", "Næstved", "Nykøbing", "Århus"]),
        pytest.param(
            "cp1252",
            ["Malmö", "Århus", "Tromsø"],
            marks=pytest.mark.xfail(reason="chardet reads this mix of three languages as cp1257"),
        ),
        ("cp1250", ["Łódź", "Grodzisk Mazowiecki Radońska"]),
        ("cp1250", ["Přerov", "Plzeň", "České Budějovice"]),
        ("cp1251", ["Москва", "Тверь"]),
        ("cp1253", ["Αθήνα", "Πειραιάς"]),
        ("cp1254", ["Eskişehir", "Söğütlüçeşme"]),
        ("cp1255", ["חיפה", "באר שבע"]),
        ("cp1257", ["Rēzekne", "Liepāja", "Jūrmala"]),
        ("cp874", ["กรุงเทพมหานคร", "เชียงใหม่", "นครราชสีมา", "หาดใหญ่"]),
        ("mac_roman", ["Genève", "Neuchâtel", "Zürich"]),
        ("cp850", ["Köln", "Düsseldorf", "Gießen"]),
        ("gbk", ["北京南", "上海虹桥"]),
        ("cp932", ["東京", "さいたま"]),
        ("cp949", ["서울", "부산"]),
    ],
)
def test_read_table_detects_code_page_and_warns(read_content, encoding, names):
    text = "stop,time\n" + "".join(f"{name},7:05\n" for name in names)
    table = read_content(text.encode(encoding))
    assert table.rows["stop"].to_list() == names
    (warning,) = table.diagnostics
    assert warning.code == "encoding_guessed"
    assert text.encode(warning.encoding) == text.encode(encoding)
    assert warning.example in names[0]


def test_read_table_detects_code_page_after_many_ascii_rows(read_content):
    text = "stop,time\n" + "Bern,7:05\n" * 50_000 + "Genève,7:05\nNeuchâtel,7:06\n"
    assert read_content(text.encode("cp1252")).rows["stop"][-2:].to_list() == [
        "Genève",
        "Neuchâtel",
    ]


def test_read_table_warns_about_mixed_encodings(read_content):
    table = read_content(CLEAN_CSV.encode().replace("è".encode(), b"\xe8"))
    assert [warning.code for warning in table.diagnostics] == ["encoding_guessed"]
    assert table.rows["time"].to_list() == [425, 1145.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("stop,tme\nA,7:05\n", 'no column "time".*Is it "tme"'),
        ("stop,time,Time\nA,7:05,7:06\n", "two columns"),
        ("Title\n\nstop,time\n\nA,7:65\n", 'line 5: time "7:65" is not a time'),
        ('stop,time\n"A\nB",7:05\nC,\n', "line 4: time is empty"),
        ("stop,time\nA,7.05\n", "Write it as 7:05"),
        ("stop,time,slack\nA,7:05,1,5\n", "line 2: the row has more cells"),
        ('stop,time,slack\nA,7:05,"1,500"\n', "could mean 1500 or 1.5"),
        ("stop;time;slack\nA;7:05;1,5\nB;7:06;1.200\n", "line 3.*could mean 1200 or 1.2"),
        ("stop,time,count\nA,7:05,1.000\n", "could mean 1000 or 1"),
        ("stop,time,slack\nA,7:05,1:30\n", "hours or minutes"),
        ("stop,time,slack\nA,7:05,NaN\n", "not a number"),
        ("stop,time,slack\nA,7:05,-1\n", "at least 0"),
        ("stop,time,count\nA,7:05,2.5\n", "not an integer"),
        ('stop,time\n"A,7:05\nB,7:06\n', "line 2: a quote is opened"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", "not a text file"),
        (CLEAN_CSV.encode("utf-16")[:-1], "UTF-16 text is truncated"),
        (gzip.compress(CLEAN_CSV.encode())[:-12], "the gzip file is damaged"),
        (b"PK\x03\x04 and no more", "damaged"),
        (
            make_workbook([[], ["stop", "time", "slack"], ["A", "7:05", "#REF!"]]),
            'row 3: slack "#REF!"',
        ),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_read_table_error_names_location_and_cause(read_content, content, message):
    with pytest.raises(mp.InputError, match=message):
        read_content(content)


def test_read_table_rejects_worksheet_past_cell_limit(read_content):
    workbook = openpyxl.Workbook()
    workbook.active["A1"] = workbook.active["XFD1000000"] = "x"
    workbook.save(stream := io.BytesIO())
    with pytest.raises(mp.LimitError, match="column XFD"):
        read_content(stream.getvalue())


def test_read_table_parses_excel_times_past_midnight(read_content):
    late = [["stop", "time"], ["A", datetime.timedelta(hours=25, minutes=3)]]
    assert read_content(make_workbook(late)).rows["time"].to_list() == [1503]
    dated = "stop,time\nA,2024-02-29 23:50\nB,2024-03-01 00:10:00\nC,01.01.1900 01:03:00\n"
    assert read_content(dated).rows["time"].to_list() == [1430, 1450, 1503]


def test_read_table_warns_about_misspelt_optional_column(read_content):
    (warning,) = read_content("stop,time,cont\nA,7:05,1\n").diagnostics
    assert (warning.code, warning.header, warning.suggestion) == (
        "misspelt_column",
        "cont",
        "count",
    )


def test_read_table_unescapes_formulas_and_keeps_extra_columns(read_content):
    rows = read_content(
        "stop,time,'=x\n'=A1,7:05,'t Harde\n", COLUMNS[:2], keep_extra_columns=True
    ).rows
    assert rows.to_dicts() == [{"stop": "=A1", "time": 425, "=x": "'t Harde"}]


@pytest.mark.parametrize("header", ["", "# id; type\n", "id; type; weight\n"])
def test_read_positional_skips_header_and_comments(read_content, header):
    columns = [Column("id", "integer"), Column("type"), Column("weight", "number", optional=True)]
    text = header + '1; "drive"; 2.5; 9\n\n# gap\n2; "a#b" # why\n'
    table = read_content(text, columns, read_positional)
    assert table.rows.rows() == [(1, "drive", 2.5), (2, "a#b", None)]
    assert table.format_location(1).endswith(f"line {4 + bool(header)}")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32"])
def test_read_blocks_joins_rows_across_chunks(monkeypatch, encoding):
    monkeypatch.setattr(table_module, "BLOCK_BYTES", 200)

    def iter_chunks(text):
        data = text.encode(encoding)
        return (data[start : start + 101] for start in range(0, len(data), 101))

    text = "stop,time\r\n" + "".join(f'"Zü\r\n{i}",7:{i:02}\r\n' for i in range(60))
    blocks = list(read_blocks(iter_chunks(text), "t", COLUMNS[:2]))
    assert [row for block in blocks for row in block.to_frame().rows()] == [
        (f"Zü\n{i}", 420 + i) for i in range(60)
    ]
    with pytest.raises(mp.InputError, match="line 122"):
        list(read_blocks(iter_chunks(f"{text}A,B"), "t", COLUMNS[:2]))
