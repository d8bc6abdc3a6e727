"""Drug tables as laboratories write them. In the tables here, | ends a row."""

import csv
import datetime
import warnings

import numpy as np
import pytest
from conftest import STORED
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from workbooks import save_results, write_workbook

import lcjax
from lcjax.cli.app import main
from lcjax.drugs.drug import channel_meant

INF = np.inf


def values(drug):
    """A drug's numbers, with each IC50 under the name of its channel."""
    found = drug.ic50 | drug.binding | ({} if drug.cmax is None else {"cmax": drug.cmax})
    found |= {f"h_{channel}": value for channel, value in drug.hill.items()}
    return found | {f"sat_{channel}": value for channel, value in drug.saturation.items()}


def check(drugs, expected):
    assert {name: set(values(drug)) for name, drug in drugs.items()} == {
        name: set(own) for name, own in expected.items()
    }
    for name, own in expected.items():
        for key, value in own.items():
            np.testing.assert_allclose(values(drugs[name])[key], value, rtol=1e-12, err_msg=key)
            assert np.shape(values(drugs[name])[key]) == np.shape(value)


@pytest.fixture
def read(tmp_path):
    def read(table, **options):
        (tmp_path / "t.csv").write_text(table.replace("|", "\n") + "\n", encoding="utf-8")
        return lcjax.read_drugs(tmp_path / "t.csv", **options)

    return read


A = dict(cmax=81, IKr=288)
B = dict(cmax=2, IKr=5)
BINDING = dict(Kmax=3.7e7, Ku=1.7e-4, n=0.93, halfmax=1e9, Vhalf=-55)
# For each file of the reference data, its drugs or the column that is refused.
SHARED = {
    "long_unit_col_cmax": {"verapamil": A | dict(ICaL=202, h_IKr=0.96, h_ICaL=1.1)},
    "unit_twice": {"verapamil": A},
    "greek_mu_ansi": r"column 'hERG IC50 \(\?M\)'",
    "unit_row_ngml": "column 'Cmax ng/mL'",
    "pic50_M_cmax": "column 'cmax'",
    "Ku_per_s": {"A": BINDING | dict(cmax=33)},
    "compound_name": {
        "dofetilide": dict(IKr=5, ICaL=260),
        "verapamil": dict(IKr=288, ICaL=202),
        "sotalol": dict(IKr=110e3, ICaL=7e6),
    },
    "long_case": {"Verapamil": A | dict(ICaL=202)},
    "replicates_gap": {"verapamil": dict(cmax=81, IKr=[288, 250, 310], ICaL=[202] * 3)},
    "ids_zeros": {"1.1": A, "1.10": dict(cmax=81, IKr=5)},
    "numeric_ids": {"1001": A, "1002": B, "dofetilide": B},
    "n_col": {"A": A, "B": B},
    "sd_col": {"A": A},
    "long_sd_n": {"A": dict(IKr=288, ICaL=200, h_IKr=1, h_ICaL=1.1)},
    "long_replicates": {"A": dict(IKr=[288, 300], ICaL=[200, 250])},
    "subscript_long": {"A": dict(IKr=288, ICaL=200)},
    "units_in_cells": {"A": A, "B": dict(cmax=2, IKr=4.9)},
    "hillslope": {"A": A | dict(h_IKr=0.6)},
    "lab_ic50": {
        name: dict(zip("cmax IKr h_IKr ICaL h_ICaL INa INaL IKs".split(), row, strict=False))  # noqa: SIM905
        for name, *row in (
            ("Dofetilide", 2, 5.2, 0.9, 26700, 1, INF, INF, INF),
            ("Verapamil", 81, 250, 0.9, 200, 0.8, 32500, 7000),
            ("Quinidine", 3237, 720, 1.06, 6400, 0.68, 14600, 9400, 4900),
            ("Moxifloxacin", 10960, 86200, 0.94, 173e3, 1, INF, 382e3, 50300),
        )
    },
}


def typed(cell):
    """A cell as a spreadsheet stores it, where that loses nothing."""
    try:
        return cell if cell == "1.10" else float(cell)
    except ValueError:
        return cell or None


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("name", SHARED)
def test_the_reference_tables(shared, tmp_path, name, suffix):
    path = shared / "hard" / "tables" / f"{name}.csv"
    if suffix == ".xlsx":
        rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
        path = write_workbook(tmp_path / "t.xlsx", [list(map(typed, row)) for row in rows])
    if isinstance(SHARED[name], str):
        with pytest.raises(lcjax.InputError, match=SHARED[name]):
            lcjax.read_drugs(path)
    else:
        check(lcjax.read_drugs(path), SHARED[name])


def test_cipas_table_is_read_without_a_warning(shared):
    with warnings.catch_warnings(action="error"):
        drugs = lcjax.read_drugs(shared / "drugs" / "drugs.csv")
    with (shared / "drugs" / "drugs.csv").open() as file:
        for row in csv.DictReader(file):
            drug = drugs[row.pop("drug")]
            assert sorted(values(drug).values()) == sorted(map(float, filter(None, row.values())))


TWO = dict(IKr=288, ICaL=202)
HILLS = TWO | dict(h_IKr=0.9, h_ICaL=1.1)


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("drug,hERG IC50 (uM) mean ± SD,ICaL IC50 (nM) (95% CI)|A,0.288 ± 0.1,202 (150-250)", TWO),
        ("Substanz;hERG IC50 [µmol/l];ICaL IC50 [M]|A;0,288*;2,02 \u00d7 10⁻⁷", TWO),
        ("Table 2,,|IC50 values (µM),,|Drug,hERG,ICaL|A,0.288,0.202|* manual clamp,,", TWO),
        ("Assay,hERG IC50,|drug,hERG IC50 (uM),ICaL IC50 (uM)|A,0.288,202 nM", TWO),
        ("Drug,hERG IC50 (uM),,,ICaL IC50 (nM),|,Mean,SD,n,Mean,SD|A,0.288,0.01,4,202,10", TWO),
        (",hERG,,Cav1.2,|Drug,IC50 (uM),Hill,IC50 (nM),Hill|A,0.288,0.9,202,1.1", HILLS),
        ("Drug,hERG,,Cav1.2,|,IC50,Hill,IC50,Hill|,uM,-,nM,-|A,0.288,0.9,202,1.1", HILLS),
        ("Drug,IC50 (nM),,Hill,|,hERG,ICaL,hERG,ICaL|A,288,202,0.9,1.1", HILLS),
        ("drug,hERG IC50 (nM),slope,n,ICaL IC50 (nM),slope,n|A,288,0.9,4,202,1.1,5", HILLS),
        ("Test article,Target,IC50 (nM),nH|A,hKv11.1 (hERG),288,0.9|,L-type,202,1.1", HILLS),
        ("channel,drug,IC50,unit,cmax,unit|hERG,A,0.288,uM,81,nM", A),
        ("drug,cmax_unit,IC50 units,channel,IC50,cmax|A,nM,uM,hERG,0.288,81", A),
        ("drug,hERG IC50 (uM),hERG pIC50,Cmax (ng/mL),Cmax (nM)|A,0.288,6.5,36.8,81", A),
        ("drug,Cmax (nM),Free Cmax (nM),hERG IC50 (nM),IC50/Cmax,Tmax (h)|A,810,81,288,3.6,2", A),
        ("drug,channel,relation,IC50_nM|A,hERG,=,288|A,INa,>,30", dict(IKr=288, INa=INF)),
        ("drug,hERG -log IC50 (M),INa IC50 (uM)|A,< 4.5,no effect", dict(IKr=INF, INa=INF)),
        ("Drug,Nav1.5 IC50 (nM),|,peak,late|A,30,7", dict(INa=30, INaL=7)),
        ("Drug,Nav1.5,|,late,|,IC50 (nM),Hill n|A,7,0.9", dict(INaL=7, h_INaL=0.9)),
        ("Late INa|drug,channel,IC50 (nM),Cmax (nM)|A,hERG,288,81", A),
        (",Late INa,|drug,IC50 (nM),Cmax (nM)|A,7,81", dict(INaL=7, cmax=81)),
        ("drug,hERG_pIC50,hERG_sat|A,5,0.5%", dict(IKr=1e4, sat_IKr=0.005)),
        ("drug,Kmax,Ku (s⁻¹),n,halfmax (nM^n),Vhalf (V)|A,3.7e7,0.17,0.93,1e9,-0.055", BINDING),
        (
            "Drug,hERG IC50 (nM),,,hERG Hill|,rep 1,rep 2,rep 3,|A,280,300,n.d.,0.9",
            dict(IKr=[280, 300, 290], h_IKr=[0.9] * 3),
        ),
        (
            "drug,channel,IC50_nM,h|A,hERG,1,0.8|A,ICaL,4,1.2|A,hERG,2,|A,hERG,3,1",
            dict(IKr=[1, 2, 3], h_IKr=[0.8, 0.9, 1], ICaL=[4] * 3, h_ICaL=[1.2] * 3),
        ),
    ],
)
def test_tables_that_are_certain(read, table, expected):
    with warnings.catch_warnings(action="error"):
        check(read(table), {"A": expected})


@pytest.mark.parametrize(
    "unit", ["?M", "_M", " M", "\ufffdM", "ÂµM", "?", "%", "ng/mL", "mg/L", "10^-6 M", "nmol", "µ"]
)
def test_a_unit_that_is_not_known_is_refused_wherever_it_is(read, unit):
    for table in (
        f"drug,cmax_nM,hERG IC50 ({unit})|A,81,0.2",
        f"drug,cmax_nM,hERG IC50|,,({unit})|A,81,0.2",
        f"drug,cmax_nM,hERG IC50|A,81,0.2 ({unit})",
        f"drug,cmax_nM,hERG IC50,IC50 unit|A,81,0.2,({unit})",
    ):
        with pytest.raises(lcjax.InputError, match=r"column '[^']*IC50"):
            read(table, unit="nM")


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("drug,channel,IC50,unit,cmax|A,hERG,0.288,uM,81", "no unit for 'cmax'"),
        ("drug,cmax,channel,pIC50,unit|A,81,hERG,6.5,M", "no unit for 'cmax'"),
        ("drug,channel,IC50,cmax,unit|A,hERG,0.2,81,uM|A,ICaL,202,81,nM", "81 uM and 81 nM"),
        ("drug,channel,IC50 (uM),h,unit|A,hERG,288,1,nM", "in uM, but 'unit' says nM"),
        ("drug,hERG IC50 (nM)|,uM|A,2", "in nM and in uM"),
        ("drug,cmax_nM,hERG IC50|A,3,12 uM|B,3,0.3", "line 3.*no unit for 'hERG IC50'"),
        ("All IC50s are in µM|drug,cmax_nM,hERG IC50|A,81,0.288", "no unit for 'hERG IC50'"),
        ("drug,hERG IC50 (M),Cmax|A,2e-7,81", "'Cmax'.*cannot be in M"),
        ("drug,Kmax,Ku (1/s),n,halfmax,Vhalf,Kt|A,3,0.2,1,9,-55,0.035", "no unit for 'Kt'"),
        ("drug,Kmax,Ku (1/day),n,halfmax,Vhalf|A,3,0.2,1,9,-55", "Ku cannot be given in '1/day'"),
        ("drug,hERG logIC50,cmax_nM|A,-6.54,81", "'hERG logIC50'.*not clear"),
        ("drug,hERG (uM),ICaL IC50 (uM)|A,1,2", r"'hERG \(uM\)'.*not clear"),
        ("drug,hERG IC50 (uM),ICaL IC50 (uM),Hill|A,0.2,0.3,1.1", "'Hill'.*names no channel"),
        ("drug,hERG IC50 (uM),n|A,0.2,0.9", "'n'.*If it is the Hill"),
        ("drug,hERG IC50 (uM),hERG IC50 (uM)|A,0.2,0.21", "two columns"),
        ("drug,hERG IC50 (uM)|A,10-30", "line 2.*'10-30' is not a number"),
        ("drug,hERG IC50 (uM)|A,0.2|drug,hERG IC50 (nM)|B,5", "line 3"),
        ("drug,hERG IC50 (uM)|A,0.2|,0.3", "line 3.*names no drug"),
        ("drug,channel,IC50_uM|A,hERG,1|,ICaL,2|,hERG,3", "line 4.*names no drug"),
        ("drug,channel,IC50_uM|A,hERG,1|A,ICaL,2|,INa,3", "line 4.*names no drug"),
        ("Sample,hERG IC50 (nM)|dofetilide,1|sotalol,3", "'Sample'.*several drugs"),
        ("Verbindung,hERG IC50 (nM)|1001,1|2005,3", "'Verbindung'.*several drugs"),
        ("drug,channel,mode,IC50_uM|A,Nav1.5,peak,30|A,Nav1.5,late,7", "line 3.*Call it INaL"),
    ],
)
def test_tables_that_are_in_doubt(read, table, cause):
    with pytest.raises(lcjax.InputError, match=cause):
        read(table)


@pytest.mark.parametrize(
    ("table", "expected", "warning"),
    [
        ("drug,cmax,hERG_IC50_uM|A,0.081,0.288", A, "no unit for 'cmax', and uM is taken"),
        ("drug,hERG_IC50_uM|A,≤0.1", dict(IKr=100), "the bound itself.*IKr IC50 <0.1 uM"),
        ("drug,hERG EC50 (uM),ICaL IC50 (uM)|A,1,2", dict(ICaL=2000), "no IC50 for IKr"),
        ("drug,hERG_IC50_nM,hERG Hill index|A,288,0.9", dict(IKr=288), "Hill index' is not used"),
        ("drug,cmax_nM,Free Cmax (ng/mL),hERG_IC50_nM|A,81,3,288", A, r"mL\)' is not used"),
        ("name,drug ID,hERG_IC50_nM|A,x,1|A,y,2", dict(IKr=[1, 2]), "differ in 'drug ID'"),
        ("drug,run,hERG_IC50_nM|A,1,10|A,2,20|A,mean,15|A,SD,7", dict(IKr=[10, 20]), "4, 5"),
    ],
)
def test_what_may_change_a_result_is_a_warning(read, table, expected, warning):
    with pytest.warns(lcjax.LcjaxWarning, match=warning):
        check(read(table), {"A": expected})


def test_names_that_nearly_agree_are_two_drugs(read):
    with pytest.warns(lcjax.LcjaxWarning, match="'CPD-1' and 'CPD 1' are taken to be two drugs"):
        drugs = read("drug,channel,IC50_nM|CPD-1,hERG,1|CPD 1,ICaL,2|cpd-1 ,INa,3")
    check(drugs, {"CPD-1": dict(IKr=1, INa=3), "CPD 1": dict(ICaL=2)})


def test_notes_say_how_bounds_and_gaps_were_taken(read):
    (drug,) = read("drug,hERG_IC50_uM,ICaL_IC50_uM|A,>30,0.2|A,25,").values()
    notes = " ".join(drug.notes)
    assert "taken as no block" in notes and "IKr IC50 >30 uM" in notes
    assert "ICaL IC50 of A was measured in 1 of 2 replicates. The others take 0.2 uM." in notes


def test_spellings_of_channels():
    spellings = {
        "INa": ["hNav1.5 (peak)", "peak INa", "SCN5A", "INa fast"],
        "INaL": ["Nav1.5-late", "late INa", "INa,L", "INaL (Nav1.5)"],
        "IKs": ["KvLQT1/minK", "KCNQ1/KCNE1", "I_Ks"],
        "Ito": ["Kv4.3/KChIP2.2", "Ito,f"],
        "IKur": ["Kv1.5", "KCNA5"],
        "If": ["HCN4", "I_f", "funny current"],
        "INaCa": ["NCX1", "Na/Ca exchanger"],
        "INaK": ["Na/K-ATPase", "I_NaK"],
        None: ["Nav1.5 peak/late", "Nav1.7", "Cav3.2", "Kv1.3", "late", "minK", "hERG/IKs", ""],
    }
    for channel, names in spellings.items():
        assert [channel_meant(name) for name in names] == [channel] * len(names)


def test_a_workbook_with_merged_cells_formats_and_formulas(tmp_path):
    micromolar = CellRichText("IC50 (", TextBlock(InlineFont(rFont="Symbol"), "m"), "M)")
    footnoted = CellRichText("0.3", TextBlock(InlineFont(vertAlign="superscript"), "a"))
    rows = [
        ["Screen of March"],
        ["Compound", "Cmax", "hERG"],
        [None, None, micromolar, "Saturation"],
        [1.1, 81, 0.288, 0.2],
        [None, None, footnoted, 0.1],
        [1.1, 2, "=5/1000"],
    ]
    merged = "A1:D1", "A2:A3", "B2:B3", "C2:D2", "A4:A5", "B4:B5"
    formats = {"A6": "0.00", "B4": '0" nM"', "B6": '0" nM"', "D4": "0%", "D5": "0%"}
    path = write_workbook(tmp_path / "t.xlsx", rows, merged, formats)
    with pytest.raises(lcjax.InputError, match=r"line 6, column 'hERG IC50.*no saved result"):
        lcjax.read_drugs(path)
    save_results(path, 0.005)
    first = dict(cmax=81, IKr=[288, 300], sat_IKr=[0.2, 0.1])
    check(lcjax.read_drugs(path), {"1.1": first, "1.10": B})


@pytest.mark.parametrize("row", [["A", datetime.date(2024, 2, 1)], [datetime.date(2024, 9, 2), 1]])
def test_a_date_is_neither_a_name_nor_a_number(tmp_path, row):
    path = write_workbook(tmp_path / "t.xlsx", [["drug", "hERG IC50 (uM)"], row])
    with pytest.raises(lcjax.InputError, match=r"line 2.*is a date"):
        lcjax.read_drugs(path)


def test_sheets_are_joined_unless_they_compete(tmp_path):
    sheets = {
        "Key": [["Column", "Meaning"], ["hERG IC50", "by manual clamp"]],
        "Block": [["drug", "hERG IC50 (uM)"], ["A", 0.288]],
        "Exposure": [["drug", "Cmax (nM)"], ["a", 81]],
    }
    check(lcjax.read_drugs(write_workbook(tmp_path / "t.xlsx", sheets)), {"A": A})
    sheets["Cold"] = [["drug", "hERG IC50 (uM)"], ["A", 0.5]]
    path = write_workbook(tmp_path / "t.xlsx", sheets)
    with pytest.raises(lcjax.InputError, match=r"several sheets.*'t.xlsx:Block'"):
        lcjax.read_drugs(path)
    check(lcjax.read_drugs(f"{path}:Block", f"{path}:Exposure"), {"A": A})


@pytest.mark.filterwarnings("ignore::lcjax.LcjaxWarning")
def test_the_command_prints_what_it_read_before_it_solves(tmp_path, capsys):
    table = "drug,EFTPC (uM),hERG IC50 (uM),hERG Hill,INa pIC50,IKs IC50\nx,0.081,0.25,0.9,<4,ND\n"
    (tmp_path / "x.csv").write_text(table)
    # The model has none of these channels, so the command stops before any solve.
    assert main(["drug", str(STORED / "paced_cell.mmt"), str(tmp_path / "x.csv")]) == 2
    line = "x: Cmax 0.081 uM; IKr IC50 0.25 uM, h 0.9; INa pIC50 <4; IKs not measured"
    assert line in capsys.readouterr().err
