"""A model is what its functions computed when it was built, whatever their globals hold later."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import STORED
from hypothesis import given
from hypothesis import strategies as st
from systems import approx, noble

import lcjax
from lcjax.inference.posterior.priors import as_prior
from lcjax.inference.sampling.starts import plain_target

SETTINGS = {"mu": 1.0}


def van_der_pol(t, y, p):
    return jnp.stack([y[1], SETTINGS["mu"] * (1 - y[0] ** 2) * y[1] - y[0]])


@pytest.mark.slow
def test_a_model_built_again_has_the_new_global(monkeypatch):
    first, same = (lcjax.ode(van_der_pol, [2.0, 0.0]) for _ in range(2))
    monkeypatch.setitem(SETTINGS, "mu", 3.0)
    second = lcjax.ode(van_der_pol, [2.0, 0.0])
    assert first.equations == same.equations != second.equations
    # SciPy's periods. The first model is solved only after the global has changed.
    assert lcjax.find_cycle(first).period == approx(6.66329, abs=1e-5)
    assert lcjax.find_cycle(second).period == approx(8.85910, abs=1e-5)


@given(st.integers(0, 3), st.integers(0, 3), st.sampled_from([1e-12, 1.0]))
def test_an_array_that_is_changed_in_place(row, column, change):
    matrix, y = -np.eye(4), np.ones(4)

    def field(t, y, p):
        return jax.lax.cond(y[0] > 0, lambda: matrix @ y, lambda: -y) + matrix @ y

    before, expected = lcjax.ode(field, y), 2 * matrix @ y
    matrix[row, column] += change
    after = lcjax.ode(field, y)
    assert before.equations != after.equations
    np.testing.assert_array_equal(before.vector_field(0.0, y), expected)
    np.testing.assert_allclose(after.vector_field(0.0, y), 2 * matrix @ y, rtol=1e-15)


def decay(t, y, p):
    return -y


def scaled_first(*arguments):
    return SETTINGS["mu"] * arguments[-2][0]


def period_of(p):
    return SETTINGS["mu"]


def log_density(x):
    return -SETTINGS["mu"] * jnp.sum(x**2)


@pytest.mark.parametrize(
    "build",
    [
        lambda: lcjax.ode(decay, [1.0], observe=scaled_first).equations,
        lambda: lcjax.ode(decay, [1.0], conserved=scaled_first).equations,
        lambda: lcjax.ode(decay, [1.0], period=period_of).equations,
        lambda: noble().with_added_term(scaled_first, "V").equations,
        lambda: jax.tree.structure(as_prior(log_density, "x", (0.0, 1.0))),
        lambda: jax.tree.structure(plain_target(log_density, np.ones(2))),
    ],
)
def test_every_function_that_is_compiled_is_keyed_on_its_globals(build, monkeypatch):
    first = build()
    assert build() == first
    monkeypatch.setitem(SETTINGS, "mu", 2.0)
    assert build() != first


def test_a_field_that_calls_another_model(tmp_path):
    text, inner = (STORED / "paced_cell.mmt").read_text(), []
    (tmp_path / "paced_cell.mmt").write_text(text.replace("0.12 *", "0.13 *"))

    def field(t, y, p):
        return inner[-1].vector_field(0.0, y)

    def build(folder):
        inner.append(lcjax.load_model(folder / "paced_cell.mmt", paced=False))
        return lcjax.ode(field, inner[-1].initial_state).equations

    assert build(STORED) == build(STORED) != build(tmp_path)
