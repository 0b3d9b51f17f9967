"""Files with no header, odd cells, labels and closing text: no row is lost, and no cell is silently misread."""

import io

import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from service.tables import Options, TableError, read_table


def table_of(content, **options):
    return read_table(content if isinstance(content, bytes) else content.encode(), Options(**options))


def read(content, **options):
    return {column.name: column.values for column in table_of(content, **options).columns}


@pytest.mark.parametrize(
    "first", ["1901,-.31,***", "1901,T,2", "1901,***,***", "n.d.,3,4", "***,***,***", "x,1,2", "1901,<0.5,err", "?,-,7"]
)
def test_a_first_row_of_data_never_becomes_the_header(first):
    content = f"{first}\n1902,1,2\n1903,3,5\n1904,4,9\n"
    with pytest.raises(TableError, match="header_row=0"):
        read(content)
    assert table_of(content + "1905,4,9\n", header_row=0, missing=first.split(",")).rows == 5


@pytest.mark.parametrize(
    "content",
    ["north,***\nsouth,2\n", "north,err\nsouth,2\nnorth,3\n", "2024-01-01,err\n2024-01-02,2\n2024-01-03,3\n"],
)
def test_nor_does_one_with_a_label_and_no_number(content):
    with pytest.raises(TableError, match="header_row=0"):
        read(content)
    table = table_of(f"key,y\n{content}", missing=["***", "err"])
    assert table.rows == table_of(f"key,y,z\n{content}".replace("\n", ",1\n").replace(",z,1", ",z")).rows
    assert (table.rows, table.columns[1].values[:2]) == (content.count("\n"), [None, 2])


@pytest.mark.parametrize("header", ["id,2019,2020,2021", "year,1,2,3", "id,a,b,10"])
def test_numbers_may_name_columns_with_a_note(header):
    table = table_of(f"{header}\n1,7,3,4\n2,8,1,9\n")
    assert table.rows == 2
    assert "header_row=0" in table.notes[0]


@pytest.mark.parametrize(
    "content",
    [
        "1.5,2\n-3,4.25\n",
        "1.5, 2\n-3, 4.25\n",
        "1,5;2\n-3;4,25\n",
        "1,5 2,0\n-3,0 4,25\n",
        "  1.5\t2\n-3\t4.25\n",
        "# made by a program\n# x y\n1.5 2\n-3 4.25\n",
        "Two rows of made-up data\n\n1.5 2\n-3 4.25\nSource: nobody at all\n",
        "1.5,2,\n-3,4.25,\n",
        "Made-up data,\n1.5,2\n-3,4.25\n",
    ],
)
def test_no_header(content):
    assert read(content, header_row=0) == {"column_1": [1.5, -3], "column_2": [2, 4.25]}


def test_no_header_and_one_column_or_uneven_rows():
    assert read("1\n2.5\n", header_row=0) == {"column_1": [1, 2.5]}
    assert read("1,5\n2,25\n", header_row=0, decimal="comma") == {"column_1": [1.5, 2.25]}
    assert "decimal=comma" in table_of("1,5\n2,25\n", header_row=0).notes[0]
    with pytest.raises(TableError, match="Row 2 has 3 cells, but most rows have 2"):
        read("1 2\n3 4 5\n6 7\n", header_row=0)
    with pytest.raises(TableError, match="Row 1, column 'column_3': the row ends after 2"):
        read("1 2\n3 4 5\n6 7 8\n", header_row=0)


@pytest.mark.parametrize(
    "labels",
    [
        ["10 mg", "20 mg", "control"],
        ["10 mg", "20 mg", "control", "placebo"],
        ["1st", "2nd", "3rd", "crew"],
        ["<18", "18-64", "65+", "unknown"],
        ["None", "low", "high"],
        ["+", "-"],
        ["2020Q1", "2020Q2", "later"],
    ],
)
def test_labels_are_indices_and_every_row_is_kept(labels):
    rows = [f"{label},{y}\n" for y, label in enumerate(labels, 1)]
    group, y = table_of("group,y\n" + "".join(rows)).columns
    assert (group.levels, group.values) == (labels, list(range(len(labels))))
    assert y.values == list(range(1, len(labels) + 1))


def test_labels_with_gaps_repeats_and_two_spellings():
    table = table_of("site,y\nb 1,1\na,2\n,3\nb\u00a01,4\nB 1,5\n")
    assert (table.columns[0].values, table.columns[0].levels) == ([0, 1, None, 0, 2], ["b 1", "a", "B 1"])
    assert "'b 1' and 'B 1' are different labels" in table.notes[0]


@pytest.mark.parametrize(
    "cells",
    [
        ["1.5", "***", "2"],
        ["0", "10", "control"],
        ["yes", "no", "?"],
        ["1.5 kg", "2.25 kg", "3 kg"],
        ["<0.5", "<0.2", "<0.1"],
        ["2 ± 1", "3 ± 1", "5 ± 2"],
        ["#DIV/0!", "#DIV/0!", "#REF!"],
        ["2024-01-02", "2024-01-03", "2024-01-04"],
        ["12 Jan 2024", "13 Jan 2024", "1 Feb 2024"],
        ["***", "***", "***"],
    ],
)
def test_what_may_be_numbers_is_labels_only_on_request(cells):
    content = "Odd One,y\n" + "".join(f"{cell},{y}\n" for cell, y in zip(cells, (1, 7, 20), strict=True))
    assert read(content)["y"] == [1, 7, 20]
    assert read(content)["odd_one"].startswith("Row ")
    assert table_of(content, labels=["Odd One"]).columns[0].levels == list(dict.fromkeys(cells))


def test_the_option_labels_names_a_column():
    assert read("id,y\n101,1\n205,2\n101,3\n", labels=["ID"])["id"] == [0, 1, 0]
    with pytest.raises(TableError, match="names 'name', but the columns are id, y"):
        read("id,y\n101,1\n", labels=["name"])


@pytest.mark.parametrize("label", ["All doses", "Total deaths", "Keskiarvo"])
def test_a_summary_below_numbers_is_still_refused(label):
    with pytest.raises(TableError, match="may mark a summary"):
        read(f"dose,y\n0,1\n10,2\n20,4\n{label},2.33\n")


@pytest.mark.parametrize("separator", [" ", ",", "\t", ";"])
@pytest.mark.parametrize("first", ["101", "north"])
@pytest.mark.parametrize(
    "footer",
    [
        "(C) 2002 by Example Data Office, all rights reserved, see terms",
        "Copyright 2002 Example",
        "Downloaded from the office on 3 March 2002\nTel. 555-0100\n-----",
        "2002 Example Data Office, all rights reserved",
        "3 rows selected.",
    ],
)
def test_closing_text_is_left_out_with_a_note(separator, first, footer):
    table = table_of(f"key a y\n{first} 1 0.5\n{first} 2 0.25\n{first} 3 7\n".replace(" ", separator) + footer)
    assert (table.rows, table.columns[2].values) == (3, [0.5, 0.25, 7])
    assert "Row 5" in table.notes[0]


@pytest.mark.parametrize("last", ["***,5,6", "4,not measured on this day at all,6", "4,***,***", "*,5,6"])
def test_a_last_row_of_data_is_not_closing_text(last):
    assert table_of(f"a,b,c,d\n1,2,3,0\n2,7,1,1\n3,1,9,0\n{last},8\n").rows == 4


def test_marks_of_missing_values():
    content = "x;y\n1;-999\n2;-999,0\n3;?\n4;-9,5\n"
    assert "give the option `missing` as '?'" in read(content)["y"]
    assert read(content, missing=["-999", "?"])["y"] == [None, None, None, -9.5]


@pytest.mark.parametrize(
    "content",
    [
        "Dear Ms Example,\n\nThank you for your order of 3 March. We send 12 boxes\nby Friday.\n\nYours,\nA",
        "Dear Sir\nRoom 12\nWe write to say that the rent is due\nand that we would like to have it soon\nBye now\n",
        '{"x": [1, 2, 3],\n "y": [4, 5, 6]}',
        '[{"x": 1, "y": 2}, {"x": 3, "y": 4}]',
        "[\n [1, 2],\n [3, 4]\n]",
        '{"x": 1}\n{"x": 2}\n',
        "<!DOCTYPE html>\n<html><body>404 Not Found</body></html>",
        "import os\n\ndef main():\n    limit = 10\n    return os.listdir()\n",
    ],
)
def test_other_texts_are_called_what_they_are(content):
    with pytest.raises(TableError, match="This does not look like a table"):
        read(content)


def test_a_table_of_labels_only_needs_its_header_row():
    assert read("species\ncat\ndog\ncat\n", header_row=1) == {"species": [0, 1, 0]}


def written(fill, mode="auto"):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file) as book:
        book.set_calc_mode(mode)
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["x", "y", "z"])
        sheet.write_column(1, 0, [0, 2, 3])
        fill(sheet)
    return file.getvalue()


@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_zeros_that_stand_in_for_formulas_are_refused(mode):
    columns = read(written(lambda sheet: sheet.write_column(1, 1, [5, "=A3*2", 7]), mode))
    assert columns["x"] == [0, 2, 3]
    assert "Row 3, column 'y': '=A3*2' is a formula with no stored result" in columns["y"]
    columns = read(written(lambda sheet: sheet.write_array_formula("B2:C4", "{=A2:A4*{1,2}}"), mode))
    assert all("no stored result" in columns[name] for name in "yz")


def test_results_that_the_writer_gave_are_read_with_a_note_on_their_zeros():
    table = table_of(
        written(lambda sheet: [sheet.write_formula(i, 1, "=A2", None, y) for i, y in enumerate([0, 4, 6], 1)])
    )
    assert table.columns[1].values == [0, 4, 6]
    assert "1 of 3 formulas have the stored result 0" in table.notes[0]


def test_options_apply_to_workbooks():
    content = written(lambda sheet: sheet.write_column(1, 1, [-999, 1, 2]))
    assert read(content, missing=["-999"], labels=["x"])["y"] == [None, 1, 2]
    assert table_of(content, labels=["x"]).columns[0].levels == ["0", "2", "3"]


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(
    st.lists(st.lists(st.integers(-99, 99).map(str), min_size=3, max_size=3), min_size=3, max_size=6),
    st.tuples(st.integers(0, 5), st.integers(0, 2), st.sampled_from(["***", "T", "?", "-", "<1", "n.d.", "err"])),
    st.sampled_from(",; \t"),
    st.booleans(),
)
def test_one_odd_cell_never_costs_a_row(rows, odd, separator, named):
    row, place, cell = odd
    rows[row % len(rows)][place] = cell
    try:
        table = table_of("".join(separator.join(cells) + "\n" for cells in [["a", "b", "c"]] * named + rows))
    except TableError:
        return
    assert table.rows == len(rows)
