"""The paper's comparisons on the Noble concentration model, gradients, and a branch."""

import functools
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import lcjax
from benchmarks import peer_auto
from benchmarks.measure import Row, Settings, Timing, once, side_by_side
from lcjax.control import single_kernel

Noble = lcjax.models.NobleConcentration
NAMES = ["g_na", "g_k", "g_leak"]
TARGETS = {"small perturbation": (1.1, 1.0, 1.0), "large perturbation": (1.5, 1.2, 0.8)}
METHODS = {
    name: getattr(lcjax, name)() for name in ("Standard", "Tracking", "Shooting", "Collocation")
}
# Meshes and steps from which AUTO's quickest accurate run is taken.
_AUTO_SETTINGS = (20, 30, 40, 60, 80), (0.5, 1.0, 3.0)


@jax.jit
def _bare(model: lcjax.Model, duration: Any) -> Any:
    """One `diffeqsolve` with no events, compiled as one kernel like Standard's."""

    def solve(model: lcjax.Model, duration: Any) -> Any:
        controller = diffrax.PIDController(1e-8, 1e-10)
        term, adjoint = diffrax.ODETerm(model.vector_field), diffrax.ForwardMode()
        options = {
            "stepsize_controller": controller,
            "adjoint": adjoint,
            "max_steps": None,
            "throw": False,
        }
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0.0, duration, None, model.initial_state, **options
        ).ys

    return single_kernel(solve, model, duration)


def perturbations(settings: Settings) -> Iterator[Row]:
    starts = {name: lcjax.find_cycle(Noble(), method=method) for name, method in METHODS.items()}
    for work, theta in TARGETS.items():
        model = starts["Standard"].model.with_parameters(dict(zip(NAMES, theta, strict=True)))
        works: dict[str, Any] = {
            name: functools.partial(lcjax.find_cycle, model, start, start.method)
            for name, start in starts.items()
        }
        works["bare"] = functools.partial(_bare, model, works["Standard"]().stats["simulated_time"])
        timings = side_by_side(works, 2 if settings.quick else 7)
        yield timings["Standard"].row(
            f"{work}, Standard", "one diffeqsolve", timings["bare"].seconds
        )
        for name in list(METHODS)[1:]:
            yield timings[name].row(f"{work}, {name}", "Standard", timings["Standard"].seconds)


def inference(settings: Settings) -> Iterator[Row]:
    model = Noble()
    data = lcjax.synthetic_trace(model, jax.random.key(0))
    posteriors = {
        name: lcjax.Posterior(model, data, NAMES, method=METHODS[name])
        for name in ("Collocation", "Shooting")
    }
    optimised = lcjax.NumpyLogDensity(posteriors["Collocation"])
    host = once(lambda: optimised.value_and_gradient(1.001 * optimised.initial))
    best = lcjax.fit(posteriors["Collocation"], progress=False)
    lengths = (
        {"Collocation": 2000, "Shooting": 50}
        if settings.quick
        else {"Collocation": 40_000, "Shooting": 300}
    )
    warnings.simplefilter("ignore", lcjax.LcjaxWarning)

    def sample(name: str, iterations: int, audit: bool = True) -> Any:
        return lcjax.sample(
            posteriors[name], 1, iterations, start=best.position, audit=audit, progress=False
        )

    start = posteriors["Collocation"].cycles[0]
    works = {"Standard": functools.partial(lcjax.find_cycle, model, start, METHODS["Standard"])}
    first = side_by_side({name: functools.partial(sample, name, 8) for name in lengths}, 0)
    works["Shooting"] = functools.partial(sample, "Shooting", lengths["Shooting"], False)
    works["Collocation"] = functools.partial(sample, "Collocation", lengths["Collocation"])
    works["audit"] = lambda: lcjax.find_attractors(model, [model.initial_state] * 3)
    timings = side_by_side(works, 1 if settings.quick else 2)
    for name, length in lengths.items():
        timings[name].first = first[name].first
        note = f"a whole call of {length:,} iterations"
        yield timings[name].row(
            f"MCMC iteration, {name}", "Standard", timings["Standard"].seconds, note, length
        )
    yield timings["audit"].row(
        "the audit's three checks", "that Collocation call", timings["Collocation"].seconds
    )

    position = jnp.array([best.position[name] for name in best.names])
    density = posteriors["Collocation"].log_density
    functions = {"value": jax.jit(density), "both": jax.jit(jax.value_and_grad(density))}
    timings = side_by_side(
        {name: functools.partial(f, position) for name, f in functions.items()}, 7
    )
    # What optimisers use, from nothing compiled but the solver's own steps.
    yield Row("a first gradient from the host", host, "one under jit", timings["both"].first)
    yield timings["both"].row(
        "log-posterior with its gradient", "its value alone", timings["value"].seconds
    )


def branch(settings: Settings) -> Iterator[Row]:
    start = lcjax.find_cycle(Noble())
    works: dict[str, Any] = {
        work: functools.partial(lcjax.find_cycle, Noble(*theta), start)
        for work, theta in TARGETS.items()
    }
    works["g_na branch"] = functools.partial(
        lcjax.trace_branch, Noble(), "g_na", (0.8, 1.6), start=start
    )
    quickest: dict[str, tuple[float, int, float]] = {}
    expected = {name: work() for name, work in works.items()}
    if peer_auto.available():
        auto = peer_auto.Auto(start, settings.scratch)
        for intervals, step in itertools.product(*_AUTO_SETTINGS):
            auto.prepare(intervals)
            for work, result in expected.items():
                run = _auto_seconds(auto, work, step, result), intervals, step
                quickest[work] = min(quickest.get(work, run), run)
    for work, function in works.items():
        seconds, intervals, step = quickest.get(work, (np.inf, 0, 0))
        if np.isinf(seconds):
            note = "AUTO-07p is not installed, or no run of it was accurate"
            yield side_by_side({"": function}, 7)[""].row(f"{work}, Collocation", note=note)
            continue
        auto.prepare(intervals)
        ours, theirs = Timing(once(function), []), []
        for _ in range(2 if settings.quick else 15):
            theirs.append(_auto_seconds(auto, work, step, expected[work]))
            # AUTO's time is the better of two runs, and so is this.
            ours.samples.append(min(once(function), once(function)))
        note = f"{intervals} intervals, step {step:g}"
        yield ours.row(f"{work}, Collocation", "AUTO-07p", float(np.median(theirs)), note)


def _auto_seconds(auto: peer_auto.Auto, work: str, step: float, expected: Any) -> float:
    """AUTO's time, which is infinite unless it gets the period or both folds to 1e-6."""
    if work in TARGETS:
        run = auto.run(tuple(value - 1 for value in TARGETS[work]), step, 1.0)
        right = run.points and abs(run.points[-1][2] / float(expected.period) - 1) < 1e-6
        return run.seconds if right else np.inf
    # AUTO would turn back at the Hopf point, so it is stopped just short of it.
    *folds, hopf = (point.value - 1 for point in expected.special_points)
    up, down = auto.run((1, 0, 0), step, hopf - 1e-4, True), auto.run((1, 0, 0), -step, -0.2, True)
    kinds = [kind for kind, _, _ in up.points[:2] + up.points[-1:] + down.points]
    found = [position for _, position, _ in up.points[:2]]
    right = kinds == ["LP", "LP", "UZ", "UZ"] and np.allclose(found, folds, rtol=0, atol=1e-6)
    return up.seconds + down.seconds if right else np.inf
