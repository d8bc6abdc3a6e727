"""Rates and extremes that are reached at a switch or at the edge of a stimulus."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import approx, method_id

import lcjax


def genes(t, y, p):
    x, y, z = y
    on = lambda level: jnp.heaviside(level, 0.5)  # noqa: E731
    return p["a"] * (1 - on(z - 0.45)) - x, on(x - 0.5) - 1.2 * y, on(y - 0.5) - z


def exact_range(a):
    """The least and greatest of each gene, from the exponentials between switches."""
    y, rates, levels = np.array([0.2, 0.7, 0.4]), np.array([1, 1.2, 1]), np.array([0.5, 0.5, 0.45])
    above, corners = y > levels, []
    for _ in range(600):
        targets = np.array([a * (not above[2]), above[0] / 1.2, 1.0 * above[1]])
        heading = np.flatnonzero((targets > levels) != above)
        waits = np.log((y - targets)[heading] / (levels - targets)[heading]) / rates[heading]
        y = targets + (y - targets) * np.exp(-rates * waits.min())
        above[heading[waits.argmin()]] ^= True
        corners.append(y)
    return np.min(corners[-6:], axis=0), np.max(corners[-6:], axis=0)


def exact(a, gene=0):
    low, high = (each[gene] for each in exact_range(a))
    steepest = (a - low, 1 - 1.2 * low, 1 - low)[gene]
    return {"max_upstroke_velocity": steepest, "peak": high, "rest": low}


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(lcjax.Collocation(), marks=pytest.mark.slow),
        pytest.param(lcjax.Shooting(), marks=pytest.mark.exhaustive),
    ],
    ids=method_id,
)
def test_the_steepest_rise_is_just_after_a_switch(method):
    model = lcjax.ode(genes, [0.2, 0.7, 0.4], {"a": 1.1})
    cycle = lcjax.find_cycle(model, method=method)
    assert lcjax.biomarkers(cycle)["max_upstroke_velocity"] == approx(0.8871, abs=5e-5)
    for gene in range(3):
        found, wanted = lcjax.biomarkers(cycle, voltage=f"y{gene}"), exact(1.1, gene)
        assert {name: found[name] for name in wanted} == approx(wanted, rel=1e-5)

    def measured(a):
        found = lcjax.biomarkers(lcjax.find_cycle(model.with_parameters({"a": a}), cycle))
        return {name: found[name] for name in wanted}

    slopes = {name: (exact(1.1001)[name] - exact(1.0999)[name]) / 2e-4 for name in wanted}
    assert jax.jacfwd(measured)(1.1) == approx(slopes, rel=1e-4)


def pulsed(t, y, p):
    return jnp.where((t >= p["delay"]) & (t < p["delay"] + 0.3), 2.0, 0.0) - y


def current(t, y, p):
    return pulsed(t, y, p)[0]


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [lcjax.Collocation(), lcjax.Standard()], ids=method_id)
def test_a_variable_that_jumps_with_the_stimulus_does_not_overshoot(method):
    model = lcjax.ode(pulsed, 0.0, {"delay": 0.2}, period=1.0, observe=current)
    high = 2 * (1 - np.exp(-0.3)) / (1 - np.exp(-1))
    for delay in (0.2, 0.0, 0.55):
        cycle = lcjax.find_cycle(model.with_parameters({"delay": delay}), method=method)
        found = lcjax.biomarkers(cycle)
        assert found["peak"] == approx(2 - high * np.exp(-0.7), rel=1e-5)
        assert found["max_upstroke_velocity"] == approx(high, rel=1e-5)
        assert delay == 0 or found["apd90"] == approx(0.3, rel=1e-6)
        steepest = lcjax.biomarkers(cycle, voltage="y0")["max_upstroke_velocity"]
        assert steepest == approx(found["peak"], rel=1e-5)


def production(t, y, p):
    return genes(t, y, p)[0]


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [lcjax.Collocation(), lcjax.Standard()], ids=method_id)
def test_a_variable_that_jumps_at_a_switch_does_not_overshoot(method):
    model = lcjax.ode(genes, [0.2, 0.7, 0.4], {"a": 1.1}, observe=production)
    found, wanted = lcjax.biomarkers(lcjax.find_cycle(model, method=method)), exact(1.1)
    assert found["peak"] == approx(wanted["max_upstroke_velocity"], rel=1e-5)
    assert found["rest"] == approx(-wanted["peak"], rel=1e-5)
    assert found["max_upstroke_velocity"] == approx(wanted["peak"], rel=1e-5)
