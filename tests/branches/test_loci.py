"""Cycles from a Hopf point, and curves of special points, against normal forms."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import approx

import lcjax
from lcjax.branches.criticality import criticality
from lcjax.continuation.spectrum import Spectrum

RESTING = lcjax.Equilibrium()


def bautin_field(t, y, p):
    """r' = r (a + b r^2 - r^4), at the speed 1 + r^2 / 2, in coordinates that are bent."""
    u, v = y[0] - 2, y[1] - 1 - 0.3 * (y[0] - 2) ** 2
    power = u**2 + v**2
    growth, speed = p["a"] + p["b"] * power - power**2, 1 + power / 2
    du, dv = growth * u - speed * v, growth * v + speed * u
    return du, dv + 0.6 * u * du


def bautin(b):
    return lcjax.ode(bautin_field, [2.1, 1.0], {"a": -0.5, "b": b})


def only(branch, kind):
    (point,) = (each for each in branch.special_points if each.kind == kind)
    return point


def hopf_of(model):
    return only(lcjax.trace_branch(model, "a", (-1, 0.5), method=RESTING), "hopf")


@pytest.fixture(scope="module")
def subcritical():
    return lcjax.trace_branch(bautin(1.0), "a", (-1, 0.5), start=hopf_of(bautin(1.0)))


@pytest.mark.parametrize(("b", "expected"), [(1, True), (0.01, True), (0, None), (-0.01, False)])
def test_a_hopf_point_is_subcritical_by_its_cubic_term(b, expected):
    point = hopf_of(bautin(b))
    assert point.subcritical is expected
    assert (point.value, point.period, *point.state) == approx((0, 2 * np.pi, 2, 1), abs=1e-7)


def test_unstable_cycles_leave_a_subcritical_hopf_point(subcritical):
    assert subcritical.ends == ("hopf", "bound")
    assert [point.kind for point in subcritical.special_points] == ["hopf", "fold"]
    fold = only(subcritical, "fold")
    assert fold.value == approx(-0.25, abs=1e-7)
    assert not subcritical.stable[: fold.index].any()
    assert subcritical.stable[fold.index + 1 :].all()
    power = 2 * (2 * np.pi / subcritical.periods - 1)
    np.testing.assert_allclose(subcritical.values, power**2 - power, atol=1e-6)


def test_stable_cycles_leave_a_supercritical_one():
    model = bautin(-1.0)
    branch = lcjax.trace_branch(model, "a", (0, 0.5), start=hopf_of(model))
    assert branch.ends == ("hopf", "bound")
    assert branch.stable.all()
    assert branch.values[0] < 1e-3
    with pytest.raises(lcjax.InputError, match="lie outside the bounds"):
        lcjax.trace_branch(model, "a", (-1, 0), start=hopf_of(model))


def test_folds_of_cycles_end_at_the_bautin_point(subcritical, tmp_path):
    bounds = {"b": (-1, 1.5), "a": (-1, 0.5)}
    locus = lcjax.trace_locus(bautin(1.0), only(subcritical, "fold"), bounds)
    b, a = locus.values.T
    assert (locus.kind, locus.parameters, locus.ends) == ("fold", ("b", "a"), ("hopf", "bound"))
    np.testing.assert_allclose(a, -(b**2) / 4, atol=1e-7)
    np.testing.assert_allclose(locus.periods, 2 * np.pi / (1 + b / 4), rtol=1e-6)
    np.testing.assert_allclose(locus.multipliers, 1, atol=1e-4)
    assert b[0] < 0.02
    assert b[-1] == approx(1.5, abs=1e-12)
    lcjax.save_locus(locus, tmp_path / "locus.nc")
    np.testing.assert_equal(vars(lcjax.load_locus(tmp_path / "locus.nc")), vars(locus))
    assert lcjax.plot_locus(locus).axes[0].get_xlabel() == "b"


@pytest.mark.slow
def test_a_point_from_a_file_is_followed_too(subcritical, tmp_path):
    lcjax.save_branch(subcritical, tmp_path / "branch.nc")
    points = lcjax.load_branch(tmp_path / "branch.nc").special_points
    assert points == subcritical.special_points
    # Another index makes it a point whose orbit is not in memory.
    fold, bounds = dataclasses.replace(points[1], index=0), {"a": (-1, 0.5), "b": (0.8, 1.2)}
    locus = lcjax.trace_locus(bautin(1.0), fold, bounds)
    np.testing.assert_allclose(locus.values[[0, -1]], [[-0.16, 0.8], [-0.36, 1.2]], atol=1e-7)


def test_what_cannot_start_a_locus(subcritical):
    model, fold = bautin(1.0), only(subcritical, "fold")
    plane = {"a": (-1, 1), "b": (0, 2)}
    for point, bounds, message in [
        (fold, {"a": (-1, 1)}, "two different parameters"),
        (fold, {"a": (-1, 1), "c": (0, 1)}, "Unknown parameter"),
        (fold, {"a": (0, 1), "b": (0, 2)}, "leave out the start, a"),
        (fold, {"a": (-1, 1), "b": (2, 0)}, "reversed"),
        (dataclasses.replace(fold, kind="branch_point"), plane, "not at a branch_point"),
        (subcritical, plane, "special_points"),
    ]:
        with pytest.raises(lcjax.InputError, match=message):
            lcjax.trace_locus(model, point, bounds)
    with pytest.raises(lcjax.NoCycleError, match="model that the branch was traced with"):
        lcjax.trace_locus(bautin(1.8), fold, plane)
    with pytest.raises(lcjax.InputError, match="on a branch in a"):
        lcjax.trace_branch(model, "b", (-1, 2), start=only(subcritical, "hopf"))


def takens_field(t, y, p):
    """Hopf points at a = 0 for b < 0, and folds at 4 a = b^2."""
    return y[1], p["a"] + p["b"] * y[0] + y[0] ** 2 - y[0] * y[1]


@pytest.mark.slow
def test_hopf_points_end_at_the_bogdanov_takens_point():
    model = lcjax.ode(takens_field, [0.1, 0.0], {"a": 0.1, "b": -1.0})
    branch = lcjax.trace_branch(model, "a", (-1, 1), method=RESTING)
    plane = {"a": (-1, 1), "b": (-1.5, 1)}
    hopf, fold = (lcjax.trace_locus(model, only(branch, kind), plane) for kind in ("hopf", "fold"))
    assert (hopf.ends, fold.ends) == (("bound", "bogdanov_takens"), ("bound", "bound"))
    np.testing.assert_allclose(hopf.values[[0, -1], 1], [-1.5, 0], atol=1e-3)
    np.testing.assert_allclose(hopf.values[:, 0], 0, atol=1e-8)
    np.testing.assert_allclose((2 * np.pi / hopf.periods) ** 2, -hopf.values[:, 1], atol=1e-5)
    np.testing.assert_allclose(4 * fold.values[:, 0], fold.values[:, 1] ** 2, atol=1e-8)


@pytest.mark.slow
def test_folds_are_followed_through_a_cusp():
    model = lcjax.ode(lambda t, y, p: p["a"] + p["b"] * y - y**3, [1.0], {"a": 0.0, "b": 1.0})
    fold = lcjax.trace_branch(model, "a", (-1, 1), method=RESTING).special_points[0]
    locus = lcjax.trace_locus(model, fold, {"a": (-1, 1), "b": (-1, 1.2)})
    a, b = locus.values.T
    np.testing.assert_allclose(27 * a**2, 4 * b**3, atol=1e-7)
    assert a[0] * a[-1] == approx(-4 * 1.2**3 / 27, rel=1e-7)


def twisted_field(t, y, p):
    """A unit circle, and two states across it that turn by `turn` radians a return.

    One direction of them grows at 0.1 - (a - 1)^2 - (b - 1)^2, and the other `split` more slowly.
    """
    growth = 1 - y[0] ** 2 - y[1] ** 2
    mean = 0.1 - (p["a"] - 1) ** 2 - (p["b"] - 1) ** 2 - p["split"] / 2
    stretch = p["split"] / 2 * jnp.array([[y[0], y[1]], [y[1], -y[0]]])
    spin = p["turn"] / (2 * np.pi) * jnp.array([[0, -1], [1, 0]])
    across = (mean * jnp.eye(2) + stretch + spin) @ (y[2:] - 1)
    return jnp.append(jnp.stack([growth * y[0] - y[1], growth * y[1] + y[0]]), across)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "turn", "split"), [("period_doubling", np.pi, 0.5), ("torus", 1.0, 0.0)]
)
def test_a_circle_of_doublings_or_tori_closes(kind, turn, split):
    parameters = {"a": 0.5, "b": 1.1, "turn": turn, "split": split}
    model = lcjax.ode(twisted_field, [1.0, 0.0, 1.1, 1.0], parameters)
    point = only(lcjax.trace_branch(model, "a", (0.4, 1.0)), kind)
    locus = lcjax.trace_locus(model, point, {"a": (0.4, 1.6), "b": (0.4, 1.6)})
    assert locus.ends == ("closed_loop", "closed_loop")
    np.testing.assert_allclose(((locus.values - 1) ** 2).sum(axis=1), 0.1, atol=1e-7)
    assert np.ptp(locus.values, axis=0) == approx([2 * 0.1**0.5] * 2, abs=0.02)
    np.testing.assert_allclose(locus.multipliers[:, 0], np.exp(1j * turn), atol=1e-4)


@given(st.lists(st.floats(-0.9, 0.9), max_size=4), st.floats(1e-6, 0.05), st.floats(0.3, 2.8))
def test_each_level_changes_sign_at_its_own_crossing(others, margin, angle):
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    for kind, block in {
        "fold": np.eye(1),
        "period_doubling": -np.eye(1),
        "torus": rotation,
    }.items():
        levels = []
        for size in (1 - margin, 1 + margin):
            matrix = np.diag([*[0.0] * len(block), *others])
            matrix[: len(block), : len(block)] = size * block
            levels.append(criticality(kind, Spectrum.of(matrix, True, 1.0), 1.0).level)
        assert levels[0] * levels[1] < 0


@pytest.mark.slow
def test_a_weakly_forced_oscillator_locks_within_its_tongue():
    def forced(t, y, p):
        """In the frame that turns with the forcing, z' = (1 - |z|^2 + i detuning) z + force."""
        z, angle = y[0] + 1j * y[1], 2 * np.pi * t / p["pacing.period"]
        rate = (1 + 1j - y[0] ** 2 - y[1] ** 2) * z + p["force"] * jnp.exp(1j * angle)
        return rate.real, rate.imag

    model = lcjax.ode(forced, [1.0, 0.0], {"force": 0.02}, period=2 * np.pi)
    branch = lcjax.trace_branch(model, "pacing.period", (5, 8))
    assert branch.ends == ("closed_loop", "closed_loop")
    assert [point.kind for point in branch.special_points] == ["fold", "fold"]
    for fold in branch.special_points:
        locus = lcjax.trace_locus(model, fold, {"pacing.period": (4, 9), "force": (0.005, 0.2)})
        detuning, force = 1 - 2 * np.pi / locus.values[:, 0], locus.values[:, 1]
        # At a fold, the cubic for |z|^2 has a double root.
        power = (2 + np.sqrt(1 - 3 * detuning**2)) / 3
        np.testing.assert_allclose(power * ((1 - power) ** 2 + detuning**2), force**2, rtol=1e-5)
        assert force[[0, -1]] == approx([0.005, 0.2])


@pytest.mark.exhaustive
def test_the_onset_of_alternans_is_that_of_branches():
    def onset(g_s):
        model = lcjax.models.BeelerReuter(g_s=g_s, period=400.0)
        points = lcjax.trace_branch(model, "pacing.period", (230, 400)).special_points
        return model, max(points, key=lambda point: point.value)

    locus = lcjax.trace_locus(*onset(0.09), {"pacing.period": (230, 400), "g_s": (0.08, 0.12)})
    assert locus.kind == "period_doubling"
    for period, g_s in locus.values[::3]:
        assert onset(g_s)[1].value == approx(period, rel=1e-6)
