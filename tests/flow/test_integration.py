"""The stiff solver, the structure read from a field, and the elimination of stages."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from systems import approx, noble

import lcjax
from lcjax.flow.rosenbrock import Rosenbrock
from lcjax.flow.section import Section, choose_section
from lcjax.models.structure import structure_of
from lcjax.periodic.collocation.radau import NODES, SLOPES, STAGES, WEIGHTS
from lcjax.periodic.collocation.responses import last_stages
from lcjax.periodic.collocation.stages import Elimination, factorise, solve_stages


def test_rosenbrock_has_order_four_and_dense_order_three():
    term = diffrax.ODETerm(lambda t, y, _: -2 * t * y**2)

    @jax.jit
    def errors(step):
        solver, y0 = Rosenbrock(), jnp.array([1 / 1.25])
        y1, _, dense, _, _ = solver.step(term, 0.5, 0.5 + step, y0, None, None, False)
        between = solver.interpolation_cls(t0=0.5, t1=0.5 + step, **dense).evaluate(0.5 + step / 3)
        exact = 1 / (1 + (0.5 + step * jnp.array([1, 1 / 3])) ** 2)
        return jnp.abs(jnp.concatenate([y1, between]) - exact)

    np.testing.assert_allclose(np.log2(errors(0.02) / errors(0.01)), [5, 4], atol=0.25)


def test_rosenbrock_takes_few_steps_on_a_stiff_problem():
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: -1e8 * (y - jnp.cos(t)) - jnp.sin(t)),
        Rosenbrock(),
        0.0,
        3.0,
        1e-3,
        jnp.array([5.0]),
        stepsize_controller=diffrax.PIDController(1e-6, 1e-8),
    )
    assert solution.ys[0, 0] == approx(np.cos(3.0), abs=1e-6)
    assert solution.stats["num_steps"] < 200


def test_radau_quadrature_is_exact_to_degree_eight():
    np.testing.assert_allclose([WEIGHTS @ NODES**k for k in range(9)], 1 / np.arange(1, 10))


def test_coupling_is_that_of_the_jacobian():
    model = noble(initial_state="converged")
    jacobian = jax.jacfwd(model.vector_field, 1)(0.0, model.initial_state)
    np.testing.assert_array_equal(structure_of(model.equations).coupling, jacobian != 0)


def test_switches_are_found_and_can_be_held():
    def field(t, y, p):
        return jnp.where(y[0] < p["edge"], 1.0, 2.0), jnp.where(y[0] >= p["edge"], y[1], 0.0)

    model = lcjax.ode(field, [0.0, 3.0], {"edge": 0.5})
    structure, y = structure_of(model.equations), model.initial_state
    np.testing.assert_array_equal(structure.distances(0.0, y, model.values), [-0.5])
    for side, rates in ((0, [1, 0]), (-1, [1, 0]), (1, [2, 3])):
        np.testing.assert_array_equal(
            structure.rate(0.0, y, model.values, jnp.array([side])), rates
        )


@pytest.mark.parametrize(("size", "density"), [(4, 0.5), (1, 1.0), (11, 0.2), (6, 0.0)])
def test_stage_elimination_matches_a_dense_solve(size, density):
    pattern = np.random.default_rng(size).random((size, size)) < density
    elimination, intervals = Elimination.of(pattern), 32

    @jax.jit
    def solve(steps, right):
        factors = factorise(elimination, steps, intervals, intervals)
        both = [
            solve_stages(elimination, factors, right, intervals, flag) for flag in (False, True)
        ]
        return *both, last_stages(elimination, factors, right[:, :, None], intervals)

    @given(st.integers(0, 10_000))
    def check(seed):
        random = np.random.default_rng(seed)
        steps = random.normal(size=(intervals, STAGES, size, size)) / size
        steps = (steps - np.eye(size) * 10 ** random.uniform(-2, 6, size)) * pattern
        right = random.normal(size=(intervals, STAGES, size))
        plain, transposed, last = map(np.asarray, solve(steps[:, :, pattern].T, right.T))
        for index in (0, 17, 31):
            matrix = np.kron(SLOPES, np.eye(size)) - scipy.linalg.block_diag(*steps[index])
            for found, dense in ((plain, matrix), (transposed, matrix.T)):
                expected = np.linalg.solve(dense, right[index].ravel())
                np.testing.assert_allclose(found.T[index].ravel(), expected, atol=1e-10)
            starts = np.kron(SLOPES.sum(axis=1, keepdims=True), np.eye(size))
            expected = np.linalg.solve(matrix, np.column_stack([starts, right[index].ravel()]))
            np.testing.assert_allclose(last[index].T, expected[-size:], atol=1e-10)

    check()


_choose = jax.jit(choose_section, static_argnums=0)


@given(st.floats(-1e3, 1e3), st.floats(1e-2, 1e3))
def test_a_chosen_section_is_crossed(low, width):
    lows = jnp.zeros(6).at[0].set(low)
    old = Section(jnp.array(0), jnp.array(1e9))
    section = _choose(noble().equations, old, lows, lows.at[0].add(width))
    assert low < section.level < low + width
    assert section.level == -20 or not low < -20 < low + width
