"""Initial values that a file computes from its constants, and that follow them."""

import numpy as np
from jaxtyping import Float

from lcjax.arrays import replaced, static_field, tracing, tree_class, xp
from lcjax.custom_types import AnyArray
from lcjax.models.expressions.program import Program, Theta


@tree_class
class InitialFormulas:
    """How an initial state that holds at the parameters `theta` changes with them.

    Attributes:
        in_use: for each of `program.initial`, one, or zero once the state was given a value.
    """

    program: Program = static_field()
    in_use: Float[AnyArray, " formulas"]
    theta: Theta

    def state_at(self, theta: Theta, state: Float[AnyArray, " n"]) -> Float[AnyArray, " n"]:
        """`state` at other parameters. Anything that was added to a formula's value stays."""
        places = np.array(list(self.program.initial))
        own = xp.asarray(state)[places]
        followed = self._values(theta) + (own - self._values(self.theta))
        return replaced(state, places, xp.where(xp.asarray(self.in_use) > 0, followed, own))

    def _values(self, theta: Theta) -> Float[AnyArray, " formulas"]:
        program, nodes = self.program, tuple(self.program.initial.values())
        if tracing():
            return program.evaluate(nodes, 0.0, np.zeros(len(program.states)), theta)
        # The parameters of an added term come after the file's.
        given = dict(zip(program.parameters, map(np.asarray, theta), strict=False))
        return np.array([program.graph.evaluate(node, given) for node in nodes], float)
