"""The two ways in which continuation misleads, which the paper sketches, in its own model."""

import common

import lcjax

options = common.parser(__doc__).parse_args()
Noble = lcjax.models.NobleConcentration

print("A: continuation follows another cycle than simulation reaches.")
model = Noble(g_na=1.197)
for g_na in (1.19, 1.2):
    followed = lcjax.find_cycle(model, start=lcjax.find_cycle(Noble(g_na=g_na)))
    print(f"  at g_na = 1.197, continued from {g_na}: period {followed.period:.6f}")
simulated = lcjax.find_attractors(model, [model.initial_state])[0]
print(f"  at g_na = 1.197, from the initial state: period {simulated.period:.6f}")
branch = lcjax.trace_branch(model, "g_na", (1.19, 1.205))
common.save(lcjax.plot_branch(branch), options.out, "pitfall_rival_cycles.png")

print("B: the cycle ceases to exist, and its branch turns back as an unstable one.")
start = lcjax.find_cycle(Noble(g_leak=1.45))
beyond = lcjax.find_cycle(Noble(g_leak=1.81), start=start, throw=False)
print(f"  at g_leak = 1.81: {lcjax.result_name(beyond.result)}. {beyond.message}")
branch = lcjax.trace_branch(Noble(), "g_leak", (0.5, 2.0))
print(f"  the fold is at g_leak = {branch.special_points[0].value:.6f}")
common.save(lcjax.plot_branch(branch), options.out, "pitfall_lost_cycle.png")

rivals = lcjax.find_attractors(Noble(g_leak=1.45), 2 if options.quick else 12)
common.save(lcjax.plot_phase_plane(rivals, "V", "n"), options.out, "pitfall_phase_plane.png")
