"""Parameters that scale a current: through its conductances, or else as it stands."""

import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from lcjax.errors import InputError
from lcjax.models.equations import Equations, Factor
from lcjax.models.expressions.program import Program
from lcjax.models.model import Model, as_scalar

AnyModel = TypeVar("AnyModel", bound=Model)


@dataclasses.dataclass(frozen=True)
class _Scaled:
    """A Python function whose last argument is the parameters, which sees scaled conductances."""

    function: Callable[..., Any]
    factors: tuple[Factor, ...]

    def __call__(self, *arguments: Any) -> Any:
        parameters = dict(arguments[-1])
        for factor in self.factors:
            value = parameters.pop(factor.name)
            parameters |= {name: value * parameters[name] for name in factor.conductances}
        return self.function(*arguments[:-1], parameters)


def _scaled_program(equations: Equations, program: Program, factors: Sequence[Factor]) -> Program:
    """Only the rates and the variables see a factor. Computed constants keep their own values."""
    graph = program.graph.fork()
    constants = dict(zip(equations.parameter_names, program.parameters, strict=False))
    constants |= program.computed
    outputs = *program.rates, *program.variables.values()
    leaves, in_use = [graph.parameter(each.name, 1.0) for each in factors], graph.needed(outputs)
    scaled: dict[int, int] = {}
    for factor, leaf in zip(factors, leaves, strict=True):
        for node in (*factor.nodes, *(constants.get(name, -1) for name in factor.conductances)):
            if node < 0 or (equations.factors and node not in in_use):
                raise InputError(
                    f"{factor.name} acts through another factor or an added term. Add all factors "
                    "at once, to the model as it was loaded."
                )
            scaled[node] = graph.apply("mul", leaf, scaled.get(node, node))
    new = graph.replaced(outputs, scaled)
    return dataclasses.replace(
        program,
        key=hashlib.sha256(repr((program.key, tuple(factors))).encode()).hexdigest(),
        graph=graph,
        parameters=(*program.parameters, *leaves),
        rates=tuple(new[rate] for rate in program.rates),
        variables={name: new[node] for name, node in program.variables.items()},
    )


def with_factors(model: AnyModel, factors: Sequence[Factor]) -> AnyModel:
    """`model` with a parameter for each of these, at one."""
    if not factors:
        return model
    equations, names = model.equations, model.equations.parameter_names
    changes: dict[str, Any]
    if isinstance(program := equations.field, Program):
        # The parameters of added terms stay last.
        place = len(program.parameters)
        changes = {"field": _scaled_program(equations, program, factors)}
    else:
        place, own = (
            len(names),
            {n: getattr(equations, n) for n in ("field", "variable", "conserved")},
        )
        changes = {name: each and _Scaled(each, tuple(factors)) for name, each in own.items()}
    changes["parameter_names"] = *names[:place], *(each.name for each in factors), *names[place:]
    changes["factors"] = *equations.factors, *factors
    ones = (as_scalar(1.0, each.name) for each in factors)
    changed = model._with_equations(dataclasses.replace(equations, **changes))
    object.__setattr__(changed, "values", (*model.values[:place], *ones, *model.values[place:]))
    return changed


def in_conductances(model: AnyModel) -> AnyModel:
    """The same model, with the value of each factor moved into its conductances, if it has any."""
    for factor in model.equations.factors:
        own = model.parameters
        if factor.conductances and own[factor.name] != 1:
            moved = {name: own[name] * own[factor.name] for name in factor.conductances}
            model = model.with_parameters(moved | {factor.name: 1.0})
    return model
