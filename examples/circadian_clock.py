"""A Goodwin-type clock: its free-running period, and its phase when entrained to days.

The loop is that of Gonze et al., Biophys. J. 89, 120-129 (2005): mRNA makes a protein, which
activates an inhibitor of the mRNA. Time is in hours.
"""

from typing import Any

import common
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import lcjax

options = common.parser(__doc__).parse_args()
STATES = ["mRNA", "protein", "inhibitor"]


def in_darkness(t: Any, y: Any, p: Any) -> Any:
    mrna, protein, inhibitor = y
    made = jnp.stack([0.7 / (1 + inhibitor**4), 0.7 * mrna, 0.7 * protein])
    return made - 0.35 * y / (1 + y)


def in_daylight(t: Any, y: Any, p: Any) -> Any:
    return in_darkness(t, y, p).at[0].add(jnp.where(t < p["day_length"], p["light"], 0.0))


free = lcjax.find_cycle(lcjax.ode(in_darkness, [0.1, 0.3, 2.0], state_names=STATES))
print(f"free-running period: {free.period:.3f} h")

parameters = {"light": 0.01, "day_length": 12.0}
lit = lcjax.ode(
    in_daylight, free.y0, parameters, period=24.0, jumps=["day_length"], state_names=STATES
)
cycle = lcjax.find_cycle(lit)
hours = np.linspace(0, 24, 481)
figure = Figure(figsize=(7, 4), layout="constrained")
axes = figure.subplots()
for day_length in (12.0,) if options.quick else (8.0, 12.0, 16.0):
    cycle = lcjax.find_cycle(lit.with_parameters({"day_length": day_length}), start=cycle)
    mrna = cycle.observe(hours)
    print(f"{day_length:4.0f} h of light: mRNA peaks {hours[mrna.argmax()]:.1f} h after dawn")
    axes.plot(hours, mrna, label=f"{day_length:.0f} h of light")
axes.set(xlabel="hours after dawn", ylabel="mRNA")
axes.legend(frameon=False)
common.save(figure, options.out, "circadian_clock.png")
