import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lcjax import load_model
from lcjax.errors import InputError
from lcjax.models import BUILT_IN, BeelerReuter, Noble1962, NobleConcentration
from lcjax.models.special import x_over_expm1

rates = jax.jit(lambda model, t, y: model.vector_field(t, y))
jacobian = jax.jit(jax.jacrev(lambda model, y: model.vector_field(0.0, y), argnums=1))


def noble_from_the_paper(y, theta):
    """Appendix A of arXiv:2501.08355, for four or six states."""
    v, m, h, n = y[:4]
    rt_f = 8.314 * 310 / 96.485
    e_na, e_k = (40, -100) if len(y) == 4 else rt_f * np.log([135 / y[4], 3.8 / y[5]])
    i_na = (400000 * theta[0] * m**3 * h + 140) * (v - e_na)
    g_k1 = 1200 * theta[1] * np.exp(-(v + 90) / 50) + 15 * np.exp((v + 90) / 60)
    i_k = (g_k1 + 1200 * theta[1] * n**4) * (v - e_k)
    i_leak = 75 * theta[2] * (v + 60)
    four = [
        -(i_na + i_k + i_leak) / 12,
        -100 * (v + 48) / np.expm1(-(v + 48) / 15) * (1 - m)
        - 120 * (v + 8) / np.expm1((v + 8) / 5) * m,
        170 * np.exp(-(v + 90) / 20) * (1 - h) - 1000 / (1 + np.exp(-(v + 42) / 10)) * h,
        -0.1 * (v + 50) / np.expm1(-(v + 50) / 10) * (1 - n) - 2 * np.exp(-(v + 90) / 80) * n,
    ]
    if len(y) == 4:
        return np.array(four)
    sodium = -i_na / 96485 - (y[4] - 135 * np.exp(-40 / rt_f)) / 20
    potassium = -(i_k + i_leak) / 96485 - (y[5] - 3.8 * np.exp(100 / rt_f)) / 20
    return np.array([*four, 2.5 * sodium, 2.5 * potassium])


@pytest.mark.parametrize(("build", "size"), [(Noble1962, 4), (NobleConcentration, 6)])
@given(seed=st.integers(0, 2**32 - 1))
def test_noble_matches_the_paper(build, size, seed):
    random = np.random.default_rng(seed)
    y = random.uniform([-100, 0, 0, 0, 10, 100], [50, 1, 1, 1, 50, 170])[:size]
    theta = random.uniform(0.5, 1.5, 3)
    expected = noble_from_the_paper(y, theta)
    np.testing.assert_allclose(rates(build(*theta), 0.0, y), expected, rtol=1e-11)


@pytest.mark.parametrize("voltage", [-48.0, -8.0, -50.0])
def test_noble_is_smooth_where_its_rates_are_zero_over_zero(voltage):
    model, step = NobleConcentration(), 1e-4
    y = np.array([voltage, 0.3, 0.6, 0.4, 35.0, 150.0])
    below, above = (noble_from_the_paper(y + s * np.eye(6)[0], [1, 1, 1]) for s in (-step, step))
    np.testing.assert_allclose(rates(model, 0.0, y), (below + above) / 2, rtol=1e-8)
    np.testing.assert_allclose(jacobian(model, y)[:, 0], (above - below) / (2 * step), rtol=1e-7)


def test_x_over_expm1_and_its_derivatives_match_the_bernoulli_series():
    from scipy.special import bernoulli, factorial

    series = np.polynomial.Polynomial(bernoulli(40) / factorial(np.arange(41)))
    x = np.array([0.0, 1e-300, 1e-9, -1e-5, 0.0999, 0.1001, -0.0999, -0.1001, 0.7, -1.5])
    function = x_over_expm1
    for order, tolerance in enumerate([1e-14, 1e-12, 1e-10]):
        found = jax.jit(jax.vmap(function))(x)
        np.testing.assert_allclose(found, series.deriv(order)(x), rtol=tolerance)
        function = jax.grad(function)
    slopes = jax.jit(jax.vmap(jax.grad(x_over_expm1)))(jnp.array([-1e4, 1e4]))
    np.testing.assert_allclose(slopes, [-1, 0], atol=1e-12)


def test_beeler_reuter_matches_the_published_file(shared):
    """The file has calcium in mM, and rounds the paper's slopes to reciprocals such as 1/59."""
    published = load_model(shared / "cellml" / "beeler_reuter_model_1977.cellml")
    model, to_file = BeelerReuter(), np.array([1, 1, 1, 1, 1000, 1, 1, 1])
    np.testing.assert_allclose(model.initial_state * to_file, published.initial_state)
    random = np.random.default_rng(0)
    for voltage in (-90.0, -47.0, -23.0, 0.0, 30.0):
        for t, gate in ((0.5, 0.0), (1.5, 1.0), (1000.5, random.uniform())):
            y = np.array([voltage, gate, gate, gate, 1e-6, gate, gate, gate])
            found, expected = rates(model, t, y) * to_file, rates(published, t, y * to_file)
            np.testing.assert_allclose(found[:5], expected[:5], rtol=1e-10)
            if gate in (0, 1):
                # The rounding is worst in the opening of x1: exp(80 * 0.0005) at 30 mV.
                np.testing.assert_allclose(found[5:], expected[5:], rtol=0.05)


def test_beeler_reuter_currents_add_up_to_its_voltage_rate():
    model = BeelerReuter(period=500, amplitude=30)
    y, equations = model.initial_state, model.equations
    total = sum(equations.read(name, 0.0, y, model.values) for name in equations.variable_names)
    np.testing.assert_allclose(rates(model, 500.5, y)[0], 30 - total)
    np.testing.assert_array_equal(equations.edges(model.values), [0, 1, 500])


def test_built_in_models_go_by_their_names():
    assert [build().equations.name for build in BUILT_IN.values()] == list(BUILT_IN)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Noble1962(initial_state=[1, 2]), r"needs shape \(4,\)"),
        (lambda: Noble1962().vector_field(0, np.ones(6)), r"needs shape \(4,\)"),
        (lambda: Noble1962(initial_state="convergd"), "Did you mean 'converged'"),
        (lambda: Noble1962().with_parameters({"g_Na": 1}), "Did you mean 'g_na'"),
        (lambda: Noble1962(g_k=np.nan), "must be finite"),
        (lambda: Noble1962(g_k=[1, 2]), "one number"),
        (lambda: BeelerReuter(period=0), "must be positive"),
        (lambda: BeelerReuter().with_parameters({"period": 0.5}), "must be shorter"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("name", BUILT_IN)
def test_single_precision_is_refused(name):
    with jax.enable_x64(False), pytest.raises(InputError, match="jax_enable_x64"):
        BUILT_IN[name]()
