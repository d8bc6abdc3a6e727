"""Rates that are finite at zero, where their slopes are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from systems import approx

import lcjax
from lcjax.models.structure import structure_of

ORDERS = np.array([[0.0, 0.0], [1.0, 0.0], [2.0, 1.0], [1.0, 0.0]])
CHANGES = np.array([[1.0, -1.0, 1.0, -1.0], [0.0, 1.0, -1.0, 0.0]])


def brusselator(t, y, p):
    return CHANGES @ (p["k"] * jnp.prod(y**ORDERS, axis=1))


@pytest.mark.slow
def test_mass_action_with_real_orders_starts_from_zero():
    model = lcjax.ode(brusselator, [0.0, 0.0], {"k": np.array([1.0, 3.0, 1.0, 1.0])})
    assert lcjax.find_cycle(model).period == approx(7.156920, abs=1e-5)


TERMS = {
    "root": lambda x, n: jnp.sqrt(x),
    "cube root": lambda x, n: jnp.cbrt(x),
    "power": lambda x, n: x ** (n - 2),
    "norm": lambda x, n: jnp.linalg.norm(jnp.array([x, 2 * x])),
    "Hill": lambda x, n: 1 / (1 + (0.5 / x) ** n),
    "whole Hill": lambda x, n: 1 / (1 + (0.5 / x) ** 4),
}


@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
def test_an_absent_species_leaves_the_other_slopes_as_they_are(term):
    def field(t, y, p):
        return -3 * y[0] + y[0] * term(y[1], p["n"]), -y[1]

    structure = structure_of(lcjax.ode(field, [1.0, 0.0], {"n": 2.5}).equations)
    slopes = jax.jit(
        jax.jacfwd(lambda y: structure.rate(0.0, y, np.array([2.5]), jnp.zeros(0, int)))
    )
    assert slopes(np.array([1.0, 0.0])).ravel() == approx([-3, 0, 0, -1])
    away = np.array([1.0, 0.3])
    assert slopes(away).ravel() == approx(
        jax.jit(jax.jacfwd(lambda y: jnp.array(field(0.0, y, {"n": 2.5}))))(away).ravel()
    )


GOODWIN = """[[model]]
c.x = 1
c.y = 1
c.z = 1
[c]
t = 0 bind time
n = 12.5
dose = 1
dot(x) = (1 - 1 / (1 + (0.5 / z)^n)) * (1 - 1 / (1 + 3 / dose)) - 0.4 * x
dot(y) = sqrt(x) - 0.4 * y
dot(z) = y^1.5 - 0.4 * z
"""


def test_a_files_slopes_are_finite_at_a_zero_that_it_does_not_start_from(tmp_path):
    (tmp_path / "goodwin.mmt").write_text(GOODWIN)
    model = lcjax.load_model(tmp_path / "goodwin.mmt")

    def rates(y, dose):
        return model.with_parameters({"dose": dose}).vector_field(0.0, y)

    by_state, by_dose = jax.jit(jax.jacfwd(rates, (0, 1)))(np.zeros(3), 0.0)
    assert by_state.ravel() == approx(-0.4 * np.eye(3).ravel())
    assert np.isfinite(by_dose).all()


def goodwin(t, y, p, xp=jnp):
    repression = 1 - 1 / (1 + (0.5 / y[2]) ** 12.5)
    return 0.75 * repression - 0.4 * y[0], xp.sqrt(y[0]) - 0.4 * y[1], y[1] ** 1.5 - 0.4 * y[2]


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["file", "collocation", "shooting"])
def test_roots_and_hill_terms_start_from_zero(kind, tmp_path):
    (tmp_path / "goodwin.mmt").write_text(GOODWIN)
    model = lcjax.ode(goodwin, np.zeros(3))
    if kind == "file":
        model = lcjax.load_model(tmp_path / "goodwin.mmt").with_initial_state(np.zeros(3))
    cycle = lcjax.find_cycle(model, method=lcjax.Shooting() if kind == "shooting" else None)
    span, y0 = (0, float(cycle.period)), np.array(cycle.y0)
    end = solve_ivp(goodwin, span, y0, args=(None, np), rtol=1e-11, atol=1e-13).y[:, -1]
    assert cycle.period > 1
    assert end == approx(y0, rel=1e-5)
