"""A check that a chain carries the cycle that simulation from the initial state reaches."""

import dataclasses

import numpy as np

from lcjax.cycles.cycle import Cycle
from lcjax.cycles.methods import Standard
from lcjax.devices import row_at
from lcjax.inference.posterior.density import Posterior
from lcjax.inference.sampling.loop import Run
from lcjax.measures.attractors import attractor_from, same_attractor
from lcjax.results import result_name

#: The chains are audited once they have done these shares of their iterations.
STAGES = (0.3, 0.65, 1.0)


def _described(cycle: Cycle) -> str:
    if result_name(cycle.result) != "successful":
        return f"no cycle ({result_name(cycle.result)})"
    if not cycle.period:
        return "an equilibrium"
    return f"a cycle of period {float(cycle.period):.6g}"


@dataclasses.dataclass
class Audit:
    """Looks at one chain at each stage, in turn, and at all of them at the end."""

    posterior: Posterior
    stage: int = 0
    checks: int = 0
    findings: list[str] = dataclasses.field(default_factory=list)

    def __call__(self, run: Run) -> None:
        chains, done = run.reached
        count, total = run.history.shape[:2]
        if self.stage == len(STAGES) or done < STAGES[self.stage] * total:
            return
        for index in range(count) if done == total else [self.stage % count]:
            for cycle in row_at(chains, index).state.cycles:
                self._check(cycle, f"chain {index + 1} at iteration {done}")
        self.stage = int(np.searchsorted(STAGES, done / total, side="right"))

    def _check(self, cycle: Cycle, where: str) -> None:
        if isinstance(cycle.method, Standard):
            return
        self.checks += 1
        reached = attractor_from(cycle.model, cycle.model.initial_vector, cycle)
        if result_name(reached.result) != "successful" or not same_attractor(cycle, reached):
            self.findings.append(
                f"{where} carries {_described(cycle)}, and simulation gives {_described(reached)}"
            )

    def warnings(self) -> list[str]:
        if not self.findings:
            return []
        return [
            f"The audit found a rival attractor in {len(self.findings)} of {self.checks} checks: "
            f"simulation from the model's initial state does not reach the chain's cycle. For "
            f"example, {self.findings[0]}. List the rivals with `find_attractors`, and give the "
            "one that you mean as `start`."
        ]
