"""Branches and rival attractors, against AUTO-07p and normal forms."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from systems import approx, name_of, noble

import lcjax

# From AUTO-07p 0.9.2, in the order in which the branch meets them: kind, value, period.
SPECIAL_POINTS = {
    "g_na": [
        ("fold", 1.199513968, 0.441365332),
        ("fold", 1.195774305, 0.337779355),
        ("hopf", 1.533525856, 0.28477272),
    ],
    "g_leak": [
        ("fold", 1.797988218, 0.325059338),
        ("fold", 1.180269363, 0.467459561),
        ("torus", 1.180275659, 0.467867325),
        ("period_doubling", 1.180476921, 0.469791443),
        ("period_doubling", 1.356668496, 0.498094036),
        ("hopf", 1.512025501, 0.41627438),
    ],
}
BOUNDS = {"g_na": (0.8, 1.6), "g_leak": (0.5, 2.0)}


def check(branch, expected, tolerance=1e-6):
    assert [point.kind for point in branch.special_points] == [kind for kind, *_ in expected]
    for point, (kind, value, period) in zip(branch.special_points, expected, strict=True):
        assert point.value == approx(value, abs=1e-4 if kind == "hopf" else tolerance)
        assert point.period == approx(period, rel=1e-4, abs=1e-9)


@pytest.fixture(scope="module")
def branches():
    return {name: lcjax.trace_branch(noble(), name, bounds) for name, bounds in BOUNDS.items()}


@pytest.mark.parametrize("name", BOUNDS)
def test_noble_special_points(name, branches):
    branch = branches[name]
    check(branch, SPECIAL_POINTS[name])
    assert branch.ends == ("bound", "hopf")
    assert branch.values[0] == approx(BOUNDS[name][0], abs=1e-12)
    first, second = (point.index for point in branch.special_points[:2])
    assert branch.stable[:first].all()
    assert not branch.stable[first + 1 : second].any()


@pytest.mark.parametrize(
    ("start", "bounds"), [(0.9, (0.1, 1.9)), (1.3, (1.1, 1.85)), (1.7, (0.0, 5.0))]
)
def test_close_points_are_found_whatever_the_steps(start, bounds):
    check(lcjax.trace_branch(noble(g_leak=start), "g_leak", bounds), SPECIAL_POINTS["g_leak"])


def test_a_branch_that_stops_early_keeps_its_points():
    branch = lcjax.trace_branch(noble(), "g_na", (0.8, 1.6), max_points=3)
    assert branch.ends == ("step_budget", "step_budget")
    assert len(branch.values) == 5
    assert branch.periods[2] == approx(0.517734926, rel=1e-6)


@pytest.mark.slow
def test_the_period_grows_without_limit():
    branch = lcjax.trace_branch(noble(0.8), "g_na", (0.6, 0.8))
    assert branch.ends == ("infinite_period", "bound")
    assert not branch.special_points
    # AUTO-07p has the fold of equilibria here.
    assert branch.values[0] == approx(0.7258337246, abs=1e-4)


@pytest.mark.slow
def test_bad_starts_and_bounds_are_explained():
    with pytest.raises(lcjax.InputError, match="reversed"):
        lcjax.trace_branch(noble(), "g_na", (1.6, 0.8))
    with pytest.raises(lcjax.InputError, match="leave out the start, g_na = 1"):
        lcjax.trace_branch(noble(), "g_na", (1.2, 1.6))
    with pytest.raises(lcjax.NoCycleError, match="no start: at_rest"):
        lcjax.trace_branch(noble(g_leak=1.81), "g_leak", (0.5, 2))


def test_a_saved_branch_opens_whole(branches, tmp_path):
    branch = branches["g_leak"]
    lcjax.save_branch(branch, tmp_path / "branch.nc")
    again = lcjax.load_branch(tmp_path / "branch.nc")
    np.testing.assert_equal(vars(again), vars(branch))
    with pytest.raises(lcjax.InputError, match="exists already"):
        lcjax.save_branch(branch, tmp_path / "branch.nc")
    assert len(lcjax.plot_branch(again).axes) == 2


def normal_form(t, y, p):
    """A rotation of period 2 pi, whose radius and two further modes each bifurcate in `mu`.

    The radius obeys r' = r (a mu + b mu^2 + c + d r^2 - e r^4). The other modes are a linear
    focus with growth rate `focus` (mu - 0.5) - `decay`, which turns 0.3 times as fast.
    """
    x, v, u, w = y
    mu, square = p["mu"], x**2 + v**2
    growth = p["a"] * mu + p["b"] * mu**2 + p["c"] + p["d"] * square - p["e"] * square**2
    rate = p["focus"] * (mu - 0.5) - p["decay"]
    return jnp.stack([growth * x - v, growth * v + x, rate * u - 0.3 * w, rate * w + 0.3 * u])


def form(**parameters):
    zeros = dict.fromkeys(("a", "b", "c", "d", "e", "focus", "decay"), 0.0)
    return lcjax.ode(normal_form, [1.5, 0.0, 0.1, 0.1], zeros | parameters, section=(0, 0.0))


@pytest.mark.slow
def test_fold_and_hopf_of_the_bautin_form():
    branch = lcjax.trace_branch(form(mu=0.2, a=1, d=1, e=1, decay=1), "mu", (-1, 0.5))
    check(branch, [("hopf", 0.0, 2 * np.pi), ("fold", -0.25, 2 * np.pi)])
    assert branch.ends == ("hopf", "bound")
    square = branch.y0[:, 0] ** 2 + branch.y0[:, 1] ** 2
    np.testing.assert_allclose(branch.values, square**2 - square, atol=1e-6)


@pytest.mark.slow
def test_torus_of_a_focus_beside_a_cycle():
    branch = lcjax.trace_branch(form(mu=0.1, c=1, d=-1, focus=1), "mu", (0, 1))
    check(branch, [("torus", 0.5, 2 * np.pi)])
    assert branch.ends == ("bound", "bound")


@pytest.mark.slow
def test_an_isola_closes():
    # The radius solves mu^2 + (r^2 - 2)^2 = 1.
    branch = lcjax.trace_branch(form(mu=0.1, b=-1, c=-3, d=4, e=1, decay=1), "mu", (-2, 2))
    check(branch, [("fold", 1.0, 2 * np.pi), ("fold", -1.0, 2 * np.pi)])
    assert branch.ends == ("closed_loop", "closed_loop")


def test_hopf_point_of_an_equilibrium():
    model = form(mu=-1.0, a=1, d=-1, decay=1)
    check(
        lcjax.trace_branch(model, "mu", (-2, 1), method=lcjax.Equilibrium()),
        [("hopf", 0, 2 * np.pi)],
    )


def moebius(t, y, p):
    """A frame that turns by half a revolution each period, with a pitchfork in it at mu = 0."""
    half = jnp.array([[jnp.cos(t), jnp.sin(t)], [jnp.sin(t), -jnp.cos(t)]])
    along = (y[:2] + half @ y[:2]) / 2
    turning = jnp.array([-y[1], y[0]]) / 2
    rates = (p["mu"] - along @ along) * along - (y[:2] - along) + turning
    return jnp.append(rates, jnp.cos(t) - y[2])


@pytest.mark.slow
def test_period_doubling_and_its_branch():
    model = lcjax.ode(moebius, [0.3, 0.1, 0.0], {"mu": -0.3}, period=2 * np.pi)
    single = lcjax.trace_branch(model, "mu", (-0.5, 0.4))
    check(single, [("period_doubling", 0.0, 2 * np.pi)])
    double = lcjax.trace_branch(model, "mu", (-0.5, 0.4), start=single.special_points[0])
    assert double.ends == ("period_doubling", "bound")
    assert double.stable.all()
    assert (double.beats == 2).all()
    np.testing.assert_allclose(double.y0[:, 0] ** 2, double.values, atol=1e-6)
    # A plain solve crosses the same point in both directions.
    start = lcjax.find_cycle(model)
    beyond = lcjax.find_cycle(model.with_parameters({"mu": 0.2}), start=start)
    assert (beyond.beats, lcjax.find_cycle(model, start=beyond).beats) == (2, 1)


@pytest.mark.slow
def test_doubled_branch_of_a_spontaneous_cycle(branches):
    point = branches["g_leak"].special_points[4]
    double = lcjax.trace_branch(noble(), "g_leak", (0.5, 2), start=point, max_points=8)
    assert double.values[0] == approx(point.value, abs=5e-3)
    assert double.periods[0] == approx(2 * point.period, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("index", [0, 1])
def test_a_locus_from_either_of_nobles_folds_passes_through_both(index, branches):
    folds = branches["g_na"].special_points[:2]
    locus = lcjax.trace_locus(noble(), folds[index], {"g_na": (1.1, 1.3), "g_k": (0.9, 1.1)})
    assert locus.ends == ("bound", "bound")
    g_na, g_k = locus.values.T
    (at,) = np.nonzero(np.diff(g_k > 1))
    crossings = g_na[at] + (1 - g_k[at]) * np.diff(g_na)[at] / np.diff(g_k)[at]
    assert sorted(crossings) == approx([fold.value for fold in folds[::-1]], abs=1e-4)


@pytest.mark.slow
def test_noble_equilibria():
    branch = lcjax.trace_branch(noble(1.6), "g_na", (0.5, 1.7), method=lcjax.Equilibrium())
    found = sorted((point.value, point.kind) for point in branch.special_points)
    # From AUTO-07p.
    values = [0.6761690406, 0.6800518614, 0.7258337246, 0.9399325152, 1.533525856]
    assert [kind for _, kind in found] == ["fold", "hopf", "fold", "hopf", "hopf"]
    np.testing.assert_allclose([value for value, _ in found], values, atol=1e-6)


def test_reference_scenarios(shared):
    for scenario in json.loads((shared / "noble" / "branches.json").read_text())[
        "scenarios"
    ].values():
        runs = scenario["runs"]
        found = lcjax.find_attractors(
            noble(*scenario["theta"]), [run["initial_state"] for run in runs]
        )
        expected = list(dict.fromkeys(run.get("period") or run["V"] for run in runs))
        np.testing.assert_allclose(
            [each.period or each.y0[0] for each in found], expected, rtol=1e-6
        )


def test_scattered_states_find_both_cycles_once():
    found = lcjax.find_attractors(noble(g_leak=1.45), 6)
    # SciPy (LSODA), after 200 s.
    np.testing.assert_allclose([each.period for each in found], [0.43815532, 0.45249239], rtol=1e-6)
    moved = lcjax.find_cycle(noble(g_leak=1.5), start=found[1])
    assert moved.period == approx(0.423495189, rel=1e-6)


def test_rest_is_no_cycle_unless_asked_for():
    assert name_of(lcjax.find_cycle(noble(g_leak=1.81), throw=False)) == "at_rest"
    rest = lcjax.find_cycle(noble(g_leak=1.81), method=lcjax.Equilibrium())
    assert (rest.period, rest.stable) == (0, True)
    assert rest.y0[0] == approx(-42.434052, abs=1e-5)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::lcjax.LcjaxWarning")
def test_the_audit_warns_of_a_chain_on_the_rival_cycle():
    model = noble(g_leak=1.45)
    reached, rival = lcjax.find_attractors(
        model, [model.initial_state, [-40, 0.32, 0.028, 0.58, 38, 152.8]]
    )
    for cycle, warned in ((reached, False), (rival, True)):
        data = lcjax.synthetic_trace(model, 0, start=cycle, sigma=0.5)
        posterior = lcjax.Posterior(model, data, ["g_leak"], start=cycle)
        samples = lcjax.sample(posterior, 0, 300, progress=False)
        assert any("audit" in message for message in samples.warnings) == warned
