"""Owen and Mirams' tables of convergence times and initial states, and their action potentials."""

import common
import diffrax
import numpy as np
from matplotlib.figure import Figure

import lcjax

options = common.parser(__doc__).parse_args()
Noble = lcjax.models.NobleConcentration
model = Noble()
start = lcjax.find_cycle(model)
targets = {"small perturbation": Noble(1.1, 1, 1), "large perturbation": Noble(1.5, 1.2, 0.8)}

print("Simulated seconds to convergence (the paper: Standard 105 and 111, Tracking 88 and 95)")
for method in [lcjax.Standard()] if options.quick else [lcjax.Standard(), lcjax.Tracking()]:
    cycles = [lcjax.find_cycle(target, start, method) for target in targets.values()]
    seconds = [f"{float(cycle.stats['simulated_time']):6.1f}" for cycle in cycles]
    print(f"  {type(method).__name__:9}", *seconds)

print("The paper's initial states, and the point of the cycle nearest to its converged one")
converged = Noble(initial_state="converged").initial_state
orbit = start.evaluate(np.linspace(0, start.period, 200_000))
nearest = orbit[np.abs(orbit / converged - 1).sum(axis=1).argmin()]
for row in zip(model.state_names, model.initial_state, converged, nearest, strict=True):
    print("  {:3} {:10.5g} {:10.5g} {:10.5g}".format(*row))

times = np.linspace(0, 1.2, 2401)
first_beats = diffrax.diffeqsolve(
    diffrax.ODETerm(model.vector_field),
    diffrax.Tsit5(),
    0.0,
    times[-1],
    None,
    model.initial_state,
    saveat=diffrax.SaveAt(ts=times),
    stepsize_controller=diffrax.PIDController(1e-8, 1e-10),
    max_steps=100_000,
).ys[:, 0]
figure = Figure(figsize=(8, 4.5), layout="constrained")
axes = figure.subplots()
axes.plot(times - times[np.argmax(first_beats > -20)], first_beats, "--", label="start: Standard")
axes.plot(times, start.observe(times), "--", label="start: Tracking")
for name, target in targets.items():
    axes.plot(times, lcjax.find_cycle(target, start).observe(times), label=f"end: {name}")
axes.set(xlim=(0, 1), xlabel="time from the upward crossing of -20 mV (s)", ylabel="V (mV)")
figure.legend(loc="outside upper center", ncols=4, frameon=False)
common.save(figure, options.out, "paper_action_potentials.png")
