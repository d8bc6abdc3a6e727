"""Bursts of hundreds of spikes, and patterns of more returns than a simulation keeps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import approx, name_of, scipy_flow

import lcjax

pytestmark = pytest.mark.slow


@functools.cache
def hindmarsh_rose():
    def field(t, y, p):
        x, v, z = y
        fast = v - x**3 + 3 * x**2 - z + 2, 1 - 5 * x**2 - v
        return jnp.array([*fast, p["r"] * (4 * (x + 1.6) - z)])

    return lcjax.ode(field, [-1.6, -10.0, 2.0], {"r": 3e-4})


def test_a_burst_of_27_spikes():
    cycle = lcjax.find_cycle(hindmarsh_rose())
    assert (cycle.spikes, cycle.period) == ((27,), approx(1193.96233, rel=1e-7))


@pytest.mark.parametrize(
    "method", [lcjax.Collocation(), lcjax.Shooting(), lcjax.Standard(max_time=1e5)]
)
def test_a_burst_of_over_100_spikes_closes_in_scipy(method):
    model = hindmarsh_rose().with_parameters({"r": 7e-5})
    cycle = lcjax.find_cycle(model, method=method)

    def spike(t, y):
        return y[0] - 1

    spike.direction = 1
    run = scipy_flow(model, cycle.y0, cycle.period, events=spike)
    assert cycle.spikes == (len(run.t_events[0]),) and cycle.spikes[0] > 100
    assert run.y[:, -1] == approx(cycle.y0, abs=1e-3)


def test_a_burst_is_followed_to_other_parameters_and_differentiated():
    start = lcjax.find_cycle(hindmarsh_rose().with_parameters({"r": 1e-4}))

    def period(r):
        return lcjax.find_cycle(hindmarsh_rose().with_parameters({"r": r}), start).period

    difference = (period(1.0001e-4) - period(0.9999e-4)) / 2e-8
    assert jax.grad(period)(1e-4) == approx(difference, rel=1e-3)
    cold = lcjax.find_cycle(hindmarsh_rose().with_parameters({"r": 7e-5}))
    assert period(7e-5) == approx(cold.period, rel=1e-6)


def test_a_burst_that_is_longer_than_the_budget_is_not_called_chaotic():
    model = hindmarsh_rose().with_parameters({"r": 1e-5})
    cycle = lcjax.find_cycle(model, method=lcjax.Collocation(max_steps=5000), throw=False)
    assert name_of(cycle) == "max_steps_reached"
    assert "may be longer than that" in cycle.message


@functools.cache
def phantom_burster():
    """Bertram et al. (2000), Biophysical Journal 79:2880."""
    s = jax.nn.sigmoid

    def field(t, y, p):
        v, n, s1, s2 = y
        potassium = (1300 * n + p["g_s1"] * s1 + 32 * s2) * (v + 80)
        return jnp.array(
            [
                -(280 * s((v + 22) / 7.5) * (v - 100) + potassium + 25 * (v + 40)) / 4524,
                1.1 * (s((v + 9) / 10) - n) / (9.09 * s(-(v + 9) / 10)),
                (s((v + 40) / 0.5) - s1) / 1000,
                (s((v + 42) / 0.4) - s2) / 120000,
            ]
        )

    return lcjax.ode(field, [-43, 0.03, 0.1, 0.6], {"g_s1": 3.0})


def test_the_phantom_burster():
    """The period is SciPy's."""
    cycle = lcjax.find_cycle(phantom_burster())
    assert (cycle.spikes, cycle.period) == ((404,), approx(81027.75, rel=1e-7))


@pytest.mark.parametrize(
    ("g_s1", "spikes", "period"), [(7.0, [49, 50], 33336.273), (7.2, [42, 43], 28755.657)]
)
def test_bursts_that_alternate_by_one_spike(g_s1, spikes, period):
    """The periods are from 4,000 s of the classical Runge-Kutta method, in steps of 0.2 ms."""
    cycle = lcjax.find_cycle(phantom_burster().with_parameters({"g_s1": g_s1}))
    assert (sorted(cycle.spikes), cycle.period) == (spikes, approx(period, rel=1e-6))


def test_a_forced_pattern_of_41_beats():
    """Each kick moves a phase on by a 41st of a turn, and draws it towards a multiple of that."""
    kick = lcjax.Reset(lambda t, y, p: y - 0.01 * jnp.sin(41 * y), at=0.5)
    model = lcjax.ode(
        lambda t, y, p: 2 * np.pi / 41 + 0 * y, 0.03, period=1.0, resets=[kick], angles=[0]
    )
    cycle = lcjax.find_cycle(model)
    assert (cycle.beats, cycle.turns["y0"]) == (41, 1)
    assert cycle.multipliers == approx([0.59**41], abs=1e-12)
