"""Priors, noise models, pooling and the store, against SciPy and direct sums."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from lcjax.errors import InputError
from lcjax.inference.posterior import priors
from lcjax.inference.posterior.misfit import build_misfit, choose_nodes
from lcjax.inference.posterior.noise import AR1, Gaussian, StudentT
from lcjax.inference.posterior.unknowns import Unknown, build_space
from lcjax.nearest import NearestStore

seeds = st.integers(0, 1000)


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (priors.Uniform(0.5, 3), stats.uniform(0.5, 2.5)),
        (priors.LogUniform(0.5, 3), stats.loguniform(0.5, 3)),
        (priors.Normal(1, 2), stats.norm(1, 2)),
        (priors.LogNormal(2, 0.3), stats.lognorm(0.3, scale=2)),
        (priors.InverseGamma(2, 3), stats.invgamma(2, scale=3)),
    ],
)
def test_priors_match_scipy_on_the_host_and_compiled(prior, reference):
    space, _ = build_space([Unknown("x", 1.0, 1.0, prior)], {}, {})
    compiled = jax.jit(type(space).log_prior)
    for x in (-1.0, 0.2, 0.7, 2.9, 8.0):
        assert space.log_prior(np.array([x])) == pytest.approx(reference.logpdf(x))
        assert compiled(space, np.array([x])) == pytest.approx(reference.logpdf(x))
    assert space.log_prior(np.array([np.nan])) == -math.inf


@given(st.lists(st.floats(-8, 8), min_size=4, max_size=4), st.floats(1e-9, 1e9))
def test_free_coordinates_are_a_smooth_bijection(free, size):
    ends = [(None, None), (size, None), (None, size), (-size, 3 * size)]
    unknowns = [Unknown(str(i), 0.0, size, priors.Uniform(*end)) for i, end in enumerate(ends)]
    space, moved = build_space(unknowns, {}, {})
    assert space.contains(space.initial) and len(moved) == 1
    free = np.array(free) + np.array([0, 1, -1, 0]) * math.log(size)
    position, stretch = space.from_free(free)
    np.testing.assert_allclose(space.to_free(position), free, atol=1e-9)
    slope = (space.from_free(free + 1e-4)[0] - space.from_free(free - 1e-4)[0]) / 2e-4
    np.testing.assert_allclose(stretch, slope, rtol=1e-6)


@given(seeds, st.floats(0.1, 5), st.floats(-0.95, 0.95), st.floats(1, 30))
def test_noise_models_match_scipy_across_gaps(seed, sigma, rho, nu):
    rng = np.random.default_rng(seed)
    index = np.sort(rng.choice(40, 25, replace=False))
    residuals, values = rng.normal(size=25), {"sigma": sigma, "rho": rho, "nu": nu}
    covariance = sigma**2 * rho ** np.abs(index[:, None] - index)
    expected = [
        (Gaussian(), stats.norm(0, sigma).logpdf(residuals).sum()),
        (StudentT(), stats.t(nu, 0, sigma).logpdf(residuals).sum()),
        (AR1(), stats.multivariate_normal(cov=covariance).logpdf(residuals)),
    ]
    for noise, reference in expected:
        layout = build_misfit(index, index, residuals, index, noise).layout
        assert noise.log_likelihood(residuals, layout, values) == pytest.approx(reference)
        move = rng.normal(size=25)
        white = noise.whiten(np.column_stack([residuals, move]), residuals, layout, values)
        up, down = (
            noise.log_likelihood(residuals + h * move, layout, values) for h in (1e-6, -1e-6)
        )
        assert -white[:, 0] @ white[:, 1] == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-5)


def action_potential(t):
    return -85 + 115 / (1 + np.exp(-t / 1e-4).clip(max=1e99)) / (1 + np.exp((t - 0.3) / 0.01))


@given(seeds, st.integers(1, 60), st.booleans())
def test_a_long_recording_is_pooled_with_negligible_error(seed, beats, in_step):
    rng = np.random.default_rng(seed)
    offsets = np.zeros(beats) if in_step else rng.uniform(0, 1e-3, beats)
    times = (np.arange(-50, 950) * 1e-3 + offsets[:, None]).ravel()
    values = action_potential(times + 1e-5) + rng.normal(size=times.size)
    nodes = choose_nodes(times, values, 4096)
    misfit = build_misfit(nodes, times, values, np.arange(times.size), Gaussian())
    assert misfit.target.size <= 2 * 4096
    rms = misfit.rms(misfit.residuals(action_potential(nodes)))
    interpolated = np.interp(times, nodes, action_potential(nodes))
    assert rms == pytest.approx(np.sqrt(np.mean((values - interpolated) ** 2)), rel=1e-10)
    assert np.abs(interpolated - action_potential(times)).max() < 0.01


def test_the_store_gives_the_nearest_and_forgets_the_least_used():
    store = NearestStore(3)
    for x in (0.0, 1.0, 2.0):
        store.add(np.array([x]), (x,))
    assert store.nearest(np.array([0.25])) == ((0.0,), 0.25)
    store.add(np.array([3.0]), (3.0,))
    assert len(store) == 3
    assert [store.nearest(np.array([x]))[0] for x in (0.9, 1.1)] == [(0.0,), (2.0,)]


@pytest.mark.parametrize(
    "build",
    [
        lambda: priors.Uniform(2, 1),
        lambda: priors.LogUniform(0, 1),
        lambda: priors.Normal(0, -1),
        lambda: priors.LogNormal("one", 1),
        lambda: Gaussian(0),
        lambda: AR1(rho=1),
        lambda: NearestStore(0),
    ],
)
def test_impossible_settings_are_refused(build):
    with pytest.raises(InputError):
        build()
