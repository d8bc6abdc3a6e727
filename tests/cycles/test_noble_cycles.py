"""The paper's model, against Myokit, AUTO, SciPy and the paper itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import METHODS, NEWTON_METHODS, approx, method_id, name_of, noble, scipy_flow

import lcjax

# Myokit with CVODES (rtol 1e-12), after 260 simulated seconds.
PERIODS = {(1, 1, 1): 0.517734926, (1.1, 1, 1): 0.489649128, (1.5, 1.2, 0.8): 0.921715978}
MULTIPLIERS = [0.9373457, 0.9352729]
PERIOD_SLOPES = [-0.44355, 2.06853, -0.18448]
TIMES = np.array([0.3, 0.002, 0.7])

newton_methods = pytest.mark.parametrize(
    "method",
    [NEWTON_METHODS[0], pytest.param(NEWTON_METHODS[1], marks=pytest.mark.slow)],
    ids=method_id,
)


@pytest.fixture(scope="module")
def start():
    return lcjax.find_cycle(noble())


@pytest.mark.parametrize("method", METHODS, ids=method_id)
def test_periods_and_multipliers(method):
    first = lcjax.find_cycle(noble(), method=method)
    np.testing.assert_allclose(first.multipliers[:2], MULTIPLIERS, atol=1e-5)
    assert first.y0[0] == approx(-20, abs=1e-9)
    for theta, period in PERIODS.items():
        cycle = lcjax.find_cycle(noble(*theta), start=first, method=method)
        assert cycle.period == approx(period, rel=1e-6)
        assert cycle.stable


@pytest.mark.parametrize("method", NEWTON_METHODS, ids=method_id)
def test_states_match_the_reference(method, start, noble_reference):
    for case in noble_reference["cycles"]:
        cycle = lcjax.find_cycle(noble(*case["theta"]), start=start, method=method)
        np.testing.assert_allclose(cycle.y0, case["state_at_upcrossing"], rtol=1e-6, atol=2e-7)


@pytest.mark.parametrize(
    ("theta", "standard", "tracking"), [((1.1, 1, 1), 105, 88), ((1.5, 1.2, 0.8), 111, 95)]
)
def test_simulated_times_are_the_papers(theta, standard, tracking, start):
    for method, seconds in ((lcjax.Standard(), standard), (lcjax.Tracking(), tracking)):
        cycle = lcjax.find_cycle(noble(*theta), start=start, method=method)
        assert cycle.stats["simulated_time"] == approx(seconds, abs=1)


def test_shooting_meets_both_of_the_papers_criteria(start):
    cycle = lcjax.find_cycle(noble(1.1), start=start, method=lcjax.Shooting())
    problem, point = cycle._carried[:2]
    residual = problem.residual(point)
    assert np.linalg.norm(residual) < 1e-10


@pytest.mark.parametrize("method", NEWTON_METHODS, ids=method_id)
def test_evaluate_follows_scipy_and_wraps(method, start):
    cycle = lcjax.find_cycle(noble(), start=start, method=method)
    times = np.linspace(0, float(cycle.period), 400, endpoint=False)
    expected = scipy_flow(cycle.model, cycle.y0, cycle.period, t_eval=times).y.T
    for shift in (0, -2 * cycle.period):
        error = np.abs(cycle.evaluate(times[::-1] + shift)[::-1] - expected)
        assert (error <= 3e-6 * np.abs(expected).max(axis=0)).all()


@pytest.mark.slow
def test_tolerance_controls_the_error(start):
    fine = lcjax.find_cycle(noble(), start=start, method=lcjax.Collocation(rtol=1e-9, atol=1e-13))
    times = np.linspace(0, 0.5, 2000)
    exact = fine.evaluate(times)
    error = np.abs(start.evaluate(times) - exact) / np.abs(exact).max(axis=0)
    assert error.max() < 1e-6


def test_passes_both_folds():
    # AUTO-07p has the folds at 1.1995 and 1.1958, and this period at 1.3.
    cycle = lcjax.find_cycle(noble())
    beyond = lcjax.find_cycle(noble(1.25), start=cycle)
    assert beyond.stable
    assert beyond.period < 0.34
    assert lcjax.find_cycle(noble(1.3), start=beyond).period == approx(0.333948547, rel=1e-6)


def outputs(theta, start):
    cycle = lcjax.find_cycle(noble(*theta), start=start, throw=False)
    return jnp.concatenate([cycle.period[None], cycle.y0[3:5], cycle.evaluate(TIMES)[:, 0]])


def central(function, theta, step):
    return np.stack(
        [(function(theta + step * e) - function(theta - step * e)) / (2 * step) for e in np.eye(3)],
        -1,
    )


@newton_methods
def test_derivatives_match_finite_differences(method, start):
    start = lcjax.find_cycle(noble(), start=start, method=method)
    theta = np.ones(3)
    forward = jax.jacfwd(outputs)(theta, start)
    np.testing.assert_allclose(forward[0], PERIOD_SLOPES, rtol=1e-4)
    differences = central(lambda theta: outputs(theta, start), theta, 1e-4)
    np.testing.assert_allclose(forward, differences, rtol=2e-3, atol=1e-4)
    np.testing.assert_allclose(jax.jacrev(outputs)(theta, start), forward, rtol=1e-7, atol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", NEWTON_METHODS, ids=method_id)
def test_hessian_matches_finite_differences(method, start):
    start = lcjax.find_cycle(noble(), start=start, method=method)

    def total(theta):
        return outputs(theta, start) @ jnp.array([100.0, 10, 1, 1, 1, 0.1])

    differences = central(jax.grad(total), np.ones(3), 1e-3)
    np.testing.assert_allclose(jax.hessian(total)(np.ones(3)), differences, rtol=1e-2)


@pytest.mark.slow
def test_a_failed_member_does_not_poison_a_batch(start):
    def period(theta):
        cycle = lcjax.find_cycle(noble(*theta), start=start, throw=False)
        return cycle.period, cycle.result

    thetas = jnp.array([[1.0, 1, 1], [1, 1, 1.81], [jnp.nan, 1, 1], [1.1, 1, 1]])
    (periods, results), slopes = jax.jit(jax.vmap(jax.value_and_grad(period, has_aux=True)))(thetas)
    assert lcjax.result_name(results) == ["successful", "at_rest", "nonfinite", "successful"]
    np.testing.assert_allclose(periods[::3], [PERIODS[1, 1, 1], PERIODS[1.1, 1, 1]], rtol=1e-6)
    np.testing.assert_allclose(slopes[0], PERIOD_SLOPES, rtol=1e-4)
    assert np.isfinite(periods).all()
    assert (slopes[1:3] == 0).all()


@pytest.mark.slow
def test_scan_threads_the_cycle_and_throw_works_under_jit(start):
    def step(cycle, g_na):
        cycle = lcjax.find_cycle(noble(g_na), start=cycle)
        return cycle, cycle.period

    scan = jax.jit(lambda values: jax.lax.scan(step, start, values)[1])
    assert scan(jnp.array([1.03, 1.07, 1.1]))[-1] == approx(PERIODS[1.1, 1, 1], rel=1e-6)
    with pytest.raises(Exception, match="comes to rest"):
        jax.block_until_ready(scan(jnp.array([1.0, 0.5, 1.0])))


def test_new_parameters_compile_nothing(start):
    lcjax.find_cycle(noble(1.01), start=start)
    compiled, values = [], (1, np.float32(1.02), jnp.asarray(1.03))
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: compiled.append(name)
    )
    cycle = start
    for value in values:
        cycle = lcjax.find_cycle(start.model.with_parameters({"g_k": value}), start=cycle)
    assert not [name for name in compiled if "compile" in name]


def check_random_parameters(start, count):
    for theta in np.random.default_rng(0).uniform(0.7, 1.5, (count, 3)):
        cycle = lcjax.find_cycle(noble(*theta), start=start, throw=False)
        assert name_of(cycle) in ("successful", "at_rest"), theta
        if name_of(cycle) == "successful":
            end = scipy_flow(cycle.model, cycle.y0, 3 * cycle.period, rtol=1e-10).y[:, -1]
            np.testing.assert_allclose(end, cycle.y0, rtol=3e-4, atol=1e-5, err_msg=str(theta))
            assert np.abs(cycle.multipliers).max() < 1
        else:
            voltage = scipy_flow(cycle.model, cycle.y0 * 1.0001, 300, rtol=1e-8).y[0]
            assert abs(voltage[-1] - cycle.y0[0]) < 0.01, theta


def test_no_false_success_at_some_random_parameters(start):
    check_random_parameters(start, 10)


@pytest.mark.exhaustive
def test_no_false_success_at_200_random_parameters(start):
    check_random_parameters(start, 200)


@pytest.mark.slow
def test_the_1962_model_repeats_under_scipy():
    cycle = lcjax.find_cycle(lcjax.models.Noble1962())
    np.testing.assert_allclose(
        scipy_flow(cycle.model, cycle.y0, cycle.period).y[:, -1], cycle.y0, rtol=1e-4
    )


def test_bad_arguments_are_explained(start):
    with pytest.raises(lcjax.InputError, match="needs a `start`"):
        jax.jit(lambda g: lcjax.find_cycle(noble(g)).period)(1.0)
    with pytest.raises(lcjax.InputError, match="with_initial_state"):
        lcjax.find_cycle(noble(), start=start.y0)
    with pytest.raises(lcjax.InputError, match="other states"):
        lcjax.find_cycle(lcjax.models.Noble1962(), start=start)
    with pytest.raises(lcjax.InputError, match="instance"):
        lcjax.find_cycle(noble(), method=lcjax.Shooting)
    with pytest.raises(lcjax.InputError, match="`rtol` must be a positive"):
        lcjax.Collocation(rtol=0)


def chain(t, y, p):
    """Van der Pol's oscillator, followed by ten first-order lags."""
    return y[1], p["mu"] * (1 - y[0] ** 2) * y[1] - y[0], y[0] - y[2], *(y[2:-1] - y[3:])


@pytest.mark.exhaustive
def test_shooting_a_larger_model_in_a_batch():
    model = lcjax.ode(chain, [2.0] + [0.0] * 11, {"mu": 1.2})
    start = lcjax.find_cycle(model, method=lcjax.Shooting())

    def late(mu):
        cycle = lcjax.find_cycle(model.with_parameters({"mu": mu}), start)
        return cycle.period + cycle.evaluate([1.0])[0, 1], cycle.period

    (values, periods), slopes = jax.vmap(jax.value_and_grad(late, has_aux=True))(
        1 + 1e-3 * jnp.arange(-1, 9)
    )
    # SciPy (LSODA, rtol 1e-11).
    assert periods[1] == approx(6.6632868593, rel=1e-7)
    np.testing.assert_allclose(slopes[1:-1], (values[2:] - values[:-2]) / 2e-3, rtol=1e-3)


@pytest.mark.slow
def test_a_mesh_that_is_too_small_grows_and_is_checked_again(monkeypatch):
    monkeypatch.setattr("lcjax.cycles.discretisation._INTERVALS_A_STEP", 0.01)
    cycle = lcjax.find_cycle(noble())
    assert cycle._discretisation.intervals > 32
    assert 0 < cycle.stats["error"] <= 1
