"""Tables that lcjax wrote, given back as the members of a population."""

import dataclasses

import numpy as np
import pytest
from conftest import STORED

import lcjax
from lcjax.cli.app import main
from lcjax.measures.biomarkers import biomarker_names
from lcjax.populations.parameter_sets import split_table


@pytest.fixture(scope="module")
def model():
    return lcjax.load_model(STORED / "paced_cell.mmt")


def saved(path, model, parameters, labels):
    """A population's table, in which the first member failed."""
    measures = {name: np.arange(3.0) for name in biomarker_names(model, (50, 90, 37.5))}
    changes = {"parameters": parameters, "labels": labels, "biomarkers": measures}
    changes["results"] = np.array(["not_periodic", "successful", "successful"], object)
    population = dataclasses.replace(lcjax.load_population(STORED / "population_1.nc"), **changes)
    lcjax.save_population(population, path)
    return lcjax.read_table(path)


def test_outputs_set_nothing_though_a_parameter_has_their_name(tmp_path, model):
    assert model.parameter_name("period") == "pacing.period"
    parameters = {"currents.g_out": np.array([0.5, 0.6, 1 / 3])}
    labels = {"id": ["007", "1.10", "1.1"], "result": ["a", "b", "c"], "note": [""] * 3}
    labels = {name: np.array(column, object) for name, column in labels.items()}
    table = saved(tmp_path / "kept.csv", model, parameters, labels)
    np.testing.assert_equal(split_table(model, table), (parameters, labels))
    with pytest.raises(lcjax.InputError, match=r"'g_outt'. Did you mean"):
        split_table(model, table | {"g_outt": np.ones(3)})


def test_a_table_that_has_lost_columns(model):
    table = {"g_out": [0.5], "apd90": [200.0]}
    with pytest.warns(lcjax.LcjaxWarning, match="outputs, and set nothing: apd90"):
        assert list(split_table(model, table)[0]) == ["currents.g_out"]
    with pytest.raises(lcjax.InputError, match="'period' may be an output or a parameter"):
        split_table(model, table | {"period": [900.0]})
    with pytest.warns(lcjax.LcjaxWarning):
        assert "pacing.period" in split_table(model, table | {"given:period": [900.0]})[0]
    with pytest.raises(lcjax.InputError, match="Unknown parameter 'peak'"):
        split_table(model, {"g_out": [0.5], "peak": [1.0]})
    parameters, labels = split_table(model, {"period": [900.0], "result": ["good"]})
    assert (list(parameters), list(labels)) == (["pacing.period"], ["result"])


@pytest.mark.slow
def test_the_commands_take_their_own_tables(tmp_path, capsys):
    def run(command, *arguments):
        return main([command, str(STORED / "paced_cell.mmt"), *map(str, arguments)])

    first, second, doses = (tmp_path / name for name in ("first", "second", "doses"))
    sampled = "--vary", "g_out=0.8:1.2", "--members", 4, "--keep", "apd90=0:"
    assert run("population", *sampled, "--out", first) == 0
    assert run("population", "--table", first / "kept.csv", "--out", second) == 0
    before, after = (lcjax.read_table(out / "population.csv") for out in (first, second))
    assert list(after) == list(before)
    np.testing.assert_allclose(after["apd90"], before["apd90"], rtol=1e-6)

    (tmp_path / "x.csv").write_text("drug,cmax_nM,hERG_IC50_nM\nx,10,80\nx,10,100\n")
    assert run("drug", tmp_path / "x.csv", "--channel", "IKr=g_out:i_out", "--out", doses) == 0
    screen = lcjax.load_population(doses / "doses.nc")
    lcjax.save_population(screen, tmp_path / "screen.csv")
    assert run("population", "--table", tmp_path / "screen.csv", "--out", tmp_path / "again") == 0
    again = lcjax.load_population(tmp_path / "again" / "population.nc")
    np.testing.assert_allclose(again.biomarkers["apd90"], screen.biomarkers["apd90"], rtol=1e-5)
    for name in ("doses.csv", "samples.csv", "scores.csv"):
        assert set(lcjax.read_table(doses / name)["drug"]) == {"x"}
        assert run("population", "--table", doses / name) == 2
        assert "No column names a parameter" in capsys.readouterr().err
