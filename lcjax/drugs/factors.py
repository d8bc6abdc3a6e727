"""`with_channel_factors`: the same names for the currents of every model."""

from collections.abc import Iterable, Mapping

from lcjax.drugs.channels import Channel, given_channel, survey_channels, uncertainty
from lcjax.drugs.drug import CHANNELS, channel_meant
from lcjax.errors import InputError
from lcjax.models.equations import FACTOR, Factor
from lcjax.models.factors import with_factors
from lcjax.models.model import Model


def found_channels(model: Model, channels: Mapping[str, str]) -> dict[str, Channel]:
    """The usual channels, and then the other currents that `channels` names."""
    usual = {name: given for name, given in channels.items() if channel_meant(name)}
    others = {n: given_channel(model, given) for n, given in channels.items() if n not in usual}
    return survey_channels(model, usual) | others


def with_factors_of(model: Model, found: Mapping[str, Channel]) -> Model:
    """`model` with a factor for each of these that can be scaled, unless it has that already."""
    wanted = [
        Factor(FACTOR + name, each.conductances, each.nodes, each.parts)
        for name, each in found.items()
        if each.is_scalable
    ]
    own = {each.name: each for each in model.equations.factors}
    for factor in (each for each in wanted if own.get(each.name, each) != each):
        raise InputError(
            f"The model has a {factor.name} that scales something else. Give the same `channels` "
            "as when it was added."
        )
    known = model.equations.parameter_names
    return with_factors(model, [each for each in wanted if each.name not in known])


def with_channel_factors(model: Model, channels: Mapping[str, str] | None = None) -> Model:
    """The model with a parameter that scales each of its currents, such as `factor.IKr`.

    There is one for each of INa, INaL, ICaL, IKr, IKs, IK1, Ito, IKur, If, INaCa and INaK that the
    model has. It multiplies the current's conductances or, if there are none, every part of the
    current itself. Each ion's balance follows. The model is compiled afresh.

    Args:
        model: any model of a cell.
        channels: as for `find_channels`. Any other name adds a factor of that name, on the
            currents or the parameters that it gives: `{"IKb": "ikb.IKb", "Ib": "i_bNa+i_bCa"}`.

    Returns:
        A copy with those parameters. They have no unit, and are all one.

    Example:
        >>> model = lcjax.with_channel_factors(lcjax.load_model("ohara-2011.mmt"))
        >>> lcjax.find_cycle(model.with_parameters({"factor.IKr": 0.5}))
    """
    found = found_channels(model, channels or {})
    if not any(each.is_scalable for each in found.values()):
        raise InputError(
            f"None of {', '.join(CHANNELS)} was found in {model.equations.name}. Name its currents "
            "with `channels` (`--channel IKr=NAME`)."
        )
    return with_factors_of(model, found)


def with_factors_named(model: Model, names: Iterable[str], channels: Mapping[str, str]) -> Model:
    """`with_channel_factors`, if any of these names of parameters is a factor that `model` lacks.

    A name that is none of the usual channels is that of a current in the model.
    """
    known = {name.lower() for name in model.equations.parameter_names}
    wanted = [
        n[len(FACTOR) :] for n in names if n.lower().startswith(FACTOR) and n.lower() not in known
    ]
    if not wanted:
        return model
    found = found_channels(model, channels)
    for name in sorted(set(wanted) - found.keys()):
        if (channel := channel_meant(name)) is None:
            found[name] = given_channel(model, name, only_currents=True)
        elif channel not in found:
            raise InputError(
                f"{model.equations.name} has no {channel}, so there is no {FACTOR}{name}. Leave it "
                f"out, or name the current with `--channel {channel}=NAME`."
            )
    for name in (channel_meant(name) or name for name in wanted):
        if not found[name].is_scalable:
            raise InputError(uncertainty(model, name, found[name]))
    return with_factors_of(model, found)
