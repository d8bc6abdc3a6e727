"""Tables of drugs, and where their channels are in a model."""

import numpy as np
import pytest
from conftest import STORED
from hypothesis import given
from hypothesis import strategies as st

import lcjax
from lcjax.cli.app import main


@pytest.fixture
def read(tmp_path):
    def read(*texts, **options):
        paths = [tmp_path / f"table{i}.csv" for i in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text, encoding="utf-8")
        return lcjax.read_drugs(*paths, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "drug,hERG_IC50_nM,hERG_h,cmax_nM\nx,10000,0.9,20\n",
        "Compound;IKr IC50 (µM);IKr Hill;Free Cmax (nM)\nx;10,0;0,9;20\n",
        "name\tpic50-herg\thill-herg\tCmax [uM]\nx\t5\t0.9\t0.02\n",
        "drug,cmax_nM,IKr_IC50,IKr_h,INa_IC50\nx,20,1e4,0.9,\n",
        "drug,hERG IC50,hERG Hill coefficient,Cmax\n,mM,,nM\nx,0.01,0.9,20\n",
        "drug,channel,IC50,unit,Hill,Cmax (nM)\nx,hERG,10,uM,0.9,20\n",
        "drug,channel,pIC50,h,cmax_M\nx,Kv11.1,5,0.9,2e-8\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.*is taken from its other columns")
def test_one_drug_however_it_is_written(read, text):
    drug = read(text)["x"]
    assert list(drug.ic50) == ["IKr"]
    np.testing.assert_allclose([drug.ic50["IKr"], drug.hill["IKr"], drug.cmax], [1e4, 0.9, 20])


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["drug,hERG_IC50,hERG_h\nx,10,1\n"], "no unit for 'hERG_IC50'"),
        (["drug,hERG_IC50,INa_IC50_uM,cmax_nM\nx,10,1,1\n"], "no unit for 'hERG_IC50'"),
        (["drug,hERG_IC50_nM\nx,-10\n"], "IKr IC50 of x is -10"),
        (["drug,IKACh_IC50_nM\nx,10\n"], "Unknown channel 'ikach'"),
        (["drug,channel,IC50_nM\nx,IKACh,10\n"], "Unknown channel 'IKACh'"),
        (["INa_IC50_nM,INa_h\n1,1\n2,1\n", "ICaL_pIC50\n5\n6\n7\n"], "unequal length.* 2, .* 3"),
        (["drug,hERG_pIC50\nx,5000\n"], "no pIC50"),
        (["drug,hERG_pIC50,hERG_IC50_nM\nx,5,1\n"], "two columns"),
        (["drug,hERG_pIC50,hERG_sat\nx,5,0.2\n"], "shares or percentages"),
        (["drug,Kmax,Ku\nx,5,0.2\n"], "but not n, halfmax, Vhalf"),
        (["drug,hERG_pIC50\nx,5\ny,6\n", "INa_pIC50\n5\n6\n"], "for one drug"),
        (["drug,weight\nx,5\n"], "no column such as"),
    ],
)
def test_bad_tables_are_explained(read, texts, cause):
    with pytest.raises(lcjax.InputError, match=cause):
        read(*texts)


def test_samples_replace_the_estimates_of_their_drug(read):
    estimates = "drug,cmax_nM,INa_IC50,INa_h,IKs_IC50\nx,3,50,2,7\ny,4,60,1,\n"
    (drug,) = read(estimates, "INa_IC50,INa_sat %\n1,20\n2,30\n", names="X", unit="uM").values()
    assert (drug.name, drug.cmax, drug.samples, drug.hill) == ("x", 3, 2, {})
    np.testing.assert_allclose(drug.remaining("INa", 1000.0), [0.6, 0.3 + 0.7 * 2 / 3])


@given(st.floats(1e-3, 1e9), st.floats(0.2, 5), st.floats(0, 1))
def test_a_hill_curve_is_half_way_at_its_ic50(ic50, hill, floor):
    drug = lcjax.Drug("x", {"hERG": ic50}, {"IKr": hill}, {"kr": floor})
    left = drug.remaining("IKr", np.array([0, ic50, 1e300]))
    np.testing.assert_allclose(left, [1, (1 + floor) / 2, floor], atol=1e-12)


def test_fdas_tables_are_read_as_shipped(shared):
    folder = shared / "drugs" / "fda"
    drugs = lcjax.read_drugs(folder / "Li2017_IC50.csv")
    assert (len(drugs), drugs["dofetilide"].ic50["IKr"]) == (12, 4.87)
    assert "IKs" not in drugs["dofetilide"].ic50
    (drug,) = lcjax.read_drugs(folder / "IC50_samples.csv", folder / "boot_pars.csv").values()
    second = drug.sample(1)
    assert (drug.samples, second.ic50["IK1"], second.binding["Vhalf"]) == (2000, 1085, -67.5)


def test_channels_are_found_by_name_and_can_be_named(tmp_path):
    text = (STORED / "paced_cell.mmt").read_text().replace("_out", "_Kr")
    (tmp_path / "cell.mmt").write_text(text)
    model = lcjax.load_model(tmp_path / "cell.mmt")
    (found,) = lcjax.find_channels(model).items()
    assert found == ("IKr", (("currents.g_Kr",), "currents.i_Kr", "name", 1, pytest.approx(1e-3)))
    named = lcjax.find_channels(model, {"hERG": "none", "INa": "g_in:i_in"})
    assert {name: each.current for name, each in named.items()} == {"INa": "currents.i_in"}
    drug = lcjax.Drug("x", {"IKr": 10.0, "IKs": 10.0})
    with pytest.warns(lcjax.LcjaxWarning, match="no IKs, so its block by x is left out"):
        assert lcjax.with_drug(model, drug, 30.0).parameters["currents.g_Kr"] == 0.6 / 4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "no Cmax"),
        (["--concentrations", "1", "--multiples", "1"], "not both"),
        (["--concentrations=-1"], "zero or more"),
        (["--concentrations", "1"], "No drug acts"),
        (["--concentrations", "1", "--channel", "IKACh=g_out"], "Unknown channel"),
    ],
)
@pytest.mark.filterwarnings("ignore::lcjax.LcjaxWarning")
def test_the_command_refuses_before_it_solves(tmp_path, capsys, options, cause):
    (tmp_path / "x.csv").write_text("drug,hERG_pIC50\nx,5\n")
    assert main(["drug", str(STORED / "paced_cell.mmt"), str(tmp_path / "x.csv"), *options]) == 2
    assert cause in capsys.readouterr().err
