"""Names that end alike stay apart in every figure."""

import types

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lcjax
from lcjax.names import short_names
from lcjax.plot.style import labels, panel_labels

LONG = "rapid_delayed_rectifier_potassium_current.g", "slow_delayed_rectifier_potassium_current.g"
PARTS = st.sampled_from(["g", "ikr", "ik1", "pacing", "x[0]", "sd_0.5hz", "a_rather_long_name"])

OSCILLATOR = """[[model]]
ikr.g = 1
ik1.g = 0

[engine]
time = 0 bind time

[ikr]
k = 1.5
dot(g) = k * g * (1 - g^2 - ik1.g^2) - ik1.k * ik1.g

[ik1]
k = 2
dot(g) = ikr.k * g * (1 - g^2 - ikr.g^2) + k * ikr.g
"""


def texts(figure):
    """Each label and title, on one line."""
    found = []
    for axes in figure.axes:
        found += [axes.get_xlabel(), axes.get_ylabel(), axes.get_title("left")]
        found += [tick.get_text() for tick in axes.get_yticklabels()]
    return [text.replace("\n", "") for text in found]


def samples_of(names):
    rng = np.random.default_rng(0)
    draws = {name: 10 * i + rng.normal(size=(2, 40)) for i, name in enumerate(names)}
    stats = {name: rng.random((2, 40)) for name in ("loglik", "acceptance_rate")}
    return types.SimpleNamespace(
        names=names, draws=draws, warmup_draws=draws, stats=stats, warmup_stats=stats
    )


def test_a_name_loses_its_component_unless_another_ends_alike():
    names = ["ikr.g", "ik1.g", "ina.gNa", "pacing.period", "sigma_0.5hz", "cells.0"]
    assert short_names(names) == [*names[:2], "gNa", *names[3:]]
    assert short_names(["ikr.g", "ina.m"], among=["ikr.g", "g"]) == ["ikr.g", "m"]


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.sets(st.lists(PARTS, min_size=1, max_size=3).map(".".join), min_size=2, max_size=6))
def test_different_names_have_different_labels(names):
    for shorten in (short_names, labels, panel_labels):
        assert len(set(shorten(sorted(names)))) == len(names)


@pytest.mark.parametrize("names", [("ikr.g", "ik1.g"), LONG])
def test_figures_of_samples_show_both(names):
    samples = samples_of(names)
    traces = lcjax.plot_traces(samples)
    assert [axes.get_ylabel().replace("\n", "") for axes in traces.axes[:2]] == list(names)
    for axes, name in zip(traces.axes, names, strict=False):
        np.testing.assert_array_equal(axes.lines[0].get_ydata()[40:], samples.draws[name][0])
    assert set(names) <= set(texts(lcjax.plot_corner(samples)))


@pytest.mark.slow
def test_figures_of_a_model_show_both(tmp_path):
    (tmp_path / "cell.mmt").write_text(OSCILLATOR)
    model = lcjax.load_model(tmp_path / "cell.mmt")
    cycle = lcjax.find_cycle(model)
    for draw in (lcjax.plot_cycle, lcjax.plot_phase_plane, lcjax.plot_phase_response):
        assert {"ikr.g", "ik1.g"} <= set(texts(draw(cycle)))
    members = lcjax.solve_population(model, {"ikr.k": [1, 2], "ik1.k": [2, 3]}, progress=False)
    by_parameter = {"period": {"ikr.k": 0.0, "ik1.k": -1.0}}
    for figure in (lcjax.plot_population(members), lcjax.plot_sensitivities(by_parameter)):
        assert {"ikr.k", "ik1.k"} <= set(texts(figure))
