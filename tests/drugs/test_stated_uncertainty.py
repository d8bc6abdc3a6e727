"""Samples from the sds and intervals that tables state, against SciPy's distributions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lcjax


def read(tmp_path, text):
    (tmp_path / "drugs.csv").write_text(text, encoding="utf-8")
    return lcjax.read_drugs(tmp_path / "drugs.csv")["A"]


def lognormal(interval):
    low, high = np.log(interval)
    return stats.lognorm((high - low) / (2 * stats.norm.ppf(0.975)), scale=np.exp((low + high) / 2))


@pytest.mark.parametrize(
    "table",
    [
        "drug,hERG IC50 (uM)\nA,0.5 ± 0.1",
        "drug,hERG IC50 (uM)\nA,0.5 +/- 0.1 (n=5)",
        "drug,hERG IC50 (uM)\nA,0.5 ± 20%",
        "drug,hERG IC50 (uM)\nA,0.5 (SD 0.1)",
        "drug;hERG IC50 (uM)\nA;0,5 ± 0,1",
        "drug,hERG_IC50_uM,hERG_IC50_SD\nA,0.5,0.1",
        "drug,hERG IC50 (uM),hERG IC50 SEM (nM)\nA,0.5,100",
        "drug,hERG IC50 (uM),s.d.,n,Cav1.2 IC50 (uM),s.d.\nA,0.5,0.1,4,9,3",
        "drug,hERG IC50 (uM),CV (%)\nA,0.5,20",
        "drug,channel,IC50 (uM),SD,Hill,SD\nA,hERG,0.5,0.1,1,0.3\nA,ICaL,3,2,1,0.1",
    ],
)
def test_an_sd_is_that_of_a_lognormal_with_the_estimate_for_its_median(tmp_path, table):
    drug = read(tmp_path, table)
    found = lognormal(drug.ic50_interval["IKr"])
    assert (drug.ic50["IKr"], drug.samples, drug.unit) == (pytest.approx(500), 1, "uM")
    assert (found.median(), found.std()) == pytest.approx((500, 100))


@pytest.mark.parametrize(
    "table",
    [
        "drug,hERG IC50 (nM)\nA,500 (300-900)",
        'drug,hERG IC50 (nM)\nA,"500 [300, 900]"',
        "drug,hERG IC50 (nM)\nA,500 (95% CI 300 to 900)",
        "drug,hERG IC50 (uM),95% CI\nA,0.5,0.3\u20130.9",
        "drug,hERG IC50 (uM),hERG IC50 lower,hERG IC50 upper\nA,0.5,0.3,0.9",
        "drug,hERG IC50 (uM),lower 95% CI (nM),upper 95% CI (nM)\nA,0.5,300,900",
        f"drug,hERG pIC50\nA,{9 - np.log10(500)} ({9 - np.log10(900)}-{9 - np.log10(300)})",
    ],
)
def test_an_interval_keeps_both_ends(tmp_path, table):
    assert read(tmp_path, table).ic50_interval["IKr"] == pytest.approx((300, 900))


def test_other_levels_pic50s_and_hill_coefficients(tmp_path):
    header = "drug,hERG IC50 (nM),hERG Hill,Cav1.2 pIC50\n"
    drug = read(tmp_path, header + "A,400 (90% CI 200-800),0.9 (0.7-1.2),6 ± 0.1")
    assert lognormal(drug.ic50_interval["IKr"]).interval(0.9) == pytest.approx((200, 800))
    assert drug.hill_interval["IKr"] == pytest.approx((0.7, 1.2))
    assert np.log10(lognormal(drug.ic50_interval["ICaL"]).ppf(stats.norm.cdf(1))) == pytest.approx(
        3.1
    )


@pytest.mark.parametrize(
    "table",
    [
        "drug,hERG IC50 (nM)\nA,500 (5)",
        "drug,hERG IC50 (nM),range\nA,500,300-900",
        "drug,channel,IC50 (nM),Hill,SEM\nA,hERG,500,1,0.02",
        "drug,hERG IC50 (nM)\nA,500 ± 20\nA,600 ± 30",
    ],
)
def test_a_spread_in_doubt_is_left_out_with_a_note(tmp_path, table):
    drug = read(tmp_path, table)
    assert not (drug.ic50_interval or drug.hill_interval)
    assert any("not used" in note for note in drug.notes)


def test_an_interval_that_misses_its_estimate_is_not_used(tmp_path):
    with pytest.warns(lcjax.LcjaxWarning, match="line 2: the spread"):
        assert not read(tmp_path, "drug,hERG IC50 (nM)\nA,500 (600-900)").ic50_interval
    with pytest.raises(lcjax.InputError, match="one estimate between them"):
        lcjax.Drug("x", {"hERG": 500}, ic50_interval={"hERG": (600, 900)})


@given(st.floats(1.05, 10), st.floats(1.05, 10), st.integers(0, 1000))
def test_samples_have_the_estimate_and_the_interval(below, above, seed):
    ends = {"hERG": (100 / below, 100 * above)}
    drug = lcjax.Drug(
        "x",
        {"hERG": 100, "INa": 9},
        {"hERG": 1},
        ic50_interval=ends,
        hill_interval={"hERG": (0.8, 1.2)},
    )
    drawn = drug.with_samples(2001, seed)
    logs = np.log(drawn.ic50["IKr"] / 100)
    assert (drawn.samples, logs[0], np.median(logs), drawn.ic50["INa"]) == (2001, 0, 0, 9)
    assert np.percentile(logs, [2.5, 97.5]) == pytest.approx(np.log([1 / below, above]), rel=0.01)
    assert abs(stats.spearmanr(logs, drawn.hill["IKr"]).statistic) < 0.15
    np.testing.assert_array_equal(drug.with_samples(2001, seed).hill["IKr"], drawn.hill["IKr"])
    assert not np.array_equal(drug.with_samples(2001, seed + 1).hill["IKr"], drawn.hill["IKr"])
