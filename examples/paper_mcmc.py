"""Owen and Mirams' experiment: one noisy beat, an estimate, and 40,000 iterations of MCMC.

The paper draws these figures for each of its methods; give `--methods shooting tracking standard`
for the same. The last two take hours unless you lower `--iterations`.
"""

import common
import jax

import lcjax

METHODS = {
    "collocation": lcjax.Collocation(),
    "shooting": lcjax.Shooting(),
    "tracking": lcjax.Tracking(),
    "standard": lcjax.Standard(),
}
TRUTH = {"g_na": 1.0, "g_k": 1.0, "g_leak": 1.0, "sigma": 2.0}

parser = common.parser(__doc__)
parser.add_argument("--methods", nargs="+", choices=METHODS, default=["collocation"])
parser.add_argument("--iterations", type=int, default=40_000)
options = parser.parse_args()
iterations = 2000 if options.quick else options.iterations

model = lcjax.models.NobleConcentration()
data = lcjax.synthetic_trace(model, jax.random.key(0), sigma=TRUTH["sigma"])
names = ["g_na", "g_k", "g_leak"]
fast = lcjax.Posterior(model, data, names)
best = lcjax.fit(fast, optimiser="nelder_mead")
print("Nelder-Mead estimate:", {name: round(value, 5) for name, value in best.mle.items()})

for name in options.methods:
    posterior = lcjax.Posterior(model, data, names, method=METHODS[name])
    # The paper's start: the estimate, sigma = 1.5, and a small diagonal covariance.
    start = best.mle | {"sigma": 1.5}
    samples = lcjax.sample(
        posterior, jax.random.key(1), iterations, start=start, covariance="paper"
    )
    print(
        f"{name}: {samples.seconds:.1f} s with compiling, acceptance {samples.acceptance_rate:.3f}"
    )
    for unknown, truth in TRUTH.items():
        mean, sd, ess = (samples.posterior[unknown][key] for key in ("mean", "sd", "ess"))
        print(f"  {unknown:7} {mean:.4f} +- {sd:.4f}  (true {truth:g}, ESS {ess:.0f})")
    common.save(
        lcjax.plot_corner(samples, TRUTH, nuisance=True), options.out, f"paper_posterior_{name}.png"
    )
    common.save(lcjax.plot_traces(samples), options.out, f"paper_traces_{name}.png")
common.save(lcjax.plot_fit(lcjax.predict(fast, samples)), options.out, "paper_fit.png")
