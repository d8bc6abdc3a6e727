"""Owen and Mirams' first figure: a paced cell settles onto its cycle.

They use the O'Hara-Rudy CiPA model; give its CellML file. Without one, this uses Beeler-Reuter.
"""

import common
import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import lcjax

parser = common.parser(__doc__)
parser.add_argument("file", nargs="?", help="a CellML or .mmt file")
parser.add_argument("--calcium", help="the name of cytosolic calcium (default: cai or Cai)")
options = parser.parse_args()
model = lcjax.load_model(options.file) if options.file else lcjax.models.BeelerReuter()
cycle = lcjax.find_cycle(model)
voltage = model.state_names.index(model.equations.observed)
spellings = [name for name in model.state_names if name.lower().replace("_", "").endswith("cai")]
calcium = model.state_names.index(model.variable_name(options.calcium or spellings[0]))

# Start with the cycle's gates but a quarter of its calcium, in every store.
stores = [name.rpartition(".")[2].lower() in ("cansr", "cajsr") for name in model.state_names]
state = np.where(stores, 0.25, 1.0) * cycle.y0
state = np.array(state.at[calcium].multiply(0.25))
rate = jax.jit(lambda t, y: model.vector_field(t, y))
edges = [0.0, float(model.parameters["pacing.duration"]), float(cycle.period)]
beats = []
for _ in range(3 if options.quick else 150):
    pieces = []
    for start, end in (edges[:2], edges[1:]):
        span = start, end * (1 - 1e-12)
        run = solve_ivp(
            lambda t, y: np.asarray(rate(t, y)), span, state, "LSODA", rtol=1e-6, atol=1e-10
        )
        pieces.append(np.vstack([run.t, run.y[[voltage, calcium]]]))
        state = run.y[:, -1]
    beats.append(np.hstack(pieces))

figure = Figure(figsize=(10, 4.2), layout="constrained")
left, right = figure.subplots(1, 2)
for index, (times, v, ca) in enumerate(beats):
    colour = (1 - index / (len(beats) - 1)) * np.array([1.0, 0.45, 0.7])
    if index % 4 == 0:
        right.plot(v, ca, color=colour, linewidth=0.7)
    if index in (0, len(beats) - 1):
        left.plot(times, v, color=colour, label=f"beat {index + 1}")
times = np.unique(np.concatenate([beats[-1][0], np.linspace(0, edges[-1], 2000)]))
states = cycle.evaluate(times)
left.plot(times, states[:, voltage], ":", color="#0072B2", label="the cycle")
right.plot(states[:, voltage], states[:, calcium], ":", color="#0072B2")
left.set(xlim=(0, edges[-1] / 2), xlabel="time", ylabel=model.state_names[voltage])
right.set(xlabel=model.state_names[voltage], ylabel=model.state_names[calcium])
left.legend(frameon=False)
figure.suptitle(model.equations.name)
common.save(figure, options.out, "paper_convergence.png")
