"""Resets: an Izhikevich neuron that spikes and one that bursts, with a phase response and a rate.

The equations and both sets of constants are those of Izhikevich (2003), IEEE Transactions on Neural
Networks 14:1569. Each spike ends in a reset, and the cycles are solved for like any other.
"""

from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import lcjax

options = common.parser(__doc__).parse_args()


def neuron(t: Any, y: Any, p: Any) -> Any:
    v, u = y
    return 0.04 * v**2 + 5 * v + 140 - u + p["I"], p["a"] * (p["b"] * v - u)


spike = lcjax.Reset(
    lambda t, y, p: jnp.array([p["c"], y[1] + p["d"]]), when=lambda t, y, p: y[0] - 30
)
constants = {"a": 0.02, "b": 0.2, "c": -65.0, "d": 8.0, "I": 10.0}
model = lcjax.ode(neuron, [-65.0, -13.0], constants, resets=[spike], state_names=["v", "u"])
regular = lcjax.find_cycle(model)
chattering = lcjax.find_cycle(model.with_parameters({"c": -50.0, "d": 2.0}))
for name, cycle in (("regular", regular), ("chattering", chattering)):
    print(f"{name}: period {cycle.period:.6f} ms, spikes in each burst {cycle.spikes}")
if not options.quick:
    slope = jax.grad(lambda i: lcjax.find_cycle(model.with_parameters({"I": i}), regular).period)
    print(f"d period / d I = {slope(10.0):.5f} ms")
branch = lcjax.trace_branch(model, "I", (4.0, 30.0), start=regular)

figure = Figure(figsize=(9, 6), layout="constrained")
(first, second), (response, rate) = figure.subplots(2, 2)
times = np.linspace(0, 120, 24_000)
for axes, title, cycle in ((first, "regular", regular), (second, "chattering", chattering)):
    axes.plot(times, cycle.observe(times), color="#0072B2", linewidth=1)
    axes.set(title=f"{title}: period {cycle.period:.2f} ms", xlabel="time (ms)", ylabel="v (mV)")
times = np.linspace(0, float(regular.period), 2000, endpoint=False)
response.plot(times, lcjax.phase_response(regular, times)[:, 0], color="#D55E00")
response.set(title="regular: phase response", xlabel="time (ms)", ylabel="advance (ms/mV)")
rate.plot(branch.values, 1000 / branch.periods, color="#0072B2")
rate.set(title="regular: firing rate", xlabel="current I", ylabel="rate (Hz)")
common.save(figure, options.out, "chattering_neuron.png")
