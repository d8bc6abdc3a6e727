"""Parameter tables in Excel workbooks."""

import datetime
import subprocess
import sys
import zipfile

import openpyxl
import pytest
from workbooks import save_results, write_workbook

from lcjax.data.reading import workbook
from lcjax.data.reading.table import read_table
from lcjax.errors import InputError, LcjaxWarning

ROWS = [["label", "g_Na", "g_Kr"], ["control", 14.838, 1 / 3], ["block", 1234, 1e-9]]
EXPECTED = {"label": ["control", "block"], "g_Na": [14.838, 1234], "g_Kr": [1 / 3, 1e-9]}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cells.xlsx"


def read(path):
    return {name: column.tolist() for name, column in read_table(path).items()}


@pytest.mark.parametrize(
    ("rows", "merged", "formats"),
    [
        (ROWS, [], {"B2": "0.0", "B3": "#,##0", "C2": '0.00" nS"', "XFD1048576": "0"}),
        ([[], [], *([None, None, *row] for row in ROWS), [], [None]], [], {}),
        ([["Population 4"], ["Made on", datetime.date(2024, 3, 1)], [], *ROWS], ["A1:C1"], {}),
        ([["label", "Conductances"], [None, "g_Na", "g_Kr"], *ROWS[1:]], ["A1:A2", "B1:C1"], {}),
        ([ROWS[0], ["control", "14.838", 1 / 3], ROWS[2]], [], {}),
    ],
)
def test_each_form_gives_the_same_table(path, rows, merged, formats):
    assert read(write_workbook(path, rows, merged, formats)) == EXPECTED


def test_merged_cells_go_down_but_a_number_does_not_go_across(path):
    rows = [["label", "a", "b"], [None, "nS/pF"], ["x", 1, 2], [None, None, 3], ["y", 4]]
    with pytest.warns(LcjaxWarning, match="row of units"):
        table = read(write_workbook(path, rows, ["A1:A2", "A3:A4", "B3:B4", "B5:C5"]))
    assert table == {
        "label": ["x", "x", "y"],
        "a": [1, 1, 4],
        "b": pytest.approx([2, 3, float("nan")], nan_ok=True),
    }


def test_identifiers_stay_as_they_are_shown(path):
    rows = [["Cell ID", "name", "g"], [7, 1001, 0.5], [12, "control", 2]]
    table = read(write_workbook(path, rows, formats={"A2": "000", "A3": "000"}))
    assert table == {"Cell ID": ["007", "012"], "name": ["1001", "control"], "g": [0.5, 2]}


def test_a_percentage_is_its_value(path):
    with pytest.warns(LcjaxWarning, match="50% is 0.5"):
        assert read(write_workbook(path, [["g"], [0.255]], formats={"A2": "0%"})) == {"g": [0.255]}


@pytest.mark.parametrize("first", [1, "=1*1"])
def test_a_formula_needs_its_saved_result(path, first):
    write_workbook(path, [["a", "b"], [2, first], [3, "=A3/2"]])
    with pytest.raises(InputError, match="formula with no saved result"):
        read(path)
    save_results(path, 1.5)
    assert read(path)["b"][1] == 1.5


def test_a_zero_that_stands_in_for_a_result_is_refused(path):
    save_results(write_workbook(path, [["a", "b"], [3, "=A2/2"]]), 0)
    with pytest.raises(InputError, match="line 2: '=A2/2' is a formula"):
        read(path)


@pytest.mark.parametrize(
    ("cell", "message"),
    [(datetime.date(2024, 2, 1), "line 3: '2024-02-01' is a date"), ("#DIV/0!", "line 3: '#DIV")],
)
def test_a_cell_that_the_spreadsheet_spoiled_is_named(path, cell, message):
    with pytest.raises(InputError, match=message):
        read(write_workbook(path, [["a", "b"], [1, 1.5], [2, cell]]))


def test_one_of_several_sheets(path):
    write_workbook(path, {"Notes": [["Made in March"]], "Empty": [], "Cells": ROWS})
    with pytest.warns(LcjaxWarning, match="only cells.xlsx:Cells was read"):
        assert read(path) == EXPECTED
    write_workbook(path, {"Old": [["g"], [1]], "New cells": ROWS})
    with pytest.raises(InputError, match=r"several sheets.*'cells.xlsx:Old'"):
        read(path)
    assert read(f"{path}:new cells") == EXPECTED
    with pytest.raises(InputError, match="Did you mean 'New cells'"):
        read(f"{path}:New cell")
    book = openpyxl.load_workbook(path)
    book["New cells"].sheet_state = "hidden"
    book.save(path)
    assert read(path) == {"g": [1]}


def test_files_that_are_no_workbook(path, monkeypatch):
    whole = write_workbook(path, ROWS).read_bytes()
    monkeypatch.setattr(workbook, "MAX_WORKBOOK_BYTES", 1000)
    with pytest.raises(InputError, match="the limit is 1,000"):
        read(path)
    monkeypatch.undo()
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("content.xml", "<document/>")
    for content, message in (
        (path.read_bytes(), "not an .xlsx workbook"),
        (whole[: len(whole) // 2], "damaged"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(504), r"old \.xls.*Save it as \.xlsx"),
        (write_workbook(path, []).read_bytes(), "is empty"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            read(path)
    path.write_text("g\n1.5\n")
    assert read(path) == {"g": [1.5]}


@pytest.mark.slow
def test_a_text_table_does_not_import_openpyxl(tmp_path):
    (tmp_path / "x.csv").write_text("drug,hERG_IC50_nM\nx,1\n")
    code = "import sys, lcjax; lcjax.read_drugs(sys.argv[1]); sys.exit('openpyxl' in sys.modules)"
    subprocess.run([sys.executable, "-c", code, tmp_path / "x.csv"], check=True)
