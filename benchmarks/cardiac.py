"""Published cell models beside Myokit, and their MCMC beside PINTS with Myokit."""

import functools
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import lcjax
from benchmarks.accelerated import FROM_COLD, FROM_STEADY
from benchmarks.measure import Row, Settings, side_by_side
from benchmarks.peer_myokit import Peer, outcome

#: File, and its rapid potassium conductance.
MODELS = {
    "ten Tusscher": ("ten_tusscher_model_2006_epi.cellml", "g_Kr"),
    "CiPA": ("ohara_rudy_cipa_v1_2017.cellml", "IKr.GKr_b"),
    "ToR-ORd": ("ToRORd_dynCl_endo.cellml", "IKr.GKr_b"),
    "ORd": ("../mmt/ohara-2011.mmt", "ikr.gKr"),
}
CONDUCTANCES = ["g_Na", "g_CaL", "g_Kr", "g_Ks", "g_K1"]
ACCELERATED, PLAIN_CAP = "accelerated pacing", 2000


def path_of(settings: Settings, name: str) -> Path:
    assert settings.models is not None
    return settings.models / MODELS[name][0]


def steady_states(settings: Settings, name: str) -> Iterator[Row]:
    model = lcjax.load_model(path_of(settings, name))
    peer, conductance = Peer(model, settings.scratch), model.parameter_name(MODELS[name][1])
    start = None
    for work, factor in (("cold", 1.0), ("1% more g_Kr", 1.01), ("half g_Kr", 0.5)):
        change = {conductance: factor * model.parameters[conductance]}
        peer.set(change)
        # Myokit starts from the true steady state, which is the best that it could have reached.
        state, plain = (start.y0, FROM_STEADY) if start else (model.initial_state, FROM_COLD)
        works = {
            "lcjax": functools.partial(lcjax.find_cycle, model.with_parameters(change), start),
            "peer": functools.partial(peer.accelerate, state, plain),
        }
        ours, theirs = side_by_side(works, 2 if settings.quick else 15, time.process_time).values()
        cycle, work = works["lcjax"](), f"{name}, {work}"
        yield ours.row(work, ACCELERATED, theirs.seconds, outcome(works["peer"](), cycle.y0))
        paced = peer.pace(state, 50 if settings.quick else PLAIN_CAP)
        yield ours.row(work, "plain pacing", paced.seconds, outcome(paced, cycle.y0))
        start = start or cycle


def gradient(settings: Settings) -> Iterator[Row]:
    """CiPA under `jit`: a biomarker's gradient, beside the solve alone."""
    model = lcjax.load_model(path_of(settings, "CiPA"))
    start, conductance = lcjax.find_cycle(model), model.parameter_name(MODELS["CiPA"][1])

    def solve(value: Any) -> lcjax.Cycle:
        return lcjax.find_cycle(model.with_parameters({conductance: value}), start, throw=False)

    timings = []
    for function in (solve, jax.grad(lambda value: lcjax.biomarkers(solve(value))["apd90"])):
        jax.clear_caches()
        work = functools.partial(jax.jit(function), 1.01 * model.parameters[conductance])
        timings.append(side_by_side({"": work}, 3)[""])
    alone, both = timings
    yield Row("CiPA, compiling a gradient of APD90", both.first, "the solve alone", alone.first)
    yield both.row("CiPA, a gradient of APD90", "the solve alone", alone.seconds)


def _pints_iteration(
    peer: Peer,
    settle: Callable[[Any], Any],
    fitted: tuple[lcjax.Posterior, lcjax.Fit, lcjax.Trace],
    iterations: int,
) -> tuple[float, float]:
    """Seconds and beats for each iteration, pacing from the previous proposal's steady state."""
    import pints

    posterior, best, trace = fitted
    model, log = posterior.model, []
    names = [model.parameter_name(name) for name in CONDUCTANCES]
    observed = model.equations.observed

    class Cell(pints.ForwardModel):
        state = np.asarray(best.cycles[0].y0)

        def n_parameters(self) -> int:
            return len(names)

        def simulate(self, parameters: Any, times: Any) -> Any:
            peer.set(dict(zip(names, parameters, strict=True)))
            log.append(settle(self.state))
            self.state = log[-1].state
            return np.array(
                peer.run(self.state, peer.period, log=[observed], log_times=times)[1][observed]
            )

    problem = pints.SingleOutputProblem(Cell(), trace.times / model.equations.seconds, trace.values)
    likelihood = pints.GaussianLogLikelihood(problem)
    size = len(names) + 1
    position = np.array([best.position[name] for name in best.names[:size]])
    chain = pints.HaarioBardenetACMC(position, best.covariance[:size, :size])
    np.random.seed(0)
    chain.tell(likelihood(chain.ask()))
    began = time.perf_counter()
    for _ in range(iterations):
        chain.tell(likelihood(chain.ask()))
    return (time.perf_counter() - began) / iterations, float(
        np.mean([paced.beats for paced in log[1:]])
    )


def inference(settings: Settings) -> Iterator[Row]:
    model = lcjax.load_model(path_of(settings, "ten Tusscher"))
    trace = lcjax.synthetic_trace(model, jax.random.key(0), sigma=1.0)
    posterior = lcjax.Posterior(
        model, lcjax.Recording(trace, stimulus_time=0.0, period=1.0), CONDUCTANCES
    )
    warnings.simplefilter("ignore", lcjax.LcjaxWarning)
    best = lcjax.fit(posterior, progress=False)

    def sample(iterations: int) -> Any:
        return lcjax.sample(
            posterior, 1, iterations, start=best.position, audit=False, progress=False
        )

    length = 20 if settings.quick else 1000
    first = side_by_side({"": functools.partial(sample, 4)}, 0)[""].first
    timing = side_by_side({"": functools.partial(sample, length)}, 1)[""]
    timing.first = first
    peer = Peer(model, settings.scratch)
    accelerate = functools.partial(peer.accelerate, plain=FROM_STEADY)
    for name, settle, count in ((ACCELERATED, accelerate, 40), ("plain pacing", peer.pace, 3)):
        count = 1 if settings.quick else count
        seconds, paced = _pints_iteration(peer, settle, (posterior, best, trace), count)
        note = f"{length:,} iterations against {count}, of {paced:.0f} beats each"
        yield timing.row("ten Tusscher, MCMC iteration", f"PINTS, {name}", seconds, note, length)
