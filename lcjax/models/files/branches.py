"""Keep the unused branch of a conditional finite.

Reverse-mode differentiation multiplies the slopes of an unused branch by zero, and zero times NaN
is NaN. So each operation that can fail is given a harmless operand wherever its result is not used.
"""

import functools

from lcjax.models.files.graph import Graph

#: Conditions, each with the outcome that it must have.
Case = frozenset[tuple[int, bool]]

_ALWAYS: Case = frozenset()
# Inside the domain of every operation below, and away from its ends.
_HARMLESS = 0.5
# The operand that can take each operation out of its domain, or make it overflow.
_RISKY_OPERAND = {"div": 1} | dict.fromkeys(
    ("exp", "log", "sqrt", "pow", "integer_pow", "fractional_pow", "asin", "acos"), 0
)
# A node used in more cases than this is masked by what they share, to bound the work.
_MAX_CASES = 16


def mask_unused_branches(graph: Graph, outputs: list[int]) -> list[int]:
    """Nodes equal to `outputs`, in which unused branches cannot spoil a derivative."""
    order = graph.needed(outputs)
    cases = _cases(graph, order, outputs)
    new: dict[int, int] = {}
    for node in order:
        new[node] = graph.copy(node, new)
        op, operands, _ = graph.nodes[node]
        if _ALWAYS in cases[node] or not _can_fail(graph, node):
            continue
        masked = [new[operand] for operand in operands]
        used = _condition(graph, cases[node], new)
        risky = _RISKY_OPERAND[op]
        masked[risky] = graph.apply("select", used, masked[risky], graph.number(_HARMLESS))
        new[node] = graph.apply(op, *masked)
    return [new[output] for output in outputs]


def _can_fail(graph: Graph, node: int) -> bool:
    op, operands, _ = graph.nodes[node]
    if op == "integer_pow":
        return graph.values[operands[1]] < 0
    return op in _RISKY_OPERAND


def _cases(graph: Graph, order: list[int], outputs: list[int]) -> dict[int, set[Case]]:
    """For each node, the cases in which its value reaches an output."""
    cases: dict[int, set[Case]] = {node: set() for node in order}
    for output in outputs:
        cases[output].add(_ALWAYS)
    for node in reversed(order):
        cases[node] = _simplified(cases[node])
        op, operands, _ = graph.nodes[node]
        for position, operand in enumerate(operands):
            outcome = {(operands[0], position == 1)} if op == "select" and position else set()
            cases[operand] |= {case | outcome for case in cases[node]}
    return cases


def _simplified(cases: set[Case]) -> set[Case]:
    if _ALWAYS in cases or len(cases) > _MAX_CASES:
        return {frozenset.intersection(*cases)}
    merged = set(cases)
    for case in cases:
        for condition, outcome in case:
            rest = case - {(condition, outcome)}
            if rest | {(condition, not outcome)} in cases:
                merged.add(rest)
    return {case for case in merged if not any(other < case for other in merged)}


def _condition(graph: Graph, cases: set[Case], new: dict[int, int]) -> int:
    def holds(condition: int, outcome: bool) -> int:
        condition = new.get(condition, condition)
        return condition if outcome else graph.apply("not", condition)

    both = functools.partial(graph.apply, "and")
    either = functools.partial(graph.apply, "or")
    ordered = sorted(sorted(case) for case in cases)
    return functools.reduce(
        either, (functools.reduce(both, (holds(*part) for part in case)) for case in ordered)
    )
