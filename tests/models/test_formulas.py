"""Tapes and symbolic derivatives, against straight-line code and JAX's own derivatives of it."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import SHARED, STORED
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import approx

import lcjax
from benchmarks.scaling import cable
from lcjax.flow.integrator import Integrator, Piece
from lcjax.flow.solvers import simulator_of, solver_of
from lcjax.models.expressions import straight_line
from lcjax.models.expressions.formula import Formula
from lcjax.models.expressions.graph import Graph
from lcjax.models.structure import structure_of
from lcjax.periodic.conserved.region import SampledField

FILES = sorted(path.name for path in (SHARED / "cellml").glob("*.cellml"))


def random_formula(seed):
    """Forty operations on three states and two parameters, each within its domain."""
    random, graph = np.random.default_rng(seed), Graph()
    states = tuple(graph.state(index, 0.5) for index in range(3))
    parameters = tuple(graph.parameter(name, 0.7) for name in "ab")
    nodes = [*states, *parameters, graph.number(1.5)]
    for _ in range(40):
        a, b, c = (nodes[index] for index in random.integers(len(nodes), size=3))
        bounded = graph.apply("sin", a)
        positive = graph.apply("add", graph.number(2), graph.apply("cos", b))
        choices = [
            *((op, a, b) for op in ("add", "sub")),
            *((op, bounded) for op in ("exp", "logistic", "x_over_expm1", "atan", "neg")),
            *((op, positive) for op in ("log", "sqrt")),
            ("mul", bounded, c),
            ("div", a, positive),
            ("pow", positive, bounded),
            ("pow", positive, graph.number(random.choice([-2, 3, 1.7]))),
            ("select", graph.apply("lt", states[0], parameters[0]), b, c),
        ]
        nodes.append(graph.apply(*choices[random.integers(len(choices))]))
    return Formula(graph, (states, parameters), tuple(nodes[-12:]))


def in_straight_lines(formula, *arguments):
    leaves = dict(zip(formula.leaves([0, 1]), jnp.concatenate(arguments), strict=True))
    return jnp.stack(straight_line.evaluate(formula.graph, leaves, formula.outputs))


@settings(max_examples=4)
@given(st.integers(0, 10_000))
def test_a_random_formula_and_its_derivatives_match_straight_line_code(seed):
    formula, random = random_formula(seed), np.random.default_rng(seed)
    states, parameters = random.uniform(0, 1.4, (101, 3)), random.uniform(0.5, 1, 2)

    def everything(function):
        hessian = jax.hessian(lambda y: function(y, parameters).sum())
        many = jax.vmap(function, (0, None))(states, parameters)
        return many, jax.jacrev(function, (0, 1))(states[0], parameters), hessian(states[0])

    found = jax.jit(lambda: everything(formula))()
    expected = jax.jit(lambda: everything(lambda *each: in_straight_lines(formula, *each)))()
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


def straight_line_field(program, times, states, theta):
    """The rates and their Jacobian, by JAX's derivatives of one operation for each node."""

    def field(states):
        leaves = dict(zip(program.states, states, strict=True)) | {program.time: times}
        leaves |= dict(zip(program.parameters, theta, strict=True))
        rates = straight_line.evaluate(program.graph, leaves, program.rates)
        return jnp.stack([jnp.broadcast_to(rate, times.shape) for rate in rates])

    # With one shape for all files, each operation is compiled only once.
    directions = jnp.broadcast_to(jnp.eye(80, len(states))[..., None], (80, *states.shape))
    along = lambda direction: jax.jvp(field, (states,), (direction,))  # noqa: E731
    rates, slopes = jax.vmap(along, out_axes=(None, 1))(directions)
    return np.asarray(rates), np.asarray(slopes)[:, : len(states)]


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_a_published_field_and_its_jacobian_match_straight_line_code(shared, name):
    model = lcjax.load_model(shared / "cellml" / name)
    equations, theta = model.equations, jnp.array(model.values)
    # Models are 0/0, and change branch, at round voltages and at those that they name.
    named = [abs(value) for value in equations.field.graph.values if 1 < abs(value) < 60]
    voltages = np.resize([*range(-100, 61, 5), *set(named), *(-value for value in set(named))], 400)
    random = np.random.default_rng(0)
    states = np.asarray(model.initial_state)[:, None] * random.uniform(0.9, 1, 400)
    scale = equations.millivolts(equations.observed)
    if scale and equations.observed in model.state_names:
        states[model.state_names.index(equations.observed)] = voltages / scale
    times = np.resize([0.0, 0.9 * float(model.parameters.get("pacing.period", 0))], 400)
    rates, jacobian = straight_line_field(equations.field, times, jnp.asarray(states), theta)

    structure = structure_of(equations)
    sides = np.zeros((structure.switches, 400), int)
    found = jax.jit(structure.tangents)(times, states, theta, sides)
    one_by_one = jax.lax.map(lambda each: equations.rate(*each, theta), (times, states.T)).T
    assert np.isfinite(found.rates).all() and np.isfinite(found.by_state).all()
    assert not np.nan_to_num(jacobian[~structure.coupling]).any()
    entries = jacobian[structure.coupling]
    # An entry whose terms cancel is only known as well as the rounding of its rate allows.
    rounding = 1e-16 * np.abs(np.nan_to_num(rates)).max(axis=1)[np.nonzero(structure.coupling)[0]]
    for ours, theirs, floor in (
        (found.rates, rates, 1e-300),
        (one_by_one, rates, 1e-300),
        (found.by_state, entries, rounding[:, None] + 1e-300),
    ):
        # JAX's own derivative is NaN where a branch that is not taken overflows.
        usable = np.isfinite(theirs)
        assert usable.mean() > 0.95
        size = np.abs(np.where(usable, theirs, 0)).max(axis=1, keepdims=True)
        assert (np.abs(ours - theirs) <= 1e-9 * size + floor)[usable].all()


def test_a_long_tape_whose_weights_are_all_numbers_compiles(tmp_path):
    (tmp_path / "cable.mmt").write_text(cable(25))
    model = lcjax.load_model(tmp_path / "cable.mmt", stimulus="cable.i_stim")
    field = SampledField(model.equations, np.array(model.values))
    rates = field(np.zeros(1), np.asarray(model.initial_state)[None])[0]
    np.testing.assert_allclose(rates, model.vector_field(0.5, model.initial_state), atol=1e-12)


@pytest.fixture(scope="module")
def cell():
    return lcjax.load_model(STORED / "paced_cell.mmt")


def test_the_sparse_step_is_the_dense_one(cell):
    integrator = Integrator(cell.equations, True, 1e-6, 1e-10, 100)
    piece = Piece(jnp.array(cell.values), 0.0, 0.0, 2.0)

    @jax.jit
    def both(y0, length):
        arguments = diffrax.ODETerm(integrator.rate), 0.1, 0.1 + length, y0, piece, None, False
        return [make(integrator).step(*arguments)[:3] for make in (simulator_of, solver_of)]

    @given(st.floats(-90, 40), st.floats(0, 1), st.floats(1e-4, 0.1))
    def check(voltage, gate, length):
        sparse, dense = map(jax.tree.leaves, both(jnp.array([voltage, gate, 0.5, 0.2]), length))
        for ours, theirs in zip(sparse, dense, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-10)

    check()


@pytest.mark.exhaustive
def test_a_cycle_from_a_file_can_be_mapped_and_differentiated_twice(cell):
    start = lcjax.find_cycle(cell)

    def apd(g_out):
        cycle = lcjax.find_cycle(cell.with_parameters({"g_out": g_out}), start, throw=False)
        return lcjax.biomarkers(cycle)["apd90"]

    low, middle, high = (apd(0.6 + step) for step in (-2e-3, 0, 2e-3))
    assert jax.grad(apd)(0.6) == approx((high - low) / 4e-3, rel=1e-4)
    assert jax.hessian(apd)(0.6) == approx((high - 2 * middle + low) / 4e-6, rel=1e-2)
    assert jax.vmap(apd)(np.array([0.598, 0.602])) == approx([low, high], rel=1e-6)
