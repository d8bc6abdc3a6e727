"""Quantities that the forcing moves within a period and restores by its end."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from systems import approx, name_of

import lcjax

VALUES = {"g": 0.1, "volume": 200.0, "first": 30.0, "second": -10.0}


def cell(t, y, p, xp=jnp):
    """A biphasic stimulus, and a buffer that makes the charge curved in the ion."""
    stimulus = xp.where(t < 1, p["first"], xp.where(t < 4, p["second"], 0.0))
    current = p["g"] * (1 + xp.exp(y[0] / 80)) * (y[0] - 26.7 * xp.log(5.4 / y[1]))
    return xp.stack([stimulus - current, -current / p["volume"] / (1 + 900 / (5 + y[1]) ** 2)])


def paced_in_scipy(**changes):
    y, values = [-60.0, 20.0], VALUES | changes
    for start, end in [(0, 1), (1, 4), (4, 50)] * 10:
        rate = functools.partial(lambda t, _, y: cell(t, y, values, np), (start + end) / 2)
        y = solve_ivp(rate, (start, end), y, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    return y


@pytest.fixture(scope="module")
def cycle():
    options = {"period": 50.0, "jumps": [1.0, 4.0], "state_names": ["V", "K"]}
    return lcjax.find_cycle(lcjax.ode(cell, [-60.0, 20.0], VALUES, **options))


@pytest.mark.slow
def test_a_balanced_stimulus_keeps_the_charge(cycle):
    assert cycle.conserved == (("V", "K"),)
    assert cycle.y0 == approx(paced_in_scipy(), rel=1e-6)


@pytest.mark.slow
def test_the_charge_follows_the_parameters(cycle):
    changes = {"volume": 50.0, "first": 60.0, "second": -20.0}
    moved = lcjax.find_cycle(cycle.model.with_parameters(changes), cycle)
    assert moved.y0 == approx(paced_in_scipy(**changes), rel=1e-6)
    unbalanced = cycle.model.with_parameters({"first": 31.0})
    assert name_of(lcjax.find_cycle(unbalanced, cycle, throw=False)) == "drifting"


@pytest.mark.exhaustive
def test_derivatives_are_exact_or_warn_that_there_is_none(cycle):
    def ion(name, value):
        return lcjax.find_cycle(cycle.model.with_parameters({name: value}), cycle).y0[1]

    above, below = (paced_in_scipy(volume=volume)[1] for volume in (200.1, 199.9))
    assert jax.grad(ion, 1)("volume", 200.0) == approx((above - below) / 0.2, rel=1e-5)
    with pytest.warns(lcjax.LcjaxWarning, match="upsets that balance"):
        jax.grad(ion, 1)("first", 30.0).block_until_ready()


@pytest.mark.exhaustive
def test_sensitivities_leave_out_what_upsets_the_balance(cycle):
    with pytest.warns(lcjax.LcjaxWarning, match="no finite derivative by first, second"):
        found = lcjax.sensitivities(cycle, "peak")["peak"]
    assert {"g", "volume"} <= found.keys() and not {"first", "second"} & found.keys()


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [lcjax.Shooting(), lcjax.Standard()])
def test_other_methods_keep_the_charge(cycle, method):
    assert lcjax.find_cycle(cycle.model, method=method).y0 == approx(paced_in_scipy(), rel=1e-6)


@pytest.mark.exhaustive
def test_a_state_that_sums_its_forcing_keeps_its_initial_value():
    def field(t, y, p):
        return jnp.stack([jnp.cos(t), y[0] - y[1]])

    cycle = lcjax.find_cycle(lcjax.ode(field, [2.0, 0.0], period=2 * np.pi))
    assert cycle.y0 == approx([2.0, 1.5], rel=1e-6)


@pytest.mark.slow
def test_nygren_settles_where_myokit_does(shared):
    """Its steady sodium influx takes back just the charge that one stimulus a second adds."""
    model = lcjax.load_model(shared / "hard" / "nygren_atrial_model_1998.cellml")
    cycle = lcjax.find_cycle(model)
    assert cycle.observe(0.0, "K_i") == approx(129.437, abs=5e-4)
    assert cycle.observe(0.0, "Na_i") == approx(8.554, abs=5e-4)
