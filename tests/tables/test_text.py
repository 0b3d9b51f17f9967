"""Text files as people save them give the clean file's numbers, or a message that says where and why not."""

import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.tables import Options, TableError, read_table

CLEAN = "year,flow,temp\n1871,1120,12.5\n1872,963,-3.25\n1873,12100,0.125\n"
EXPECTED = {"year": [1871, 1872, 1873], "flow": [1120, 963, 12100], "temp": [12.5, -3.25, 0.125]}
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(content, **options):
    table = read_table(content if isinstance(content, bytes) else content.encode(), Options(**options))
    return {column.name: column.values for column in table.columns}


def with_column(*cells):
    return "".join(f"{line},{cell}\n" for line, cell in zip(CLEAN.splitlines(), cells, strict=True))


SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("temp", "Temp (°C)").encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "decimal commas in quotes": 'year,flow,temp\n1871,1120,"12,5"\n1872,963,"-3,25"\n1873,12100,"0,125"\n',
    "thousands points": EUROPEAN.replace("1120", "1.120").replace("12100", "12.100"),
    "thousands commas": CLEAN.replace("1120", '"1,120"').replace("12100", '"12,100"'),
    "thousands spaces": EUROPEAN.replace("1120", "1\u00a0120").replace("12100", "12 100"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "quotes and spaces": CLEAN.replace("1120", ' "1120" ').replace("963", '"963"'),
    "typographic signs": CLEAN.replace("-", "−").replace("963", "９６３"),
    "exponents": CLEAN.replace("12.5", "1.25E+01").replace("0.125", "1.25D-1"),
    "currency": CLEAN.replace("1120", '"$1,120.00"').replace("963", "$963.00"),
    "title": "Flow at the dam, 1871 to 1873\n\n" + CLEAN,
    "title with empty cells": "Flow at the dam,,\n,,\n" + CLEAN,
    "title with commas": "Flow, by year, at the dam\n" + EUROPEAN,
    "title in quotes": '"Flow" at the dam\n' + CLEAN,
    "export details": "Station,Upper dam\nRows,3\nExported,2024-01-02\n" + CLEAN,
    "group names": "When,What,\n" + CLEAN,
    "units row": f"{HEADER}\n,m3/s,°C\n{BODY}",
    "units row of dashes": f"{HEADER}\n,-,-\n{BODY}",
    "empty rows": CLEAN.replace("\n1872", "\n\n,,\n  \n1872") + "\n,,\n",
    "comments": CLEAN.replace("\n1872", "\n# gauge moved, 1872\n1872"),
    "total": CLEAN + "Total,14183,9.375\n",
    "mean": CLEAN + "\nMean:,4727.67,3.125\n",
    "summary rows": CLEAN + "\nSum (all years),14183,9.375\nSD,6385.2,8.3\nCount,3,3\n",
    "year as title": "1873\n" + CLEAN,
    "long title and spaces": "Flow and temperature at the upper dam\n" + CLEAN.replace(",", " "),
    "footnote": CLEAN + "\nSource: the annual report, 1874\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "headers": " YEAR ,Flow (m³/s),Temp [°C]\n" + BODY,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "row index": "".join(f"{index},{line}\n" for index, line in zip(("", 0, 1, 2), CLEAN.splitlines(), strict=True)),
    "text": with_column("site", '"Cairo, upper"', '"two\nlines"', '5" pipe; 2'),
    "dates": with_column("day", "01/02/2024", "31.01.2024", "2024-01-02"),
    "remarks left off": CLEAN.replace("temp", "temp,remark").replace("12.5", "12.5,checked"),
    "aligned": "  year    flow   temp\n  1871    1120   12.5\n  1872     963  -3.25\n  1873   12100  0.125\n",
    "aligned with words": "year  flow  temp  the site\n" + BODY.replace(",", "  ").replace("\n", "  a b c\n"),
    "spaces and units": "year flow (m3 s) temp\n" + BODY.replace(",", " "),
    "NumPy": "# " + CLEAN.replace(",", " "),
    "R": '"year" "flow" "temp"\n"1" 1871 1120 12.5\n"2" 1872 963 -3.25\n"3" 1873 12100 0.125\n',
    "bars": "| year | flow | temp |\n|---|---|---|\n" + "".join(f"|{x.replace(',', '|')}|\n" for x in BODY.split()),
}


@pytest.mark.parametrize("form", SAME)
def test_same_as_the_clean_file(form):
    columns = read(SAME[form])
    assert {name: columns.get(name) for name in EXPECTED} == EXPECTED


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("t,y\n0,NA\n1,\n2,#N/A\n3,4\n", [None, None, None, 4]),
        ("x,y\nNA,NA\n1,2\n", [None, 2]),
        ('y\n1\n""\nNA\n3\n', [1, None, None, 3]),
        ("y\n1,5\n2,25\n3\n", [1.5, 2.25, 3]),
        ("Heights, in order\nY (m)\n1.5\n2\n", [1.5, 2]),
        ("x,y\n1,5\n2,25\n", [5, 25]),
        ("x;y\n1;1,234\n2;5,678\n", [1.234, 5.678]),
        ("x;y\n1;1.120\n2;963\n", [1120, 963]),
        ("x;y\n0.5;1.234\n2;5.678\n", [1.234, 5.678]),
        ("x\ty\n1\t1.234\n2\t5.678\n", [1.234, 5.678]),
        ("x\ty\n0,5\t1.234\n2\t5.678\n", [1234, 5678]),
        ("x,y\n1,12.5%\n2,7%\n", [0.125, 0.07]),
        ("No,y\n1,Yes\n2,NO\n3,\n", [1, 0, None]),
        ("y\nTRUE\nFALSE\nTRUE\n", [1, 0, 1]),
        ("site,y\na,1\nb,\n", [1, None]),
        ("site,y\na,2\nb,5\nSum,7\nCount,2\n", [2, 5]),
        ("rating,y\nGood,1\nAverage,7\nPoor,2\n", [1, 7, 2]),
        ("name,y\nAnn,1\nMax,2\n", [1, 2]),
        ("sex,size,y\nm,s,\nf,s,2\n", [None, 2]),
        ("the full date,y\n12 Jan 2024,5\n13 Jan 2024,6\n", [5, 6]),
        ("x y (10^8 m3)\n1 2\n3 4\n", [2, 4]),
        ("statistic,y\nmedian,1\nmean,3\n", [1, 3]),
        ("statistic,y\nmean,1\nsd,2\nmean,3\n", [1, 2, 3]),
        ("x,y\n1,1\n1,1\n1,2\n3,4\n", [1, 1, 2, 4]),
        ("id,y,2019\n1,2,3\n4,5,6\n", [2, 5]),
    ],
)
def test_values(content, expected):
    assert read(content)["y"] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,2\n2,about 3\n3,4\n", "Row 3, column 'y': 'about 3' is not a number"),
        ("site,y\na,<0.5\nb,3\nc,4\n", "Row 2, column 'y': '<0.5' is not a number"),
        ("x,y\n1,2\n\n2,#DIV/0!\n", "Row 4, column 'y': '#DIV/0!' is a spreadsheet's error"),
        ("x,y\n1,2\n2,10²\n", "Row 3, column 'y': '10²' is not a number"),
        ("x,y\n1,2\n2,-\n", "Row 3, column 'y': '-' is not a number"),
        ("x,y\n1,2\n2,(3)\n", "with a minus sign"),
        ("x,y\n1,2\n2,1e999\n", "Row 3, column 'y': '1e999' is too large"),
        ("x,y\n1,01/02/2024\n", "is a date"),
        ("x;y\n1;1.234\n2;5.678\n", "Row 2, column 'y': '1.234' may be 1.234 or 1234"),
        ('x,y\n1,"1,234"\n2,"5,678"\n', "Row 2, column 'y': '1,234' may be 1234 or 1.234"),
        ('x,y\n"1,2",1.234\n3,5.678\n', "'1.234' may be"),
        ("x;y\n1;1,5\n2;2.5\n", "Row 3, column 'y': '2.5' does not have the same decimal mark"),
        ("x,y\n1,2\n2,3,5\n3,4\n", "Row 3, column 3: '5' has no name"),
        ("x,y\n1,2,5\n2,3,5\n", "Row 2, column 3: '5' has no name"),
        ("x,y,z\n1,2,3\n4,6\n7,8,9\n", "Row 3, column 'z': the row ends after 2"),
        ("x y z\n1 2 3\n4   6\n7 8 9\n", "Row 3, column 'z': the row ends after 2"),
        ('y,note\n1,a\n2,"b\n3,c\n4,d\n', "Row 3 opens a quote"),
        ('y,note\n1,a\n2,"b\n3,c\n4,"d\n', "Row 3 opens a quote"),
        ("y\n1\n2\n\n4\n", "Row 4, column 'y': in a table of one column"),
        ("x,y\n1,10\n2,20\n3,35\n,65\n", "Row 5, column 2: '65' is the sum"),
        ("day,y\n2024-01-02,10\n2024-01-03,20\nKeskiarvo,15\n", "Row 4, column 1: 'Keskiarvo' may mark a summary"),
        ("rating,y\nGood,1\nPoor,2\nAverage,7\n", "Row 4, column 1: 'Average' may mark a summary"),
        ("site,y\na,1\nb,2\nSubtotal,3\nc,4\n", "Row 4, column 1: 'Subtotal' looks like a total"),
        ("x,y\n1,2\n3,4\n\nx,y\n5,6\n", "Row 5, column 'x'"),
        ("1,2\n3,4\n", "no row above it names the columns"),
        ("1,5\n2,5\n3,25\n", "no row above it names the columns"),
        ("x,y1,23,4", "--data-binary"),
        ("a,b\nc,d\n", "No column holds numbers"),
        ("", "empty"),
        (b"%PDF-1.7", "PDF"),
        (bytes(range(1, 256)) * 4, "not text"),
        ("y\n1\n".encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_messages(content, message):
    try:
        said = read(content)["y"]
    except TableError as error:
        said = str(error)
    assert message in said


def test_options_settle_what_is_ambiguous():
    assert read("x;y\n1;1.234\n", decimal="point")["y"] == [1.234]
    assert read("x;y\n1;1.234\n", decimal="comma")["y"] == [1234]
    assert read("2019,2020\n1,2\n", header_row=1) == {"column_2019": [1], "column_2020": [2]}
    assert read("я,y\n1,2\n".encode("cp1251"), encoding="cp1251") == {"я": [1], "y": [2]}
    with pytest.raises(TableError, match="not an encoding"):
        read(CLEAN, encoding="zip")


@pytest.mark.parametrize(
    ("encoding", "header"),
    [("cp1252", "Année;Größe"), ("cp1251", "Температура;Расход"), ("cp932", "気温データ;ながれの量")],
)
def test_code_pages_are_recognised_and_noted(encoding, header):
    table = read_table(f"{header}\n1;2,5\n".encode(encoding))
    assert [column.name for column in table.columns] == header.lower().split(";")
    assert encoding in table.notes[0]


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Flow Rate (m³/s),Na,log(x),θ", "flow_rate na log_x θ"),
        ("Temp (C),Temp (F),t,T", "temp_c temp_f t T"),
        ("x,x,x_1,y", "x_2 x_3 x_1 y"),
        ("PI,not,2nd dose,=1+2", "pi_ not_ column_2nd_dose column_1_2"),
    ],
)
def test_names(header, names):
    assert list(read(f"{header}\n1,2,3,4\n")) == names.split()


def test_limits():
    with pytest.raises(TableError, match="limit"):
        read("a," * 2001 + "\n" + "1," * 2001)


@settings(derandomize=True, max_examples=120, deadline=None, database=None)
@given(
    st.lists(st.tuples(st.none() | st.floats(allow_nan=False, allow_infinity=False), st.text(max_size=6)), min_size=1),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_whatever_is_written_is_read_back(rows, separator, encoding):
    text = io.StringIO()
    rows = [(0.5, "first"), *rows]
    mark = "," if separator == ";" else "."
    cells = [(f"id{i}", "" if y is None else repr(y).replace(".", mark), note) for i, (y, note) in enumerate(rows)]
    csv.writer(text, delimiter=separator).writerows([("id", "y", "note"), *cells])
    assert read(text.getvalue().encode(encoding))["y"] == [y for y, _ in rows]


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(st.lists(st.sampled_from([*'\n\n\n,,;\t |"#.-1290ex%', "NA", "Total", "yes", "1,234", "(m)"]), max_size=30))
def test_any_text_gives_a_table_or_a_message(pieces):
    try:
        table = read_table("".join(pieces).encode())
    except TableError:
        return
    assert all(len(column.values) == table.rows for column in table.columns if isinstance(column.values, list))
    assert len({column.name for column in table.columns}) == len(table.columns)
