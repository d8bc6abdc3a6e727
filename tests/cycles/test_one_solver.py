"""Every job runs one search: from Python over kernels that compile once, or as one program."""

import contextlib
import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import STORED
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from systems import approx, name_of, noble
from threadpoolctl import threadpool_info

import lcjax
from lcjax.compiling.host import on_host
from lcjax.cycles.policy import PATH_STEPS
from lcjax.devices import spread
from lcjax.periodic.collocation.stages import GROUP

KERNELS = {"simulate_and_record", "rates_on_sides", "_eliminate", "_sweep", "_solve_stages", "step"}
_lowered = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: "to_mlir" in event and _lowered.append(fun_name)
)


@contextlib.contextmanager
def compiled():
    """Gives a set, which holds the names of what was compiled once the block has ended."""
    names, first = set(), len(_lowered)
    yield names
    names.update(name.removeprefix("jit(").removesuffix(")") for name in _lowered[first:])


def cell_from(tmp_path, name):
    """A file of its own, for which nothing has been compiled."""
    path = tmp_path / f"{name}.mmt"
    path.write_text((STORED / "paced_cell.mmt").read_text())
    return lcjax.load_model(path)


def test_no_later_job_compiles_a_solver_kernel():
    model = lcjax.models.BeelerReuter().with_added_term(lambda t, y, p: 0 * y[:1], "V")
    with compiled() as first:
        start = lcjax.find_cycle(model)
    assert first >= KERNELS - {"step"}
    with compiled() as later:
        lcjax.find_cycle(model.with_parameters({"g_s": 0.05}), start)
        finer = lcjax.find_cycle(model, start, lcjax.Collocation(rtol=1e-10))
        skipping = lcjax.find_cycle(model.with_parameters({"pacing.period": 200.0}), start)
        lcjax.trace_branch(model, "g_s", (0.08, 0.1), start=start)
        lcjax.solve_population(model, {"g_s": [0.07, 0.1, 0.11]}, progress=False)
        lcjax.find_attractors(model, 2)
    assert len(finer._carried.point.x) > 2 * len(start._carried.point.x)
    assert skipping.beats > 1
    assert not later & KERNELS


@pytest.mark.slow
def test_a_small_model_compiles_its_step_once(tmp_path):
    with compiled() as first:
        model = cell_from(tmp_path, "small")
        start = lcjax.find_cycle(model)
    assert "step" in first
    period, apd90 = float(start.period), float(lcjax.biomarkers(start)["apd90"])
    with compiled() as later:
        lcjax.find_cycle(model.with_parameters({"pacing.period": 1.1 * period}), start)
        lcjax.trace_branch(model, "pacing.period", (period, 1.2 * period), start=start)
        lcjax.solve_population(model, {"pacing.period": [1.1 * period]}, progress=False)
        lcjax.find_cycle(model, start, lcjax.Collocation(rtol=1e-9))
        drug = lcjax.Drug("blocker", {"IKr": 100.0}, cmax=5.0)
        lcjax.dose_response(model, drug, channels={"IKr": "g_out:i_out"}, progress=False)
        posterior = lcjax.Posterior(model, {"apd90": (apd90 * 1.02, 1.0)}, ["g_out"], start=start)
        lcjax.fit(posterior, progress=False)
    assert not later & KERNELS


@pytest.mark.slow
def test_a_mesh_that_is_its_own_block_is_compiled_by_the_first_solve():
    """Noble's mesh is no whole number of groups, and a locus solves on it from Python."""
    model = noble().with_added_term(lambda t, y, p: 0 * y[:1], "V")
    start = lcjax.find_cycle(model)
    assert start._carried.problem.intervals % GROUP
    with compiled() as later:
        fold = lcjax.trace_branch(model, "g_na", (0.95, 1.3), start=start).special_points[0]
        lcjax.trace_locus(model, fold, {"g_na": (1.1, 1.3), "g_k": (0.99, 1.01)})
    assert not later & KERNELS


@functools.cache
def _start_and_program(make):
    return lcjax.find_cycle(make()), jax.jit(functools.partial(lcjax.find_cycle, throw=False))


def assert_same_search(make, changes):
    start, program = _start_and_program(make)
    model = start.model.with_parameters(changes)
    python, traced = lcjax.find_cycle(model, start, throw=False), program(model, start)
    if python._discretisation != start._discretisation:
        return
    assert name_of(traced) == name_of(python)
    # Rounding changes a long path by a few steps, and so decides whether it arrives in time.
    at_limit = min(each.stats["continuation_steps"] for each in (python, traced)) > 0.8 * PATH_STEPS
    for count in () if at_limit else ("fallback", "orbits"):
        assert traced.stats[count] == python.stats[count]
    assert traced.beats == python.beats
    assert traced.period == approx(python.period, rel=1e-6)
    np.testing.assert_allclose(traced.y0, python.y0, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
@given(st.floats(0.8, 1.7), st.floats(0.8, 1.3), st.floats(0.6, 2.0))
@example(1.0, 1.0, 1.81)  # at rest
@example(1.5, 1.0, 1.0)  # past two folds
def test_python_and_jit_make_the_same_search_for_a_free_cycle(g_na, g_k, g_leak):
    assert_same_search(noble, {"g_na": g_na, "g_k": g_k, "g_leak": g_leak})


@pytest.mark.slow
@settings(max_examples=15)
@given(st.floats(0.03, 0.13), st.floats(300, 1500), st.floats(5, 60))
def test_python_and_jit_make_the_same_search_for_a_paced_cycle(g_s, period, amplitude):
    changes = {"g_s": g_s, "pacing.period": period, "pacing.amplitude": amplitude}
    assert_same_search(lcjax.models.BeelerReuter, changes)


def _two_relays(t, y, p):
    first, second = y[0] > p["first"], y[1] > 0.1
    drive = jnp.where(first, 0.6, 0.0) - jnp.where(second, 0.5, 0.0)
    return jnp.stack([jnp.sin(t) - y[0], jnp.sin(t) - y[1], drive - y[2] * (1 + first)])


@pytest.mark.parametrize("first", [0.11, 0.3, 0.65])
def test_crossings_may_change_their_order(first):
    model = lcjax.ode(_two_relays, [0.0, 0.0, 0.0], {"first": -0.2}, period=2 * np.pi)
    start, changed = lcjax.find_cycle(model), model.with_parameters({"first": first})
    cycle = lcjax.find_cycle(changed, start)
    assert cycle.stats["orbits"] == 0
    field = jax.jit(lambda t, y: changed.vector_field(t, y))
    end = solve_ivp(field, (0, 2 * np.pi), cycle.y0, rtol=1e-11, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(cycle.y0, end, atol=1e-6)


def test_a_solve_holds_blas_to_one_thread_and_then_restores_it():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    def while_solving():
        with on_host():
            with on_host():
                pass
            return threads()

    before = threads()
    assert while_solving() <= {1}
    assert spread(lambda _: while_solving(), range(3)) == [while_solving()] * 3
    with ThreadPoolExecutor(1) as users:
        assert users.submit(while_solving).result() <= {1}
    assert threads() == before


def test_a_simulation_that_takes_no_step_is_a_named_failure():
    field = lambda t, y, p: jnp.where(y > 1, 1.0, 0.0) + jnp.sin(t) + jnp.log(y - 3 * t - 2)  # noqa: E731
    model = lcjax.ode(field, [2 + 1e-300 + 1e-15], period=1.0)
    assert name_of(lcjax.find_cycle(model, throw=False)) in ("nonfinite", "max_steps_reached")
