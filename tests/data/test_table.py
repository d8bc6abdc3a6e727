"""Parameter tables: tolerant reading, and writing that a spreadsheet cannot misread."""

import csv

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from lcjax.data.reading.table import read_table, write_csv
from lcjax.errors import InputError, LcjaxWarning

TABLE = "label,g_Na,g_Kr\ncontrol,14.838,0.153\nZoë,7.5,1e-3\ncell#3,-2,0.25\n"
EXPECTED = {
    "label": ["control", "Zoë", "cell#3"],
    "g_Na": [14.838, 7.5, -2],
    "g_Kr": [0.153, 0.001, 0.25],
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


def read(path, content, **options):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return {name: column.tolist() for name, column in read_table(path, **options).items()}


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.encode("utf-8-sig"),
        TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        TABLE.replace(",", ";").replace(".", ",").replace("\n", ";\r"),
        TABLE.replace(",", "   "),
        "# " + TABLE.replace(",", " "),
        TABLE.replace(",", ", ").replace("\n", "\n\n") + ",,\n",
        "sep=;\n" + TABLE.replace(",", ";"),
        "Population 4,,\nMade on,2024-03-01\n\n,Conductances,\n" + TABLE + "# the end\n",
        "".join(f"{i or ''},{line}\n" for i, line in enumerate(TABLE.splitlines())),
        TABLE.replace("label", ""),
    ],
)
def test_each_form_gives_the_same_table(path, content):
    assert read(path, content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE.encode("cp1252"), "--encoding"),
        (TABLE.replace("g_Kr\n", "g_Kr\n,nS/pF,nS/pF\n"), "row of units"),
        (TABLE + "Total,20.338,0.404\n", "row of totals"),
    ],
)
def test_what_is_assumed_is_said(path, content, message):
    with pytest.warns(LcjaxWarning, match=message):
        assert read(path, content) == EXPECTED


def test_a_label_like_a_comment_keeps_its_row(path):
    assert read(path, "cell,g\n#1,0.5\n#2,1.5\n") == {"cell": ["#1", "#2"], "g": [0.5, 1.5]}


def test_one_column_one_row_and_gaps(path):
    assert read(path, "g\n0.5\n2\n") == {"g": [0.5, 2]}
    assert read(path, "a,b\n1,2\n") == {"a": [1], "b": [2]}
    np.testing.assert_equal(read(path, "a,b\n1,\nNA,2\n"), {"a": [1, np.nan], "b": [np.nan, 2]})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1.5,2.5\n3.5,4.5\n", "no row of names"),
        ("a,a\n1.5,2.5\n", "two columns called 'a'"),
        ("a,,c\n1.5,2.5,3.5\n", "Column 2"),
        (TABLE.replace("7.5", "7.5x"), "line 3: '7.5x'"),
        (TABLE.replace("7.5", "7,5"), "line 3 has 4 cells"),
        (TABLE.replace("7.5,", ""), "line 3 has 2 cells"),
        (TABLE.replace("Zoë", '"Zoë'), "line 3: a quoted cell"),
        ("a;b\n1,500;2\n", "--decimal"),
    ],
)
def test_a_faulty_table_names_its_cause(path, content, message):
    with pytest.raises(InputError, match=message):
        read(path, content)


def test_text_stays_text_and_numbers_stay_numbers(path):
    labels = ["=1+1", "+x", "-x", "@SUM(A1)", "\t=1", "007", "1e5", "MARCH1", "1/2", "TRUE"]
    write_csv(path, {"=name": [*labels, "plain"], "g": [-1.5] * 10 + [np.nan], "n": range(11)})
    with path.open(newline="") as file:
        names, numbers, counts = zip(*csv.reader(file), strict=True)
    assert names == ("'=name", *("'" + label for label in labels), "plain")
    assert numbers[1:] == ("-1.5",) * 10 + ("",) and counts[-1] == "10"


words = st.text(st.sampled_from("ab1e.,;|\t\n \"'=-#%é字"), min_size=1, max_size=6)


@given(rows=st.lists(st.tuples(words, st.floats(allow_nan=False)), min_size=1, max_size=6))
@example(rows=[("nan", 1.0), ("'=x", 2.0), ("a\n1,2", 3.0), ("a\rb", 0.1), ("Total", 1e300)])
def test_what_is_written_is_read_back(path, rows):
    labels, numbers = map(list, zip(*rows, strict=True))
    write_csv(path, {"label": labels, "g (nS)": np.array(numbers)})
    table = read_table(path)
    assert {name: column.tolist() for name, column in table.items()} == {
        "label": labels,
        "g (nS)": numbers,
    }


def test_a_failed_write_loses_nothing(tmp_path):
    path = tmp_path / "table.csv"
    write_csv(path, {"a": [1.5]})
    with pytest.raises(InputError, match="one length"):
        write_csv(path, {"a": [1, 2], "b": [1]})
    with pytest.raises(InputError, match="Cannot write"):
        write_csv(tmp_path / "absent" / "table.csv", {"a": [1]})
    assert path.read_text() == "a\n1.5\n" and list(tmp_path.iterdir()) == [path]
