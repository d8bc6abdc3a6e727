"""A Rosenzweig-MacArthur cycle fitted to the hare and lynx pelts of 1900 to 1920.

The counts, in thousands, are the Hudson's Bay Company's, as tabulated in the Lotka-Volterra case
study of the Stan project (stan-dev/example-models). The fit is plain SciPy least
squares, with derivatives through `find_cycle`.
"""

from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import lcjax

options = common.parser(__doc__).parse_args()
HARE = [30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1]
HARE += [40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7]
LYNX = [4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4]
LYNX += [8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6]
counts, years = np.log([HARE, LYNX]).T, np.arange(21.0)


def populations(t: Any, y: Any, p: Any) -> Any:
    """The states are logarithms of the counts."""
    hare, lynx = jnp.exp(y)
    sated = 1 + hare / p["half_saturation"]
    growth = p["birth"] * (1 - hare / p["capacity"]) - p["predation"] * lynx / sated
    return growth, p["conversion"] * hare / sated - p["death"]


fitted = {"birth": 0.7, "predation": 0.04, "conversion": 0.035, "death": 0.9, "capacity": 180.0}
parameters = fitted | {"half_saturation": 100.0}
model = lcjax.ode(populations, counts[0], parameters, section=(0, np.log(35.0)), conserved=[])
start = lcjax.find_cycle(model)


def predicted(unknowns: Any, times: Any) -> tuple[Any, Any]:
    """The unknowns are logarithms of the parameters, and then the phase in years."""
    changed = model.with_parameters(dict(zip(fitted, jnp.exp(unknowns[:-1]), strict=True)))
    cycle = lcjax.find_cycle(changed, start=start, throw=False)
    return cycle.evaluate(times + unknowns[-1]), cycle


def residuals(unknowns: Any) -> Any:
    """Parameters with no cycle get a poor score, so the search backs away from them."""
    states, cycle = predicted(unknowns, years)
    return jnp.where(cycle.result == lcjax.RESULTS.successful, states - counts, 10.0).ravel()


first = np.append(np.log(list(fitted.values())), 0.0)
best = least_squares(
    residuals, first, jax.jacfwd(residuals), x_scale=0.1, max_nfev=5 if options.quick else 60
)
fine = np.linspace(0, 20, 400)
curves, cycle = predicted(best.x, fine)
before, after = (np.sqrt(np.mean(np.square(errors))) for errors in (residuals(first), best.fun))
print(f"RMS error of the logarithms: {before:.3f} before, {after:.3f} after")
print(f"{lcjax.result_name(cycle.result)}, period {cycle.period:.2f} years")
print({name: round(float(value), 4) for name, value in cycle.model.parameters.items()})

figure = Figure(figsize=(8, 4), layout="constrained")
axes = figure.subplots()
for column, (name, colour) in enumerate((("hare", "#0072B2"), ("lynx", "#D55E00"))):
    axes.plot(1900 + years, np.exp(counts[:, column]), "o", color=colour, label=name)
    axes.plot(1900 + fine, np.exp(curves[:, column]), color=colour)
axes.set(xlabel="year", ylabel="pelts (thousands)", xticks=range(1900, 1921, 5))
axes.legend(frameon=False)
common.save(figure, options.out, "predator_prey.png")
