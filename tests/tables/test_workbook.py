import io
import re
import zipfile
from datetime import date

import pytest
from openpyxl import Workbook

from service.tables import Options, TableError, read_table, workbook

ROWS = [["Day", "Dose (mg)", "Cured"], [date(2024, 1, 2), 1.234, True], [date(2024, 1, 3), 2, False]]


def book(**sheets):
    made = Workbook()
    made.remove(made.active)
    for title, rows in sheets.items():
        sheet = made.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return made


def saved(made):
    file = io.BytesIO()
    made.save(file)
    return file.getvalue()


def read(made, **options):
    return {column.name: column.values for column in read_table(saved(made), Options(**options)).columns}


def test_a_table_below_a_title_and_away_from_the_corner():
    columns = read(book(trial=[["Trial"], [], *([None, *row] for row in ROWS), [], [None, None, "3.5", "NA"]]))
    assert columns["dose"] == [1.234, 2, 3.5]
    assert columns["cured"] == [1, 0, None]
    assert columns["day"].startswith("Row 4, column 'Day': '2024-01-02 00:00:00' is a date")


@pytest.mark.parametrize(("cell", "cause"), [("#DIV/0!", "a spreadsheet's error"), ("=B2*2", "no stored result")])
def test_errors_and_uncomputed_formulas_are_not_missing_values(cell, cause):
    problem = read(book(trial=[*ROWS, [None, cell, True]]))["dose"]
    assert problem.startswith("Row 4, column 'Dose (mg)'")
    assert cause in problem


def test_formulas_give_their_stored_results():
    original, computed = io.BytesIO(saved(book(trial=[["x", "y"], [1, "=A2*3"], [2, "=T(1)"]]))), io.BytesIO()
    with zipfile.ZipFile(original) as source, zipfile.ZipFile(computed, "w") as target:
        for name in source.namelist():
            markup = re.sub(rb"(A2\*3</f>)<v ?(/>|></v>)", rb"\1<v>3</v>", source.read(name))
            target.writestr(name, markup.replace(b'<c r="B3">', b'<c r="B3" t="str">'))
    assert read_table(computed.getvalue()).columns[1].values == [3, None]


def test_a_merged_cell_holds_for_each_of_its_rows():
    made = book(trial=ROWS)
    made["trial"].merge_cells("B2:B3")
    assert read(made)["dose"] == [1.234, 1.234]


def test_the_sheet_is_chosen_only_where_there_is_no_doubt():
    made = book(about=[["Read me"], ["Collected in spring"]], trial=ROWS, other=[["dose"], [7]])
    with pytest.raises(TableError, match="Several sheets hold tables: 'trial', 'other'"):
        read(made)
    assert read(made, sheet="Other") == {"dose": [7]}
    with pytest.raises(TableError, match="no sheet 'third'"):
        read(made, sheet="third")
    made["other"].sheet_state = "hidden"
    assert read(made)["dose"] == [1.234, 2]


def test_damaged_and_oversized_files(monkeypatch):
    content, archive = saved(book(trial=ROWS)), io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("table.csv", "x\n1\n")
    for bad in (content[:2000], archive.getvalue()):
        with pytest.raises(TableError, match="damaged"):
            read_table(bad)
    far = book(trial=ROWS)
    far["trial"]["XFD9"] = 1
    with pytest.raises(TableError, match="limit"):
        read(far)
    monkeypatch.setattr(workbook, "MOST_UNPACKED_BYTES", 1000)
    with pytest.raises(TableError, match="unpacks"):
        read_table(content)
