"""What exact derivatives give: sensitivities along the cycle, and samplers that use gradients."""

import time

import common
import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import lcjax

options = common.parser(__doc__).parse_args()
model = lcjax.models.NobleConcentration()
cycle = lcjax.find_cycle(model)
names = ["g_na", "g_k", "g_leak"]
phases = jnp.linspace(0, 1, 2000)


def voltage(parameters: dict[str, jax.Array]) -> jax.Array:
    moved = lcjax.find_cycle(model.with_parameters(parameters), start=cycle)
    return moved.observe(phases * moved.period)


slopes = jax.jacfwd(voltage)({name: 1.0 for name in names})
figure = Figure(figsize=(8, 5.5), layout="constrained")
top, bottom = figure.subplots(2, sharex=True)
top.plot(phases, cycle.observe(phases * cycle.period), color="black")
for name in names:
    bottom.plot(phases, slopes[name], label=f"dV / d {name}")
top.set_ylabel("V (mV)")
bottom.set(xlabel="share of the period", ylabel="mV")
bottom.legend(frameon=False)
common.save(figure, options.out, "sensitivities.png")

posterior = lcjax.Posterior(model, lcjax.synthetic_trace(model, jax.random.key(0)), names)
best = lcjax.fit(posterior)
lengths = {"adaptive_metropolis": 40_000, "mala": 6000, "nuts": 1200}
print("sampler               least ESS  seconds  ESS a second (compiling apart)")
for sampler, iterations in ({"nuts": 300} if options.quick else lengths).items():
    for _ in range(1 if options.quick else 2):
        began = time.perf_counter()
        samples = lcjax.sample(
            posterior, 1, iterations, sampler=sampler, start=best, progress=False
        )
        seconds = time.perf_counter() - began
    ess = min(summary["ess"] for summary in samples.posterior.values())
    print(f"{sampler:21} {ess:9.0f} {seconds:8.1f} {ess / seconds:13.0f}")
