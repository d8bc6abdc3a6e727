"""Cycles that gain whole turns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hybrid_systems import forced_phase, theta_neuron
from scipy.integrate import solve_ivp
from systems import NEWTON_METHODS, approx, method_id

import lcjax

slow = pytest.mark.slow
both_methods = pytest.mark.parametrize("method", NEWTON_METHODS, ids=method_id)


def test_an_angle_in_which_the_field_does_not_repeat_is_refused():
    with pytest.raises(lcjax.InputError, match="y0 is declared an angle, but the rates"):
        lcjax.ode(lambda t, y, p: 2 - jnp.sin(y / 2), 0.0, angles=[0])


@slow
@both_methods
@pytest.mark.parametrize("way", [1, -1])
def test_the_theta_neuron_has_its_closed_form(method, way):
    model = theta_neuron().with_parameters({"way": way})
    cycle = lcjax.find_cycle(model, method=method)
    assert cycle.period == approx(2 * np.pi, rel=1e-7)
    assert cycle.turns == {"theta": way}
    times = np.array([-9.0, 0.0, 1.0, 5.0, 20.0])
    turns = np.round(times / (2 * np.pi))
    expected = way * (2 * np.arctan(np.tan(times / 2) / 2) + 2 * np.pi * turns)
    assert cycle.observe(times) == approx(expected, abs=1e-5)
    slope = jax.grad(lambda i: lcjax.find_cycle(model.with_parameters({"I": i}), cycle).period)
    assert slope(0.25) == approx(-np.pi / 2 / 0.25**1.5, rel=1e-5)


@slow
def test_the_theta_neuron_has_its_phase_response_and_slows_without_end():
    cycle, times = lcjax.find_cycle(theta_neuron()), np.linspace(0, 6, 7)
    rates = 1.25 - 0.75 * np.cos(cycle.observe(times))
    assert lcjax.phase_response(cycle, times)[:, 0] == approx(1 / rates, rel=1e-5)
    branch = lcjax.trace_branch(theta_neuron(), "I", (-0.1, 1.0))
    assert branch.ends == ("infinite_period", "bound")
    assert branch.periods == approx(np.pi / np.sqrt(branch.values), rel=1e-4)


@slow
@both_methods
@pytest.mark.parametrize(
    ("w", "second", "turns", "beats"),
    [(1.4, 0, 1, 1), (0.2, 0, 0, 1), (2.24, 0, 2, 1), (1.05, 0.5, 1, 2)],
)
def test_a_forced_phase_locks_as_in_scipy(method, w, second, turns, beats):
    model = forced_phase().with_parameters({"w": w, "second": second})
    cycle = lcjax.find_cycle(model, method=method)
    assert (cycle.turns["phi"], cycle.beats) == (turns, beats)

    def field(t, y):
        phi = y[0]
        slope = 2 * second * np.cos(2 * phi) - np.cos(phi)
        return w - np.sin(phi) + 0.8 * np.sin(t) + second * np.sin(2 * phi), slope

    run = solve_ivp(field, (0, float(cycle.period)), [cycle.y0[0], 0], rtol=1e-11, atol=1e-12)
    assert run.y[0, -1] == approx(cycle.y0[0] + 2 * np.pi * turns, abs=1e-5)
    assert cycle.multipliers == approx([np.exp(run.y[1, -1])], rel=1e-4)


@slow
def test_a_locked_branch_is_a_loop_between_two_folds():
    branch = lcjax.trace_branch(forced_phase(), "w", (1.0, 2.0))
    assert branch.ends == ("closed_loop", "closed_loop")
    assert [point.kind for point in branch.special_points] == ["fold", "fold"]


@slow
def test_a_pendulum_that_turns_is_told_to_declare_its_angle_and_is_then_solved():
    def field(t, y, p):
        return jnp.array([y[1], 1.5 - 0.5 * y[1] - jnp.sin(y[0])])

    model = lcjax.ode(field, [0.0, 0.0], state_names=["phi", "speed"])
    with pytest.raises(lcjax.NoCycleError, match=r'declare it an angle \(`angles=\["phi"\]`'):
        lcjax.find_cycle(model)
    cycle = lcjax.find_cycle(model.with_angles(["phi"]))
    end = solve_ivp(lambda t, y: field(t, y, None), (0, cycle.period), cycle.y0, rtol=1e-10).y[
        :, -1
    ]
    assert end == approx(cycle.y0 + np.array([2 * np.pi, 0]), abs=1e-5)
    assert cycle.multipliers == approx([np.exp(-0.5 * cycle.period)], rel=1e-5)


@slow
def test_a_forced_phase_is_told_to_declare_its_angle():
    with pytest.raises(lcjax.NoCycleError, match="gains turn after turn in phi"):
        lcjax.find_cycle(forced_phase(angles=()))
