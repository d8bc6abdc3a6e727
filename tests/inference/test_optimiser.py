"""Kinks, edges and wrong basins, on a paced model whose cycle has a closed form."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from test_recordings import (  # noqa: F401
    START,
    TRUTH,
    assert_recovers,
    build,
    exact,
    model,
    quiet_fit,
    recorded,
)

from lcjax.errors import LcjaxWarning
from lcjax.inference.estimating.edge import PROBE_REACH
from lcjax.inference.estimating.evaluator import Evaluator
from lcjax.inference.estimating.fitting import fit
from lcjax.inference.estimating.trust_region import bundle_step
from lcjax.inference.posterior.recording import Recording

# The fixtures are imported, and so every test redefines their names.
# ruff: noqa: F811


def logs(position):
    return np.log(np.array(position)[:2] / [*START.values()])


def alter(monkeypatch, fails=lambda x, reduced_budget: False, moved=lambda x: x):
    """Make solves fail, or give the signal of other parameters, as functions of `logs`."""
    cycles, at = Evaluator.cycles, Evaluator.at

    def failing(self, position, reduced_budget=False):
        return (
            None
            if fails(logs(position), reduced_budget)
            else cycles(self, position, reduced_budget)
        )

    def moving(self, position, **options):
        other = position.copy()
        other[:2] *= np.exp(moved(logs(position)) - logs(position))
        point = at(self, other, **options)
        return point and point._replace(position=position)

    monkeypatch.setattr(Evaluator, "cycles", failing)
    monkeypatch.setattr(Evaluator, "at", moving)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.floats(0.05, 3))
def test_the_bundle_step_is_as_good_as_scipys(seed, radius):
    rng = np.random.default_rng(seed)
    heights, slopes, root = np.append(0, rng.uniform(0, 1, 3)), *rng.normal(size=(2, 4, 3))
    curvature = root.T @ root
    limits = [
        {"type": "ineq", "fun": lambda z: heights + slopes @ z[1:] - z[0]},
        {"type": "ineq", "fun": lambda z: radius**2 - z[1:] @ z[1:]},
    ]
    reference = optimize.minimize(
        lambda z: z[1:] @ curvature @ z[1:] / 2 - z[0], np.zeros(4), constraints=limits
    )
    step = bundle_step(heights, slopes, curvature, radius)
    gain = (heights + slopes @ step).min() - step @ curvature @ step / 2
    assert np.linalg.norm(step) <= 1.001 * radius
    assert gain == pytest.approx(-reference.fun, rel=0.02, abs=1e-3)


# Noise moves each beat's upstroke, which leaves correlated residuals.
@pytest.mark.filterwarnings("ignore:The residuals")
@pytest.mark.parametrize("seed", range(2))
def test_it_converges_on_the_kink_where_a_sample_meets_the_stimulus(build, seed):
    posterior = build(Recording(recorded(beats=6, seed=seed), period=0.4))
    best = fit(posterior, progress=False)
    assert best.converged and best.solves < 30
    options = {"optimiser": "nelder_mead", "max_evaluations": 200, "progress": False}
    assert fit(posterior, starts=best, **options).log_likelihood < best.log_likelihood + 0.02


@pytest.mark.parametrize("bend", [0.0, 1.0])
@pytest.mark.parametrize("jumps", [False, True])
def test_it_slides_to_the_best_point_on_an_edge(build, monkeypatch, bend, jumps):
    def room(x):
        return 0.3 - 0.8 * x[0] + 0.3 * x[1] - bend * x[1] ** 2

    def squares(x):
        return np.mean((trace.values - exact(trace.times, *np.exp(x) * [*START.values()])) ** 2)

    trace = recorded()
    posterior = build(trace)
    if jumps:
        alter(monkeypatch, moved=lambda x: x if room(x) > 0 else np.array([0, 1.0]))
    else:
        alter(monkeypatch, fails=lambda x, _: room(x) < 0)
    reference = optimize.minimize(squares, [0, 0], constraints={"type": "ineq", "fun": room})
    with pytest.warns(LcjaxWarning) as caught:
        best = fit(posterior, progress=False)
    assert any("on the edge" in str(each.message) for each in caught) and best.converged
    # The edge's direction is that of a chord, so its bend shifts the result by part of one.
    np.testing.assert_allclose(logs([*best.mle.values()]), reference.x, atol=PROBE_REACH)


def test_a_solve_that_was_cut_short_is_no_edge(build, monkeypatch):
    posterior = build(recorded())
    alter(monkeypatch, fails=lambda x, reduced_budget: reduced_budget and x[0] > 0.2)
    best = quiet_fit(posterior)
    assert_recovers(best)
    assert best.optima.size == 1


def test_a_global_search_follows_a_poor_local_one(build, monkeypatch):
    posterior = build(recorded())
    # No cycle in a ring round the start, which no short step can cross.
    alter(monkeypatch, fails=lambda x, _: 0.05 < np.linalg.norm(x) < 0.35)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LcjaxWarning)
        local = fit(posterior, starts=[START], progress=False)
    best = quiet_fit(posterior)
    assert local.rms[0] > 10 and local.optima.size == 1 and best.optima.size == 2
    assert_recovers(best)


def test_an_estimate_at_its_bound_gets_further_starts(build):
    name, value = next(iter(TRUTH.items()))
    bounds = (
        (0, (START[name] + value) / 2) if START[name] < value else ((START[name] + value) / 2, 1e3)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LcjaxWarning)
        best = fit(build(recorded(), bounds={name: bounds}), progress=False)
    assert best.optima.size >= 4
    assert any("run to its bound" in message for message in best.warnings)
