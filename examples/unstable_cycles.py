"""Unstable cycles: some short ones in the Lorenz attractor, each solved from a near return.

A chaotic orbit often comes back close to where it was. Each such stretch is a guess at a cycle that
repels, which no simulation would settle on. The shortest is then followed in rho.
"""

from typing import Any

import common
import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import lcjax

options = common.parser(__doc__).parse_args()


def lorenz(t: Any, y: Any, p: Any) -> Any:
    return 10 * (y[1] - y[0]), y[0] * (p["rho"] - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]


def rises_through_27(t: float, y: np.ndarray, p: Any) -> float:
    return y[2] - 27


rises_through_27.direction = 1  # type: ignore[attr-defined]
model = lcjax.ode(lorenz, [1.0, 1.0, 1.0], {"rho": 28.0}, state_names=["x", "y", "z"])
settings = {"args": ({"rho": 28.0},), "events": rises_through_27, "dense_output": True}
chaos = solve_ivp(lorenz, (0, 300), [-8.0, 7.0, 27.0], rtol=1e-8, **settings)
times, states = chaos.t_events[0], chaos.y_events[0]
cycles = []
for loops in (2,) if options.quick else (2, 3, 4):
    first = np.linalg.norm(states[loops:] - states[:-loops], axis=1).argmin()
    ts = np.linspace(times[first], times[first + loops], 100 * loops)
    cycles.append(cycle := lcjax.find_cycle(model, guess=(ts, chaos.sol(ts).T)))
    print(f"period {cycle.period:.7f}, multiplier {cycle.multipliers[0].real:.5f}")
branch = lcjax.trace_branch(model, "rho", (16.0, 120.0), start=cycles[0])

figure = Figure(figsize=(10, 4.5), layout="constrained")
plane, growth = figure.subplots(1, 2)
plane.plot(*chaos.sol(np.linspace(0, 100, 20_000))[::2], color="0.85", linewidth=0.5)
for cycle, colour in zip(cycles, ("#0072B2", "#D55E00", "#009E73"), strict=False):
    x, _, z = cycle.evaluate(np.linspace(0, float(cycle.period), 1000)).T
    plane.plot(x, z, color=colour, linewidth=1.2, label=f"period {cycle.period:.4f}")
plane.set(title="cycles in the attractor, at rho = 28", xlabel="x", ylabel="z")
plane.legend(frameon=False, loc="upper center")
growth.plot(branch.values, np.abs(branch.multipliers[:, 0]), color="#0072B2")
growth.set(title="the shortest cycle", xlabel="rho", ylabel="leading multiplier")
common.save(figure, options.out, "unstable_cycles.png")
