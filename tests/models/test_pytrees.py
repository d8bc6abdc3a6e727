"""Equinox modules, arrays and pytrees as parameters and states."""

import functools
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import STORED
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from systems import approx

import lcjax
from lcjax import InputError
from lcjax.models.parameters import Knobs, entry_names, locate

MATRIX = np.array([[-1.0, 0.4], [-0.3, -0.5]])
START = {"x": 1.0, "v": jnp.array([0.5])}


def linear(t, y, p):
    pulse = jnp.where(t < p["pulse"][0], p["pulse"][1], 0.0)
    return p["A"] @ y + jnp.array([pulse, 0.0])


def paced(matrix=MATRIX):
    return lcjax.ode(linear, [0.0, 0.0], {"A": matrix, "pulse": np.array([0.3, 2.0])}, period=2.0)


def onset(matrix, pulse):
    """The closed form of `paced` at time zero."""
    flow, one = lambda t: jax.scipy.linalg.expm(matrix * t), jnp.eye(2)
    pushed = jnp.linalg.solve(matrix, (flow(pulse[0]) - one)[:, 0] * pulse[1])
    return jnp.linalg.solve(one - flow(2.0), flow(2.0 - pulse[0]) @ pushed)


class Oscillator(eqx.Module):
    """Van der Pol's, with a network's force. The state is a dictionary."""

    network: eqx.nn.MLP
    mu: float
    gain: int = 1

    def __call__(self, t, y, args):
        force = 0.2 * self.gain * self.network(jnp.append(y["x"], y["v"]))
        return {"x": y["v"][0], "v": self.mu * (1 - y["x"] ** 2) * y["v"] - y["x"] + force}


def oscillator():
    return Oscillator(eqx.nn.MLP(2, 1, 6, 1, jnp.tanh, key=jax.random.key(0)), 1.0)


@functools.cache
def paced_cycle():
    return lcjax.find_cycle(paced())


def along(function, tree, step=1e-4):
    """A random direction among the arrays of `tree`, and the slope of `function` that way."""
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    vector, unravel = ravel_pytree(arrays)
    direction = np.random.default_rng(0).normal(size=len(vector))
    ends = [function(eqx.combine(unravel(vector + s * direction), rest)) for s in (step, -step)]
    return direction, (ends[0] - ends[1]) / (2 * step)


@pytest.mark.slow
def test_the_gradient_by_a_matrix_and_by_a_pulse_is_the_closed_form():
    def level(parameters):
        return lcjax.find_cycle(paced().with_parameters(parameters), paced_cycle()).y0[1]

    found = jax.grad(level)(paced().parameters)
    exact = jax.grad(lambda *p: onset(*p)[1], (0, 1))(MATRIX, np.array([0.3, 2.0]))
    np.testing.assert_allclose(found["A"], exact[0], rtol=1e-5)
    np.testing.assert_allclose(found["pulse"], exact[1], rtol=1e-5)
    assert "pulse[0]" in paced().equations.notes[0]


@pytest.mark.slow
def test_a_module_has_its_gradient_under_filter_jit():
    module = oscillator()
    start = lcjax.find_cycle(lcjax.ode(module, START), method=lcjax.Collocation(rtol=1e-9))

    def measure(module):
        cycle = lcjax.find_cycle(lcjax.ode(module, START), start)
        return cycle.period + cycle.evaluate(jnp.array([1.0, 2.0]))["v"][1, 0]

    value, gradient = eqx.filter_jit(eqx.filter_value_and_grad(measure))(module)
    assert isinstance(gradient, Oscillator)
    assert value == approx(measure(module), rel=1e-8)
    direction, slope = along(measure, module)
    assert ravel_pytree(gradient)[0] @ direction == approx(slope, rel=1e-5)
    last = diffrax.diffeqsolve(
        diffrax.ODETerm(module),
        diffrax.Dopri8(),
        *(0.0, start.period, None, start.y0),
        stepsize_controller=diffrax.PIDController(1e-10, 1e-10),
    )
    np.testing.assert_allclose(ravel_pytree(last.ys)[0], ravel_pytree(start.y0)[0], atol=1e-7)


class Current(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, t, y):
        return 0.02 * self.network(y / 100) * (y + 80) / 100


@pytest.mark.exhaustive
def test_a_network_added_to_a_file_has_its_gradient():
    term = Current(eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(1)))
    plain = lcjax.load_model(STORED / "paced_cell.mmt")
    voltage = plain.equations.observed
    model = plain.with_added_term(term, voltage, reads=voltage)
    start = lcjax.find_cycle(model, method=lcjax.Collocation(rtol=1e-8))

    def duration(term):
        cycle = lcjax.find_cycle(model.with_parameters({"term": term}), start)
        return lcjax.biomarkers(cycle)["apd90"]

    direction, slope = along(duration, term, 1e-3)
    assert ravel_pytree(eqx.filter_grad(duration)(term))[0] @ direction == approx(slope, rel=1e-4)
    index = plain.state_names.index(voltage)
    added = model.vector_field(50.0, start.y0) - plain.vector_field(50.0, start.y0)
    assert added[index] == approx(term(0.0, start.y0[index, None])[0], rel=1e-6)
    with pytest.raises(InputError, match="term written in JAX"):
        lcjax.save_model(model, start.y0, "unused.mmt")


def exchange(t, y, p):
    rates = p["K"] * (1 + 0.5 * jnp.sin(t) * jnp.eye(3)[0])
    return (rates @ (y * p["volumes"]) - rates.sum(axis=0) * y * p["volumes"]) / p["volumes"]


@pytest.mark.slow
def test_a_conserved_quantity_follows_an_array():
    values = {"K": np.random.default_rng(0).uniform(0.5, 1, (3, 3)), "volumes": np.arange(1.0, 4)}
    model = lcjax.ode(exchange, [1.0, 0.2, 0.1], values, period=2 * np.pi)
    start = lcjax.find_cycle(model)
    assert len(start.conserved) == 1

    def level(parameters):
        return lcjax.find_cycle(model.with_parameters(parameters), start).y0[0]

    direction, slope = along(level, values)
    assert ravel_pytree(jax.grad(level)(values))[0] @ direction == approx(slope, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["A[1, 1]", "A"])
def test_a_branch_varies_an_entry_or_scales_the_array(name):
    branch = lcjax.trace_branch(paced(), name, (-1.0, -0.2) if "[" in name else (0.5, 2.0))
    for value, y0 in zip(branch.values[[0, -1]], branch.y0[[0, -1]], strict=True):
        matrix = jnp.array(MATRIX).at[1, 1].set(value) if "[" in name else value * MATRIX
        np.testing.assert_allclose(y0, onset(matrix, [0.3, 2.0]), rtol=1e-5)


@pytest.mark.slow
def test_a_population_takes_arrays_and_entries():
    matrices = MATRIX * np.array([0.8, 1.3])[:, None, None]
    members = {"A": matrices, "pulse[1]": [1.0, 3.0]}
    population = lcjax.solve_population(paced(), members, progress=False)
    for y0, matrix, height in zip(population.y0, matrices, [1.0, 3.0], strict=True):
        np.testing.assert_allclose(y0, onset(matrix, [0.3, height]), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lcjax.LcjaxWarning")
def test_a_fit_recovers_an_array():
    truth = paced().with_parameters({"pulse": [0.35, 1.8], "A[0,0]": -1.2})
    times = np.linspace(0, 2, 200, endpoint=False)
    values = lcjax.find_cycle(truth).observe(times) + np.random.default_rng(0).normal(0, 1e-4, 200)
    data = lcjax.Recording(lcjax.Trace(times, values), period=2.0, stimulus_time=0.0)
    posterior = lcjax.Posterior(paced(), data, ["pulse", "A[0, 0]"], bounds={"pulse": (0, 5)})
    assert posterior.bounds["pulse[1]"] == (0, 5)
    assert posterior.model_at({"pulse": [0.1, 0.2]}).parameters["pulse"] == approx([0.1, 0.2])
    best = lcjax.fit(posterior, progress=False)
    assert list(best.mle.values()) == approx([0.35, 1.8, -1.2], rel=2e-3)


def test_leaves_are_named_by_their_paths():
    model = lcjax.ode(oscillator(), START)
    assert model.state_names == ("v[0]", "x")
    assert list(model.parameters)[::2] == [f"network.layers[{k}].weight" for k in (0, 1)] + ["mu"]
    changed = model.with_parameters({"network.layers.0.weight[5][-1]": 7.0, "mu": 2})
    assert changed.parameters["network.layers[0].weight"][5, 1] == 7
    assert changed.with_parameters(oscillator()).parameters["mu"] == 1
    moved = model.with_initial_state({"v": [3.0]}).with_shifted_state({"v[0]": 1.0})
    assert moved.initial_state["v"] == approx([4.0])
    rates = model.vector_field(0.0, START)
    assert jax.tree.map(np.ndarray.tolist, jax.device_get(rates)) == jax.tree.map(
        lambda leaf: approx(np.asarray(leaf)), oscillator()(0.0, START, None)
    )


class Pair(NamedTuple):
    fast: jax.Array
    slow: jax.Array


def test_any_pytree_reaches_the_field_as_it_was_given():
    def field(t, y, p):
        return Pair(p[0] * y.fast, p[1]["rates"].slow * y.slow)

    parameters = [2.0, {"rates": Pair(0.0, np.arange(2.0))}]
    model = lcjax.ode(diffrax.ODETerm(field), Pair(np.ones((2, 2)), np.ones(2)), parameters)
    rates = model.vector_field(0.0, model.initial_state)
    assert (rates.fast.tolist(), rates.slow.tolist()) == ([[2, 2], [2, 2]], [0, 1])
    assert lcjax.ode(field, model.initial_state, parameters).equations == model.equations


class Indexed(eqx.Module):
    order: jax.Array

    def __call__(self, t, y, args):
        return -y[self.order]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: paced(np.eye(2, dtype=int)), "'A' is integer"),
        (lambda: lcjax.ode(Indexed(jnp.arange(2)), [1.0, 2.0]), "'order' is integer"),
        (lambda: paced(1j * MATRIX), "complex"),
        (lambda: lcjax.ode(lambda t, y, p: (y["x"], y["v"]), START), "structure"),
        (lambda: lcjax.ode(lambda t, y, p: {"x": y["v"], "v": y["v"]}, START), r"\(1,\) at 'x'"),
        (lambda: lcjax.ode(oscillator(), START).with_initial_state((1.0, [2.0])), "structure"),
        (lambda: paced().with_parameters({"A": 1.0}), r"shape \(2, 2\)"),
        (lambda: paced().with_parameters({"A[2,0]": 1.0}), "not an entry"),
        (lambda: paced().with_added_term(lambda t, y, p: y, "y0"), "one rate for each"),
        (lambda: paced().with_added_term(lambda t, y, p: t, "y0"), "depends on t"),
        (lambda: lcjax.solve_population(paced(), {"A": [1.0, 2.0]}), "name an entry"),
    ],
)
def test_bad_pytrees_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_long_array_that_times_a_jump_must_be_declared():
    def field(t, y, p):
        return jnp.where(t < p["times"].mean(), 1.0, 0.0) - y

    values = {"times": np.linspace(0.1, 0.5, 40)}
    with pytest.raises(InputError, match=r"moves with 'times.*jumps=\[lambda"):
        lcjax.ode(field, [0.0], values, period=1.0)
    model = lcjax.ode(field, [0.0], values, period=1.0, jumps=[lambda p: p["times"].mean()])
    assert model.equations.edges(model.values) == approx([0, 0.3, 1])


@given(st.lists(st.lists(st.integers(1, 3), max_size=3).map(tuple), min_size=1, max_size=4))
def test_names_and_knobs_reach_every_entry(sizes):
    shapes = {f"p{k}": shape for k, shape in enumerate(sizes)}
    names = [each for item in shapes.items() for each in entry_names(*item)]
    assert [str(locate("parameter", name, shapes)) for name in names] == names
    knobs = Knobs(shapes, np.arange(len(names), dtype=float), 2)
    np.testing.assert_array_equal(knobs.turned(knobs.values), knobs.theta)
    moved = knobs.turned(knobs.values + np.eye(len(knobs.names))) != knobs.theta
    np.testing.assert_array_equal(moved.sum(axis=0), 1)
