"""How cost grows with states, parameters, data and members, up to ten times the usual size."""

import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lcjax
from benchmarks.measure import Row, Settings, peak_megabytes, side_by_side
from benchmarks.paper import NAMES, Noble


def _cascade(states: int) -> lcjax.Model:
    """Van der Pol's oscillator, driving a row of saturating stages with a rate each."""
    rates = {f"k{stage}": 3.0 + 0.1 * stage for stage in range(states - 2)}

    def field(t: Any, y: Any, p: Any) -> Any:
        stages = [p[name] * (jnp.tanh(y[i + 1]) - y[i + 2]) for i, name in enumerate(rates)]
        return jnp.stack([y[1], p["mu"] * (1 - y[0] ** 2) * y[1] - y[0], *stages])

    return lcjax.ode(field, np.append(2.0, np.full(states - 1, 0.1)), {"mu": 2.0} | rates)


def _rows(work: str, unit: str, works: Mapping[int, Callable[[], Any]], rounds: int) -> list[Row]:
    timings = side_by_side({str(size): each for size, each in works.items()}, rounds)
    rows = [timings[str(size)].row(f"{work}, {size:,} {unit}") for size in works]
    for row, size in zip(rows, works, strict=True):
        row.series, row.size = f"{work}, by {unit}", size
    return rows


def states(settings: Settings) -> Iterator[Row]:
    starts = {size: lcjax.find_cycle(_cascade(size)) for size in (6, 20, 60)}
    works = {
        size: functools.partial(lcjax.find_cycle, start.model.with_parameters({"mu": 2.02}), start)
        for size, start in starts.items()
    }
    yield from _rows("a 1% change", "states", works, 5)

    start = starts[60]

    def total(parameters: dict[str, Any]) -> Any:
        return lcjax.find_cycle(
            start.model.with_parameters(parameters), start, throw=False
        ).y0.sum()

    moved = [(name, 1.01 * value) for name, value in start.model.parameters.items()]
    gradient = jax.jit(jax.value_and_grad(total))
    works = {size: functools.partial(gradient, dict(moved[:size])) for size in (5, 50)}
    yield from _rows("that on 60 states with its gradient", "parameters", works, 5)


def cable(cells: int) -> str:
    """A row of Hodgkin-Huxley cells, paced at one end, as the text of a Myokit model."""
    rest = {"V": -65, "m": 0.053, "h": 0.596, "n": 0.318}
    lines = ["[[model]]"]
    lines += [f"c{i}.{name} = {value}" for i in range(cells) for name, value in rest.items()]
    lines += ["[engine]", "time = 0 bind time", "pace = 0 bind pace"]
    lines += ["[cable]", "g_K = 36", "coupling = 20", "i_stim = engine.pace * 150"]
    for i in range(cells):
        flows = " + ".join(f"c{j}.V - V" for j in (i - 1, i + 1) if 0 <= j < cells)
        lines += [
            f"[c{i}]",
            f"dot(V) = cable.coupling * ({flows}) - ionic{' + cable.i_stim' * (i == 0)}",
            "ionic = 120 * m^3 * h * (V - 50) + cable.g_K * n^4 * (V + 77) + 0.3 * (V + 54.4)",
            "dot(m) = 0.1 * (V + 40) / (1 - exp(-(V + 40) / 10)) * (1 - m)"
            " - 4 * exp(-(V + 65) / 18) * m",
            "dot(h) = 0.07 * exp(-(V + 65) / 20) * (1 - h) - h / (1 + exp(-(V + 35) / 10))",
            "dot(n) = 0.01 * (V + 55) / (1 - exp(-(V + 55) / 10)) * (1 - n)"
            " - 0.125 * exp(-(V + 65) / 80) * n",
        ]
    return "\n".join([*lines, "[[protocol]]", "1 0 1 50 0", ""])


def files(settings: Settings) -> Iterator[Row]:
    """The first solve of a model from a file, which compiles, and later ones."""
    cold, warm = {}, {}
    for size in (20, 40) if settings.quick else (20, 48, 100, 200):
        path = settings.scratch / f"cable{size}.mmt"
        path.write_text(cable(size // 4))
        model = lcjax.load_model(path, stimulus="cable.i_stim", observe="c0.V")
        cold[size] = functools.partial(lcjax.find_cycle, model)
    rows = _rows("a cable from a file, cold", "states", cold, 3)
    for size, solve in cold.items():
        start = solve()
        moved = start.model.with_parameters({"g_K": 36.36})
        warm[size] = functools.partial(lcjax.find_cycle, moved, start)
    yield from rows + _rows("a cable from a file, 1% more g_K", "states", warm, 3)


def data(settings: Settings) -> Iterator[Row]:
    warnings.simplefilter("ignore", lcjax.LcjaxWarning)
    start, iterations = lcjax.find_cycle(Noble()), 100 if settings.quick else 4000
    works = {}
    for size in (1000, 10_000):
        trace = lcjax.synthetic_trace(
            start.model, 0, interval=float(start.period) / size, start=start
        )
        posterior = lcjax.Posterior(start.model, trace, NAMES, start=start)
        options = {"start": lcjax.fit(posterior, progress=False).position, "progress": False}
        works[size] = functools.partial(lcjax.sample, posterior, 0, iterations, **options)
    yield from _rows(f"{iterations:,} MCMC iterations", "samples", works, 2)


def members(settings: Settings) -> Iterator[Row]:
    ranges = dict.fromkeys(NAMES, (0.9, 1.1))
    works = {
        size: functools.partial(
            lcjax.solve_population, Noble(), lcjax.sample_parameters(ranges, size), progress=False
        )
        for size in ((50, 500) if settings.quick else (1000, 10_000))
    }
    rows = _rows("a Noble population", "members", works, 1)
    rows[-1].note = f"{peak_megabytes():.0f} MB"
    yield from rows
