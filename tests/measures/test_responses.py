"""Phase responses and sensitivities, against closed forms, kicks and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import approx, forced_decay, rotor, rotor_period, scipy_flow

import lcjax

TIMES = np.linspace(-1, 9, 41)


def sheared(mu, times):
    """The rotor's phase is its angle less log(radius) / 2, and time zero is at the angle -pi/2."""
    speed = 2 - mu / 2
    cosine, sine = jnp.sin(speed * times), -jnp.cos(speed * times)
    return jnp.stack([-sine - cosine / 2, cosine - sine / 2], axis=1) / (speed * jnp.sqrt(mu))


@pytest.fixture(scope="module")
def start():
    return lcjax.find_cycle(rotor())


@settings(max_examples=8)
@given(st.floats(0.3, 2.5))
def test_closed_forms_with_shear(start, mu):
    cycle = lcjax.find_cycle(rotor(mu), start)
    np.testing.assert_allclose(lcjax.phase_response(cycle, TIMES), sheared(mu, TIMES), atol=1e-5)
    found = lcjax.sensitivities(cycle, ["period", "peak", "rest"])
    exact = {"period": mu * rotor_period(mu) / (4 * np.pi), "peak": 0.5, "rest": 0.5}
    assert {name: row["mu"] for name, row in found.items()} == approx(exact, rel=1e-5)


@pytest.mark.parametrize(
    "derivative",
    [
        pytest.param(jax.jacrev, marks=pytest.mark.slow),
        pytest.param(lambda f: jax.jit(jax.jacfwd(f)), marks=pytest.mark.exhaustive),
    ],
)
def test_the_phase_response_is_differentiable(start, derivative):
    def response(mu):
        return lcjax.phase_response(lcjax.find_cycle(rotor(mu), start), TIMES[7])

    exact = jax.jacfwd(sheared)(1.2, TIMES)[7]
    np.testing.assert_allclose(derivative(response)(1.2), exact, atol=1e-4)


def test_a_cycle_can_be_closed_over(start):
    found = jax.jit(lambda times: lcjax.phase_response(start, times))(TIMES)
    np.testing.assert_allclose(found, sheared(1.0, TIMES), atol=1e-5)


@pytest.mark.slow
def test_a_cycle_from_shooting_has_them_too():
    cycle = lcjax.find_cycle(rotor(), method=lcjax.Shooting())
    np.testing.assert_allclose(lcjax.phase_response(cycle, TIMES), sheared(1.0, TIMES), atol=1e-5)
    assert lcjax.sensitivities(cycle, ["amplitude"])["amplitude"]["mu"] == approx(0.5, rel=1e-5)


def gained(cycle, time, kick, returns):
    """The time that a kick gains, from the last crossing of the section in a SciPy simulation."""
    level, duration = float(cycle.y0[0]), (returns + 0.5) * float(cycle.period) - time

    def section(t, y):
        return y[0] - level

    section.direction = 1
    starts = (cycle.evaluate(time) + sign * kick for sign in (-1, 1))
    late, early = (scipy_flow(cycle.model, y, duration, events=section) for y in starts)
    return (late.t_events[0][-1] - early.t_events[0][-1]) / 2


def fitzhugh_nagumo(t, y, p):
    return y[0] - y[0] ** 3 / 3 - y[1] + 0.8, 0.08 * (y[0] + 0.7 - 0.8 * y[1])


def mckean(t, y, p):
    """A neuron whose field jumps at a threshold, and so does its phase response."""
    side = jnp.where(y[0] > 0.25, 0.5, -0.5)
    return side - y[0] - y[1] + 1.4, 0.2 * (y[0] - 0.25 + side)


@pytest.mark.slow
@pytest.mark.parametrize("field", [fitzhugh_nagumo, mckean])
def test_a_neuron_gains_that_time_from_a_kick(field):
    cycle = lcjax.find_cycle(lcjax.ode(field, [-1.0, 0.0], section=(0, 0.4)))
    times = float(cycle.period) * np.array([0.1, 0.35, 0.6, 0.9])
    kicked = [[gained(cycle, t, 1e-4 * kick, 3) / 1e-4 for kick in np.eye(2)] for t in times]
    np.testing.assert_allclose(lcjax.phase_response(cycle, times), kicked, rtol=2e-3, atol=1e-3)


def pool(t, y, p):
    """A Brusselator that borrows from a pool. The sum of its last two states, weighed, is fixed."""
    x, z, free, bound = y
    binding = p["on"] * x * free - p["off"] * bound
    made = p["feed"] * free - (p["swap"] + p["loss"]) * x + p["auto"] * x**2 * z
    return made, p["swap"] * x - p["auto"] * x**2 * z, -binding, binding / p["volume"]


@pytest.fixture(scope="module")
def network():
    rates = {"feed": 1.5, "swap": 4.0, "loss": 1.0, "auto": 1.0, "on": 1.0, "off": 2.0}
    return lcjax.find_cycle(lcjax.ode(pool, [1.0, 1.0, 0.8, 0.1], rates | {"volume": 2.0}))


@pytest.mark.slow
def test_sensitivities_of_a_network_match_differences_and_sum_to_minus_one(network):
    found, model = lcjax.sensitivities(network), network.model
    assert sum(found["period"].values()) - found["period"]["volume"] == approx(-1, abs=1e-6)
    for name, value in model.parameters.items():
        moved = (model.with_parameters({name: value * np.exp(step)}) for step in (-1e-3, 1e-3))
        low, high = (lcjax.biomarkers(lcjax.find_cycle(each, network)) for each in moved)
        slopes = {each: np.log(high[each] / low[each]) / 2e-3 for each in low}
        assert {each: found[each][name] for each in found} == approx(slopes, rel=2e-3, abs=1e-3)
    assert len(lcjax.plot_sensitivities(found).axes) == 4


@pytest.mark.slow
def test_a_kick_must_keep_what_is_conserved(network):
    with pytest.warns(lcjax.LcjaxWarning, match="changes a conserved quantity"):
        response = lcjax.phase_response(network, 2.0)
    for kick in np.array([[1, 0, 0, 0], [0, 0, 2, -1]]):
        assert response @ kick == approx(gained(network, 2.0, 1e-4 * kick, 5) / 1e-4, rel=2e-3)


def test_what_has_no_response(start):
    with pytest.raises(lcjax.InputError, match="runs freely"):
        lcjax.phase_response(lcjax.find_cycle(forced_decay()), TIMES)
    resting = lcjax.find_cycle(rotor(-1.0), start, throw=False)
    for ask in (lcjax.sensitivities, lambda cycle: lcjax.phase_response(cycle, TIMES)):
        with pytest.raises(lcjax.InputError, match="no isolated cycle"):
            ask(resting)
        with pytest.raises(lcjax.InputError, match="Expected a cycle"):
            ask(rotor())
    with pytest.raises(lcjax.InputError, match="Did you mean 'period'"):
        lcjax.sensitivities(start, "periods")


@pytest.mark.exhaustive
@pytest.mark.parametrize("file", ["ten_tusscher_model_2006_epi", "noble_model_1962"])
def test_a_heart_cells_largest_sensitivities_match_differences(file, shared):
    model = lcjax.load_model(shared / "cellml" / f"{file}.cellml")
    cycle = lcjax.find_cycle(model)
    found = lcjax.sensitivities(cycle)
    largest = {max(row, key=lambda name: abs(row[name])) for row in found.values()}
    for name in largest | {name for name in model.parameters if name.endswith((".V_c", ".Cm"))}:
        value = model.parameters[name]
        moved = (model.with_parameters({name: value * np.exp(step)}) for step in (-3e-4, 3e-4))
        low, high = (lcjax.biomarkers(lcjax.find_cycle(each, cycle)) for each in moved)
        slopes = {each: np.log(high[each] / low[each]) / 6e-4 for each in low}
        assert {each: found[each][name] for each in found} == approx(slopes, rel=5e-3, abs=5e-3)
