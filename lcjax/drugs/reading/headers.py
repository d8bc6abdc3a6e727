"""What the header of one column of a drug table says."""

import functools
import re
from typing import NamedTuple

from lcjax.drugs.drug import BINDING, CHANNELS, channel_meant, plain
from lcjax.drugs.reading import units

#: Quantities that each channel has, and those that are concentrations.
OF_A_CHANNEL = ("IC50", "pIC50", "h", "saturation")
CONCENTRATIONS = ("IC50", "Cmax")
#: Headers of the column that names the drugs, without case or punctuation, the surest first.
_DRUG = "(drug|compound|cmpd|cpd|test(article|item|compound|substance)|substance|molecule|chemical)"
DRUG_HEADERS = (
    "drug",
    "compound",
    f"{_DRUG}name",
    "name",
    "label",
    f"{_DRUG}s?|genericname|inn|agent|inhibitor|blocker|{_DRUG}name.+",
    "wirkstoff|substanz|compos[eé]|m[eé]dicament|compuesto|f[aá]rmaco",
    f"{_DRUG}(id|code|no|nr|number)",
)
CHANNEL_HEADERS = ("channel", "current", "(ion|ionic)(channel|current)|channelname|target|assay")

_QUANTITIES = {"ic50": "IC50", "pic50": "pIC50", "sat": "saturation", "saturation": "saturation"}
_QUANTITIES |= dict.fromkeys(("h", "hill", "nh"), "h")
_QUANTITIES |= dict.fromkeys(("cmax", "eftpc", "etpc", "fetpc", "ftpc", "therapeutic"), "Cmax")
# Rewritten in this order, so that each quantity is one word.
_PHRASES = (
    (r"(?i)(?<![^\s_(])-log(10)?[ _(]*ic", "pic"),
    (r"(?i)(p?ic)[ _-]?50(s\b)?", r" \g<1>50 "),
    (r"(?i)(?<![^\W_])n[ _]?h(ill)?(?![^\W_])|hill(?=slope|coef)|(?-i:Hill)", " hill "),
    (r"(?i)(?<![^\W_])(f|free|unbound)[ _]?c[ _]?max|cmax[ _,]*(free|u(?![^\W_]))", " free cmax "),
    (r"(?i)(?<![^\W_])c[ _]max", " cmax "),
    (r"(?i)(e?f?tpc)[ _,]?max", r"\1"),
    (r"(?i)s\.e\.(m\.?)?|s\.d\.|st(an)?d(ard)?\.?[ _]?(dev(iation)?|err(or)?)", " sd "),
    (r"(?i)9[059] ?%? ?_?ci|ci[ _]?9[059] ?%?|(9[059] ?% )?confidence interval", " ci "),
    (r"(?i)\bn ?= ?\d+|\d+ ?° ?c\b|\ba\.u\.", " "),
)
# "rep 2" or "#2", or a lone digit after a quantity or unit, as in "hERG_IC50_uM_2".
_REPLICATE = re.compile(
    r"(?i)(?:(?<![^\W_])(?:rep(?:licate)?|run|exp|cell|trial|r|n)[ _.]*#?|#"
    r"|(?:(?<=ic50)|(?<=hill)|(?<=[_ ]h)|(?<=[pnum]m)|(?<=\)))[ _.]+(?=\d(?:$|_| ?[(\[])))(\d+)"
)
_AVERAGE = re.compile("mean|median|average|avg|geomean")
_FILLERS = re.compile(
    rf"{_AVERAGE.pattern}|geometric|coef(f|ficient)?|slope|steepness|exponent|factor|number"
    "|level|in|of|for|at|percent|values?|estimated?|fit(ted)?|block|inhibition|manual|automated"
    "|patch|clamp|hek(293)?|cho|dimensionless|unitless|au"
)
_OF_CMAX = re.compile("free|unbound|plasma|conc(entration)?|effective|clinical|human")
# Words that make a column one about a quantity, and not one of its values.
_ROLES = {
    "unit": re.compile("units?|uom"),
    "relation": re.compile("relation|qualifier|operator|modifier|sign|prefix"),
    "other": re.compile(
        "lower|upper|lo|hi|low|high|min|max|[lu]c[il]|count|rep(licate)?s|cells|sources?|refs?"
        "|references?|comments?|notes?|method|flag|date|ratio|margin|fold|index|log(10)?|total"
        "|time|t1|tmax|life|duration|incubation|dose|area|class|use|window|multiples?"
    ),
    "spread": re.compile("sd|sem?|std|err(or)?|ci|cv|range|iqr|var(iance)?|n"),
}
_BINDING = re.compile(
    r"(?i)\W*(?:herg|ikr)?[\W_]*(k[ _]?max|k[ _]?[ut]|half[ _-]?max|v[ _-]?half)(.*)"
)
_UNITS_OF_BINDING = {"Ku": units.PER_MILLISECOND, "Kt": units.PER_MILLISECOND}
_UNITS_OF_BINDING |= {"Vhalf": units.MILLIVOLTS, "halfmax": {"nM": 1.0}}


class Header(NamedTuple):
    """What a header says. Whatever it leaves open is empty.

    Attributes:
        quantity: one of `OF_A_CHANNEL`, "Cmax", a binding parameter, or "n" or "slope", whose
            meaning depends on the other columns.
        role: "value" if the column holds the quantity; else its "unit", its "relation" (> or <),
            its "spread", or something "other".
        replicate: its number, if the replicates have a column each.
        preferred: whether it wins over another column of the quantity, as a mean or a free Cmax.
        fault: why it cannot be used, with the remedy.
    """

    quantity: str = ""
    channel: str = ""
    unit: str | None = None
    role: str = "value"
    replicate: int = 0
    preferred: bool = False
    fault: str = ""


def rank_among(header: str, patterns: tuple[str, ...]) -> int | None:
    """The place of the first of these patterns that the header matches."""
    return next((i for i, each in enumerate(patterns) if re.fullmatch(each, plain(header))), None)


def _words(text: str) -> list[str]:
    return re.findall(r"(?:[^\W_]|[?\ufffd])+", text.lower())


def _role(words: list[str]) -> str:
    found = (role for role, pattern in _ROLES.items() if any(map(pattern.fullmatch, words)))
    return next(found, "value")


def _binding(text: str) -> Header | None:
    if not (parts := _BINDING.fullmatch(text)):
        return None
    name = next(name for name in BINDING if name.lower() == plain(parts[1]))
    rest = re.sub(r"(?i)\^ ?n\b|dimensionless|unitless|a\.u\.", "", parts[2])
    allowed = _UNITS_OF_BINDING.get(name, {})
    if (unit := units.unit_named(rest)) in allowed or not plain(rest):
        return Header(name, unit=unit)
    if rest[0].isalnum():
        return None
    if unit is None and (role := _role(_words(rest))) != "value":
        return Header(name, role=role)
    remedy = f"Give it in {' or '.join(allowed)}." if allowed else "It has no unit."
    return Header(name, fault=f"{name} cannot be given in {rest.strip(' _()[]')!r}. {remedy}")


def _channel_and_rest(words: list[str]) -> tuple[str, list[str]]:
    """The channel that the longest run of words names, and the other words."""
    for length in range(len(words), 0, -1):
        for start in range(len(words) - length + 1):
            run = "".join(words[start : start + length])
            # Among other words, "to" and "Na" are not channels.
            is_clear = run.isalnum() and (len(run) > 2 or length == len(words))
            if is_clear and (channel := channel_meant(run)):
                return channel, words[:start] + words[start + length :]
    return "", words


def _fault(quantity: str, channel: str, found: set[str], rest: list[str]) -> str:
    """What is wrong with a header that has these units, and these words that were not known."""
    if rest and quantity in OF_A_CHANNEL and not channel and not {"m", "ml", "l"} & set(rest):
        return (
            f"Unknown channel {''.join(rest)!r}. Choose from: {', '.join(CHANNELS)} (or hERG), or "
            "remove the column."
        )
    if rest and quantity in CONCENTRATIONS:
        return (
            f"{' '.join(rest)!r} in its name is not understood. The unit must be one of "
            f"{', '.join(units.NANOMOLAR)}: write u for µ, and divide a mass per volume by the "
            "molar mass."
        )
    if rest:
        return f"{' '.join(rest)!r} in its name is not understood. Remove that."
    if len(found) > 1:
        return f"It is said to be in {' and in '.join(sorted(found))}. Keep the right one."
    allowed = {"pIC50": {"M"}, "saturation": {"%"}}.get(quantity, set())
    if found - (set(units.NANOMOLAR) if quantity in CONCENTRATIONS else allowed):
        return f"{quantity} cannot be given in {min(found)}. Correct the name or the unit."
    return ""


def _replicate(text: str) -> tuple[int, str]:
    """The number of a replicate, or zero, and the text without it."""
    if numbered := _REPLICATE.search(text):
        return int(numbered[1]), _REPLICATE.sub(" ", text)
    return 0, text


def _is_about_something_else(quantity: str, channel: str, rest: list[str], text: str) -> bool:
    """Whether a header only shares a word with a quantity, as "Time (h)" does."""
    if quantity == "h" and not channel and "hill" not in text:
        return len(rest) > 1 or bool(rest and re.search(r"[(\[]h[)\]]|\d ?h\b", text))
    return bool(channel) if quantity == "Cmax" else bool(rest and not quantity)


@functools.lru_cache(maxsize=1024)
def header_of(name: str) -> Header:
    """What a column holds, as far as its own name says."""
    text = units.tidy(name)
    if binding := _binding(text):
        return binding
    for phrase, word in _PHRASES:
        text = re.sub(phrase, word, text)
    replicate, text = _replicate(text)
    found, text = units.take_concentrations(text)
    found |= {"%"} if re.search("(?i)%|percent", text) else set()
    words = _words(text)
    if "pic50" in words:
        words = [word for word in words if word not in ("log", "log10")]
    quantities = list(dict.fromkeys(_QUANTITIES[word] for word in words if word in _QUANTITIES))
    role = "other" if "Cmax" in quantities and quantities[1:] else _role(words)
    known = (_FILLERS, *_ROLES.values(), *[_OF_CMAX] * ("Cmax" in quantities))
    rest = [w for w in words if w not in _QUANTITIES and not any(k.fullmatch(w) for k in known)]
    channel, rest = _channel_and_rest(rest)
    if not quantities and not rest and not {"slope", "steepness"}.isdisjoint(words):
        quantities = ["h" if channel else "slope"]
    if not quantities and not rest and [w for w in words if _role([w]) != "value"] == ["n"]:
        quantities, role = ["n"], "value"
    quantity = quantities[0] if quantities else ""
    if role == "value" and _is_about_something_else(quantity, channel, rest, text):
        role = "other"
    fault = _fault(quantity, channel, found, rest) if quantity not in ("", "n") else ""
    if quantities[1:]:
        fault = f"It names both {' and '.join(quantities)}. Give each a column of its own."
    free = quantity == "Cmax" and not {"free", "unbound", "eftpc", "ftpc"}.isdisjoint(words)
    preferred = not replicate and (free or any(map(_AVERAGE.fullmatch, words)))
    return Header(quantity, channel, min(found, default=None), role, replicate, preferred, fault)
