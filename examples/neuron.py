"""The FitzHugh-Nagumo neuron: the currents at which it starts and stops firing."""

from typing import Any

import common

import lcjax

options = common.parser(__doc__).parse_args()


def neuron(t: Any, y: Any, p: Any) -> Any:
    v, w = y
    return v - v**3 / 3 - w + p["current"], p["rate"] * (v + 0.7 - 0.8 * w)


model = lcjax.ode(
    neuron,
    [0.0, 0.0],
    {"current": 0.8, "rate": 0.3},
    state_names=["v", "w"],
    name="FitzHugh-Nagumo",
)
branches = [lcjax.trace_branch(model, "current", (0.0, 1.75))]
if not options.quick:
    resting = model.with_parameters({"current": 0.0})
    branches.append(lcjax.trace_branch(resting, "current", (0.0, 1.75), method=lcjax.Equilibrium()))
for point in branches[0].special_points:
    print(f"{point.kind:5} at current {point.value:.6f}, period {point.period:.4f}")
common.save(lcjax.plot_branch(branches), options.out, "neuron.png")
