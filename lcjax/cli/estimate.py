"""The estimate of `lcjax fit`, and the noise model that `--ess` chooses from its residuals."""

import argparse
import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import lcjax
from lcjax.cli.output import say
from lcjax.errors import LcjaxWarning
from lcjax.inference import diagnostics
from lcjax.inference.estimating.fitting import Fit, fit
from lcjax.inference.posterior.density import Posterior
from lcjax.inference.posterior.recording import Recording


class Estimate(NamedTuple):
    """`best` is what to report. A sampler of `posterior` begins at `start`."""

    posterior: Posterior
    best: Fit
    start: Fit


def estimate(
    options: argparse.Namespace,
    posterior: Posterior,
    rebuilt: Callable[[list[Recording]], Posterior],
    notes: list[str],
) -> Estimate:
    """Fit `posterior`. Under `--ess`, correlated residuals then get the discrepancy model."""
    with warnings.catch_warnings():
        # Which of them apply is known only once the noise model is.
        warnings.simplefilter("ignore", LcjaxWarning)
        best = fit(posterior, optimiser=options.optimiser, starts=options.starts, key=options.seed)
        wrong = _correlated(posterior, best) if options.ess else {}
        result = Estimate(posterior, best, best)
        if wrong:
            notes.append(
                f"The residuals of {', '.join(posterior.observed[i].name for i in wrong)} are "
                "correlated, so the posterior allows for a discrepancy between the model and the "
                "cell; `--noise gaussian` does not. The estimate is still the closest fit."
            )
            say(notes[-1])
            recordings = [
                dataclasses.replace(each, noise="discrepancy") if i in wrong else each
                for i, each in enumerate(posterior.recordings)
            ]
            result = _with_discrepancy(rebuilt(recordings), best, set(wrong.values()))
    diagnostics.warn(result.best.warnings)
    return result


def _correlated(posterior: Posterior, best: Fit) -> dict[int, str]:
    """The warning of each trace with correlated residuals and no noise model of the user's."""
    return {
        i: message
        for i, each in enumerate(lcjax.predict(posterior, best, progress=False))
        if posterior.recordings[i].noise is None and not each.labels
        for message in diagnostics.correlated_residuals(each.name, each.residuals)
    }


def _with_discrepancy(posterior: Posterior, closest: Fit, answered: set[str]) -> Estimate:
    """The closest fit, with the noise and the sds that the mode of this posterior has."""
    noise = {
        posterior.names[setting.index]
        for experiment in posterior.target.experiments
        for setting in experiment.noise_settings.values()
        if setting.index is not None
    }
    shape = {name: closest.position[name] for name in posterior.names if name not in noise}
    mode = fit(posterior, starts=[shape], use_prior=True)
    messages = dict.fromkeys(x for x in closest.warnings + mode.warnings if x not in answered)
    best = dataclasses.replace(
        closest,
        names=mode.names,
        position=mode.position | shape,
        sd=mode.sd,
        covariance=mode.covariance,
        converged=closest.converged and mode.converged,
        warnings=tuple(messages),
    )
    return Estimate(posterior, best, mode)
