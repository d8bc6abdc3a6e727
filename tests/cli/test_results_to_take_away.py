"""Tables with units, and what the figures show."""

import types

import numpy as np
import pytest
from conftest import STORED
from figures import assert_legible
from systems import approx

import lcjax
from lcjax.drugs.ranking import leading
from lcjax.inference.posterior.unknowns import nuisance_kinds

CELL = STORED / "paced_cell.mmt"


def test_a_cycles_trace_can_be_read_back(run, tmp_path):
    assert run("cycle", CELL, "--out", tmp_path, "--format", "SVG")[0] == 0
    cycle = lcjax.find_cycle(lcjax.load_model(CELL))
    trace = lcjax.read_trace(tmp_path / "trace.csv", column="membrane.V")
    assert (trace.unit, trace.times[-1]) == ("mV", approx(0.4))
    np.testing.assert_allclose(trace.values, cycle.observe(1000 * trace.times), atol=1e-3)
    measures = lcjax.read_table(tmp_path / "biomarkers.csv")
    by_level = lcjax.biomarkers(cycle, (40, 90))
    assert measures["triangulation (ms)"] == approx(by_level["apd90"] - by_level["apd40"], abs=1e-3)
    assert "max_upstroke_velocity (mV/ms)" in measures
    # A figure in another format is of the earlier run too.
    assert run("cycle", CELL, "--out", tmp_path, "--overwrite")[0] == 0
    assert sorted(path.suffix for path in tmp_path.glob("cycle.*")) == [".json", ".png"]
    status, _, err = run("cycle", CELL, "--format", "jpg")
    assert (status, "png, pdf, svg" in err) == (2, True)


def test_a_branch_is_written_with_its_biomarkers(run, tmp_path):
    job = "--parameter", "pacing.period", "--bounds", 350, 450, "--out", tmp_path
    assert run("branch", CELL, *job)[0] == 0
    table = lcjax.read_table(tmp_path / "branch.csv")
    model = lcjax.load_model(CELL, period=table["pacing.period (ms)"][0])
    expected = lcjax.biomarkers(lcjax.find_cycle(model))
    for header in ("apd50 (ms)", "peak (mV)", "period (ms)"):
        assert table[header][0] == approx(expected[header.split()[0]], rel=1e-4)
    figure = lcjax.plot_restitution(lcjax.load_branch(tmp_path / "branch.nc"))
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == (
        "pacing period (ms)",
        "APD90 (ms)",
    )


def test_a_population_shows_its_beats_with_the_kept_ones_marked():
    model = lcjax.load_model(CELL)
    population = lcjax.solve_population(model, {"g_out": [0.4, 0.6, 0.9]}, progress=False)
    ranges = {"apd90": (population.biomarkers["apd90"][1], np.inf)}
    figure = lcjax.plot_population(population, ranges, model=model)
    (beats,) = (axes for axes in figure.axes if axes.get_ylabel() == "voltage (mV)")
    others, kept = (each.get_segments() for each in beats.collections)
    peaks = sorted(curve[:, 1].max() for curve in kept)
    assert len(others) == 1 and peaks == approx(sorted(population.biomarkers["peak"][:2]), abs=0.1)
    assert_legible(figure)


def test_free_rhythms_are_overlaid_for_one_period_from_before_the_upstroke():
    model = lcjax.models.NobleConcentration()
    population = lcjax.solve_population(model, {"g_na": [0.95, 1.1]}, progress=False)
    figure = lcjax.plot_population(population, model=model)
    (beats,) = (axes for axes in figure.axes if axes.get_ylabel().startswith("voltage"))
    for curve, period in zip(beats.collections[1].get_segments(), population.periods, strict=True):
        times, voltage = curve.T
        assert (times[0], times[-1]) == approx((0, period))
        assert 0.1 < times[voltage.argmax()] / period < 0.15


def test_a_cell_shows_its_voltage_calcium_and_currents():
    cycle = lcjax.find_cycle(lcjax.models.BeelerReuter())
    figure, found = lcjax.plot_cycle(cycle), lcjax.biomarkers(cycle)
    labels = [axes.get_ylabel() for axes in figure.axes if axes.get_visible()]
    assert labels == [
        "voltage (mV)",
        "calcium (M)",
        *(f"{x} (µA/cm²)" for x in ("i_na", "i_s", "i_k1")),
    ]
    assert found["electromechanical_window"] == approx(found["ctd90"] - found["apd90"])
    assert_legible(figure)


def test_a_cells_sensitivities_lead_with_what_can_be_changed():
    apd = {
        "phys.T": 3,
        "phys.R": 3,
        "phys.RTF": 3,
        "ikr.gKr": -0.5,
        "factor.IKr": -0.5,
        "cell.L": 0.9,
    }
    apd |= {"cell.area": -0.9, "factor.ICaL": 0.2, "extra.Ko": -0.3, "ical.k": 0.2}
    found = {"apd90": apd, "peak": {name: 2 * x for name, x in apd.items()} | {"ical.k": 0.0}}
    assert list(leading(found, "apd90", 15)) == [
        "factor.IKr",
        "extra.Ko",
        "factor.ICaL",
        "cell.L",
        "ical.k",
    ]
    clock = {"period": {"k1": 0.1, "T": -2.0, "k2": 0.1}}
    assert list(leading(clock, "period", 15)) == ["T", "k1", "k2"]


@pytest.mark.parametrize(
    ("names", "kept"),
    [
        ("g_k g_na sigma shift", 2),
        ("g_k sigma_1 rho_1 gain_1 sigma_2 offset_2", 1),
        ("sigma rho beta recording_sigma", 3),
        ("beta sigma rho recording_sigma shift", 3),
        ("x0 x1", 2),
    ],
)
def test_a_corner_plot_leaves_out_nuisance_parameters(names, kept):
    names = tuple(names.split())
    assert tuple(nuisance_kinds(names)) == names[kept:]
    draws = {name: np.random.default_rng(0).normal(size=(1, 50)) for name in names}
    samples = types.SimpleNamespace(names=names, draws=draws)
    sizes = [len(lcjax.plot_corner(samples, nuisance=each).axes) for each in (False, True)]
    assert sizes == [kept**2, len(names) ** 2]
