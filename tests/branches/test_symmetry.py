"""Branch points from either side, modes that cross together, and points that are missed."""

import dataclasses
import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import mathieu_a, mathieu_b
from systems import approx, name_of

import lcjax
from lcjax.branches.missed import unexplained_changes
from lcjax.cli import main

REST = lcjax.Equilibrium()


def check(branch, expected, tolerance=1e-7):
    assert [point.kind for point in branch.special_points] == [kind for kind, _ in expected]
    values = [point.value for point in branch.special_points]
    assert values == approx([value for _, value in expected], abs=tolerance)
    assert not branch.missed


def lorenz(t, y, p):
    x, v, z = y
    return jnp.stack([10 * (v - x), x * (p["rho"] - z) - v, x * v - 8 / 3 * z])


@pytest.mark.parametrize(
    ("start", "bounds"), [(0.5, (0, 2)), (0.5, (0.5, 1.5)), (0.0, (0, 2)), (0.9, (0, 30))]
)
def test_the_lorenz_origin_has_one_branch_point(start, bounds):
    model = lcjax.ode(lorenz, [1.0, 1.0, 1.0], {"rho": start})
    branch = lcjax.trace_branch(model, "rho", bounds, method=REST)
    check(branch, [("branch_point", 1.0)])
    assert np.abs(branch.y0).max() < 1e-9
    multipliers = branch.multipliers[branch.special_points[0].index]
    assert np.log(multipliers.real) == approx([0, -8 / 3, -11], abs=1e-7)


def test_a_flat_branch_is_not_drawn_as_its_rounding_errors():
    model = lcjax.ode(lorenz, [1.0, 1.0, 1.0], {"rho": 0.5})
    branch = lcjax.trace_branch(model, "rho", (0, 2), method=REST)
    noisy = 2 + 1e-11 * np.random.default_rng(0).normal(size=branch.observed.shape)
    for each in (branch, dataclasses.replace(branch, observed=noisy)):
        assert np.ptp(lcjax.plot_branch(each).axes[0].get_ylim()) > 0.01


def test_a_bound_may_be_a_branch_point():
    model = lcjax.ode(lorenz, [1.0, 1.0, 1.0], {"rho": 0.5})
    branch = lcjax.trace_branch(model, "rho", (0, 1), method=REST)
    assert branch.ends == ("bound", "bound")
    assert branch.values[-1] == approx(1.0, abs=1e-6)


def test_one_lorenz_equilibrium_turns_into_the_other():
    model = lcjax.ode(lorenz, [1.0, 1.0, 1.0], {"rho": 10.0})
    branch = lcjax.trace_branch(model, "rho", (0, 30), method=REST)
    check(branch, [("hopf", 470 / 19), ("branch_point", 1.0), ("hopf", 470 / 19)])
    np.testing.assert_allclose(branch.y0[:, 0] ** 2, 8 / 3 * (branch.values - 1), atol=1e-6)
    assert branch.y0[0, 0] == approx(-branch.y0[-1, 0])


def lorenz_cycle(rho):
    return lcjax.ode(lorenz, [-4.07, -24.18, 219.0], {"rho": rho})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "bounds"), [(280.0, (280, 350)), (312.5, (280, 350)), (312.9, (312, 314))]
)
def test_an_asymmetric_lorenz_cycle_turns_back_as_its_mirror_image(start, bounds):
    branch = lcjax.trace_branch(lorenz_cycle(start), "rho", bounds)
    check(branch, [("branch_point", 312.97353)], 5e-6)
    assert branch.values[[0, -1]] == approx([bounds[0]] * 2)
    assert branch.values.max() == branch.special_points[0].value
    assert branch.low[0, 0] == approx(-branch.high[-1, 0], rel=1e-3)
    assert branch.periods[0] == approx(branch.periods[-1], rel=1e-6)


@pytest.mark.slow
def test_the_symmetric_lorenz_cycle_passes_the_same_point():
    branch = lcjax.trace_branch(lorenz_cycle(340.0), "rho", (280, 350))
    check(branch, [("branch_point", 312.97353)], 5e-6)
    np.testing.assert_allclose(branch.low[:, 0], -branch.high[:, 0], rtol=2e-3)


@pytest.mark.exhaustive
def test_a_doubled_cycle_ends_where_it_meets_its_parent():
    parent = lcjax.trace_branch(lorenz_cycle(250.0), "rho", (220, 260))
    doubled = lcjax.trace_branch(lorenz_cycle(222.0), "rho", (220, 260))
    assert doubled.ends == ("bound", "period_doubling")
    check(doubled, [("period_doubling", parent.special_points[0].value)], 1e-4)


def ring_field(t, y, p):
    """z' = (mu + i) z - (1 + 2i) z |z|^2 + k (1 - i) L z, with z = x + iv."""
    x, v = jnp.split(y, 2)
    power = x**2 + v**2
    by_x, by_v = (p["k"] * (jnp.roll(u, 1) + jnp.roll(u, -1) - 2 * u) for u in (x, v))
    real = p["mu"] * x - v - power * (x - 2 * v) + by_x + by_v
    return jnp.concatenate([real, p["mu"] * v + x - power * (v + 2 * x) + by_v - by_x])


def ring(cells, mu, k):
    return lcjax.ode(ring_field, np.repeat([1.0, 0.0], cells), {"mu": mu, "k": k})


def laplacian_rates(cells):
    return 2 - 2 * np.cos(2 * np.pi * np.arange(cells // 2 + 1) / cells)


def rings(first, *others):
    return [first, *(pytest.param(cells, marks=pytest.mark.exhaustive) for cells in others)]


@pytest.mark.parametrize("cells", rings(3, 4, 5))
def test_a_ring_at_rest_has_a_hopf_point_for_each_wave_number(cells):
    branch = lcjax.trace_branch(ring(cells, -0.5, 0.1), "mu", (-0.5, 1), method=REST)
    rates = 0.1 * laplacian_rates(cells)
    check(branch, [("hopf", rate) for rate in rates])
    assert [point.period for point in branch.special_points] == approx(2 * np.pi / (1 + rates))
    # Waves that travel either way make a pair double, and the cubic terms then have no one sign.
    sides = [None if 0 < 2 * wave < cells else False for wave in range(len(rates))]
    assert [point.subcritical for point in branch.special_points] == sides


@pytest.mark.slow
@pytest.mark.parametrize("cells", rings(3, 4))
def test_a_ring_in_step_has_a_branch_point_for_each_wave_number(cells):
    branch = lcjax.trace_branch(ring(cells, 1.0, 0.55), "k", (0.1, 0.6))
    check(branch, [("branch_point", 1 / rate) for rate in laplacian_rates(cells)[:0:-1]])
    gaps = np.abs(branch.multipliers[branch.special_points[-1].index] - 1)
    assert np.sort(gaps)[:2] == approx([0, 0], abs=1e-4)


def mathieu(t, y, p):
    x, v = jnp.split(y, 2)
    stiffness = p["square"] - p["a"] * jnp.cos(2 * t)
    return jnp.concatenate([v, -0.005 * v - stiffness * x - x**3 + p["push"] * jnp.cos(2 * t)])


def pumped(a, push=0.0, y0=(0.01, 0.0), square=1.0):
    return lcjax.ode(mathieu, y0, {"a": a, "push": push, "square": square}, period=np.pi)


def mathieu_multipliers(a):
    """Those of x = 0, from SciPy."""

    def linear(t, y):
        return (np.array([[0, 1], [a * np.cos(2 * t) - 1, -0.005]]) @ y.reshape(2, 2)).ravel()

    run = solve_ivp(linear, (0, np.pi), np.eye(2).ravel(), "DOP853", rtol=1e-13, atol=1e-14)
    return np.sort(np.linalg.eigvals(run.y[:, -1].reshape(2, 2)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "push", "result"),
    [(0.005, 0.0, "at_rest"), (0.0099, 0.0, "at_rest"), (0.005, 1e-9, "successful")],
)
def test_an_alternation_that_dies_away_leaves_one_beat(a, push, result):
    cycle = lcjax.find_cycle(pumped(a, push), throw=False)
    assert (name_of(cycle), cycle.beats) == (result, 1)
    np.testing.assert_allclose(cycle.multipliers, mathieu_multipliers(a), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "y0", [(0.01, 0.0), pytest.param((0.01, 0.02, 0.0, 0.0), marks=pytest.mark.exhaustive)]
)
def test_rest_under_pumping_doubles_its_period(y0):
    branch = lcjax.trace_branch(pumped(0.005, y0=y0), "a", (0, 0.02))
    onset = brentq(lambda a: mathieu_multipliers(a)[0].real + 1, 0.005, 0.02)
    assert onset == approx(0.01, abs=5e-8)
    check(branch, [("period_doubling", onset)], 1e-8)
    assert (branch.beats == 1).all()


@pytest.mark.slow
def test_a_tongue_is_found_though_the_multipliers_keep_their_modulus_on_either_side():
    """Mathieu's characteristic values bound the first tongue; this damping narrows it by 1e-4."""
    branch = lcjax.trace_branch(pumped(0.3, square=0.5), "square", (0.2, 3))
    edges = [("period_doubling", edge(1, 0.15)) for edge in (mathieu_b, mathieu_a)]
    check(branch, edges, 2e-4)


def normal_forms(t, y, p):
    """x' = offset + x (mu + square x - cube x^2 - fifth x^4), coupled to a state that follows."""
    x, follower = y
    growth = p["mu"] + p["square"] * x - p["cube"] * x**2 - p["fifth"] * x**4
    return jnp.stack([p["offset"] + x * (growth + 0.3 * (follower - x**2)), x**2 - follower])


FORMS = {
    "pitchfork": ({}, [("branch_point", 0)]),
    "subcritical": (
        {"cube": -1.0, "fifth": 1.0},
        [("fold", -0.25), ("branch_point", 0), ("fold", -0.25)],
    ),
    "transcritical": ({"square": -1.0, "cube": 0.0}, [("branch_point", 0)]),
    "beside a fold": ({"square": -0.03}, [("fold", -(0.015**2)), ("branch_point", 0)]),
    "imperfect": ({"offset": 1e-5}, []),
    "cut off": ({"offset": -1e-5}, [("fold", 3 * (1e-5 / 2) ** (2 / 3))]),
}
PLAIN = {"mu": 0.7, "offset": 0.0, "square": 0.0, "cube": 1.0, "fifth": 0.0}


@pytest.mark.parametrize("name", FORMS)
def test_equilibria_from_the_side_that_is_not_trivial(name):
    changes, expected = FORMS[name]
    model = lcjax.ode(normal_forms, [1.0, 1.0], PLAIN | changes)
    branch = lcjax.trace_branch(model, "mu", (-1, 1), method=REST)
    check(branch, expected)
    assert branch.ends == ("bound", "bound")
    assert (np.abs(branch.y0[[0, -1], 0]) > 1e-6).all()


def beside_a_rotation(t, y, p):
    x, v = y[:2]
    growth, speed = 1 - x**2 - v**2, 1 + 0.2 * y[2] ** 2
    rotation = jnp.stack([growth * x - speed * v, growth * v + speed * x])
    return jnp.concatenate([rotation, 0.2 * normal_forms(t, y[2:], p)])


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["pitchfork", "subcritical", "transcritical"])
def test_cycles_from_the_side_that_is_not_trivial(name):
    changes, expected = FORMS[name]
    model = lcjax.ode(beside_a_rotation, [1.0, 0.0, 1.0, 1.0], PLAIN | changes)
    branch = lcjax.trace_branch(model, "mu", (-1, 1))
    check(branch, expected, 1e-6)
    assert (np.abs(branch.y0[[0, -1], 2]) > 0.5).all()


def threefold(t, y, p):
    """z' = mu z + conj(z)^2 - z |z|^2, the normal form for a ring of three."""
    x, v = y
    growth = p["mu"] - x**2 - v**2
    return jnp.stack([growth * x + x**2 - v**2, growth * v - 2 * x * v])


@pytest.mark.slow
def test_a_branch_point_at_which_two_modes_trade_places():
    model = lcjax.ode(threefold, [1.0, 0.1], {"mu": 0.5})
    branch = lcjax.trace_branch(model, "mu", (-1, 1), method=REST)
    check(branch, [("branch_point", 0), ("fold", -0.25)])


def three_modes(t, y, p):
    """Two foci and a node, each of which changes stability at a value and a rate of its own."""
    slow, fast, real = p["rates"] * (p["mu"] - p["values"])
    turning = jnp.stack([-y[1], y[0], -2 * y[3], 2 * y[2], 0.0])
    return jnp.stack([slow, slow, fast, fast, real]) * y + turning - y**3


@pytest.mark.parametrize(
    ("values", "rates", "kinds"),
    [
        ((0.3, 0.3, 5), (1, 1, 1), ["hopf", "hopf"]),
        ((0.3, 0.30001, 5), (1, 1, 1), ["hopf", "hopf"]),
        ((0.3, 0.31, 5), (1, -1, 1), ["hopf", "hopf"]),
        ((0.3, 5, 0.3), (1, 1, 2), ["branch_point", "hopf"]),
        ((0.3, 0.301, 0.3005), (1, 1, 1), ["branch_point", "hopf", "hopf"]),
    ],
)
def test_different_crossings_within_one_step(values, rates, kinds):
    parameters = {"mu": -0.5, "values": np.array(values, float), "rates": np.array(rates, float)}
    model = lcjax.ode(three_modes, np.zeros(5), parameters)
    points = lcjax.trace_branch(model, "mu", (-1, 1), method=REST).special_points
    assert sorted(point.kind for point in points) == kinds
    assert [point.value for point in points] == approx(sorted(values)[: len(kinds)], abs=1e-7)


JUMPING = """
[[model]]
c.x = 0.1
c.y = 0.1
c.z = 0.1

[c]
time = 0 bind time
mu = 0
growth = if(mu > 0.2, 0.5, -0.5)
dot(x) = growth * x - y
dot(y) = growth * y + x
dot(z) = growth * z
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("default::lcjax.LcjaxWarning")
def test_a_change_that_has_no_name_is_reported(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("lcjax.cli.app._set_up_jax", lambda options: None)
    path, folder = tmp_path / "jumping.mmt", tmp_path / "out"
    path.write_text(JUMPING)
    with pytest.warns(lcjax.LcjaxWarning, match="A bifurcation was missed"):
        branch = lcjax.trace_branch(lcjax.load_model(path), "mu", (-1, 1), method=REST)
    ((low, high),) = branch.missed
    assert 0.2 - 1e-4 < low <= 0.2 < high < 0.2 + 1e-4
    assert not branch.special_points

    options = ["--parameter", "mu", "--bounds", "-1", "1", "--method", "equilibrium"]
    assert main(["branch", str(path), *options, "--out", str(folder)]) == 0
    assert f"missed between {low:.9g} and {high:.9g}" in capsys.readouterr().out
    assert json.loads((folder / "branch.json").read_text())["missed"] == [[low, high]]
    stored = lcjax.load_branch(folder / "branch.nc")
    assert stored.missed == branch.missed
    assert "missed bifurcation" in lcjax.plot_branch(stored).axes[0].get_legend_handles_labels()[1]


def test_changes_are_seen_across_rows_that_show_nothing():
    multipliers = np.array([[0.5], [1 + 1e-9], [2.0], [0.1], [0.5], [1.0], [2.0]])
    trusted = np.arange(7) != 3
    assert unexplained_changes(multipliers, trusted, {5}) == [(0, 2), (2, 4)]
