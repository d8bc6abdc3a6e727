"""Put all of a CellML model's derivatives in one unit of time.

Myokit converts the variables that pass between components, but not the derivatives: a rate per
second in one component would be read as a rate per millisecond.
"""

from typing import Any

from lcjax.errors import InputError


def unify_time(model: Any, document: Any, root: Any) -> None:
    """Rescale the derivatives in `model`, which Myokit made of `document` and its XML `root`."""
    clocks = {}
    for component in root.iterfind("{*}component"):
        name = component.get("name")
        used = {(ci.text or "").strip() for ci in component.iterfind(".//{*}bvar/{*}ci")}
        local = [document.component(name).variable(time) for time in sorted(used)]
        if len({_unit(time) for time in local}) > 1:
            raise InputError(
                f"Component {name} takes derivatives in more than one unit of time. Use one."
            )
        if local:
            clocks[name] = local[0]
    for name, clock in clocks.items():
        if _unit(clock) != model.time().unit():
            _rescale(model.get(name), _unit(clock))
    if clocks and hasattr(document, "variable_of_integration"):
        _settle_unit(model, document, clocks)


def _unit(variable: Any) -> Any:
    return variable.units().myokit_unit()


def _rescale(component: Any, unit: Any) -> None:
    import myokit

    factor = myokit.Number(myokit.Unit.conversion_factor(component.model().time().unit(), unit))
    for variable in component.variables():
        rhs = variable.rhs()
        rates = {r: myokit.Divide(r, factor) for r in rhs.references() if r.is_derivative()}
        rhs = rhs.clone(subst=rates)
        variable.set_rhs(myokit.Multiply(rhs, factor) if variable.is_state() else rhs)


def _settle_unit(model: Any, document: Any, clocks: dict[str, Any]) -> None:
    """In CellML 2 no component owns time, and Myokit picks one at random. Pick by the file."""
    connected = set(next(iter(clocks.values())).connected_variables()) | set(clocks.values())
    times = [time for component in document for time in component if time in connected]
    unit = _unit(min(times, key=lambda time: time.component().name() in clocks))
    if unit != model.time().unit():
        model.time().convert_unit(unit)
