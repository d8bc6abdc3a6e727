"""Published cell models beside Myokit, and their MCMC beside PINTS with Myokit."""

import functools
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import lcjax
from benchmarks.measure import Row, Settings, side_by_side
from benchmarks.peer_myokit import Paced, Peer

#: File, and its rapid potassium conductance.
MODELS = {
    "ten Tusscher": ("ten_tusscher_model_2006_epi.cellml", "g_Kr"),
    "CiPA": ("ohara_rudy_cipa_v1_2017.cellml", "IKr.GKr_b"),
    "ToR-ORd": ("ToRORd_dynCl_endo.cellml", "IKr.GKr_b"),
}
CONDUCTANCES = ["g_Na", "g_CaL", "g_Kr", "g_Ks", "g_K1"]


def path_of(settings: Settings, name: str) -> Path:
    assert settings.models is not None
    return settings.models / MODELS[name][0]


def beats(paced: Paced) -> str:
    return f"{paced.beats:,} beats" + ", the cap" * paced.capped


def steady_states(settings: Settings, name: str) -> Iterator[Row]:
    model = lcjax.load_model(path_of(settings, name))
    peer, cap = Peer(model, settings.scratch), 50 if settings.quick else 5000
    timing = side_by_side({"cold": functools.partial(lcjax.find_cycle, model)}, 3)["cold"]
    settled = peer.pace(model.initial_state, cap)
    yield timing.row(f"{name}, cold", "Myokit", settled.seconds, beats(settled))
    start, conductance = lcjax.find_cycle(model), model.parameter_name(MODELS[name][1])
    for work, factor in (("1% more g_Kr", 1.01), ("half g_Kr", 0.5)):
        change = {conductance: factor * model.parameters[conductance]}
        solve = functools.partial(lcjax.find_cycle, model.with_parameters(change), start)
        timing = side_by_side({work: solve}, 5)[work]
        peer.set(change)
        # Myokit starts from the true steady state, which is the best that it could have reached.
        paced = peer.pace(start.y0, cap)
        yield timing.row(f"{name}, {work}", "Myokit", paced.seconds, beats(paced))


def _pints_iteration(
    peer: Peer, posterior: lcjax.Posterior, best: lcjax.Fit, trace: lcjax.Trace, iterations: int
) -> tuple[float, float]:
    """Seconds and beats for each iteration, pacing from the previous proposal's steady state."""
    import pints

    model, log = posterior.model, []
    names = [model.parameter_name(name) for name in CONDUCTANCES]
    observed = model.equations.observed

    class Cell(pints.ForwardModel):
        state = np.asarray(best.cycles[0].y0)

        def n_parameters(self) -> int:
            return len(names)

        def simulate(self, parameters: Any, times: Any) -> Any:
            peer.set(dict(zip(names, parameters, strict=True)))
            log.append(peer.pace(self.state))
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
    count = 1 if settings.quick else 5
    seconds, paced = _pints_iteration(Peer(model, settings.scratch), posterior, best, trace, count)
    note = f"{length:,} iterations against {count}, of {paced:.0f} beats each"
    yield timing.row("ten Tusscher, MCMC iteration", "PINTS with Myokit", seconds, note, length)
