"""How a file marks its variables: with terms of the Oxford ontology, or with Myokit's labels."""

import functools

from lcjax.models.files.read import Source, parse, parse_xml

_ONTOLOGY = "oxford-metadata#"


def _attribute(element: object, name: str) -> str:
    """An attribute that has a namespace, whichever that is."""
    attributes = getattr(element, "attrib", {})
    return str(next((value for key, value in attributes.items() if key.endswith("}" + name)), ""))


@functools.lru_cache(maxsize=16)
def annotations(source: Source) -> dict[str, str]:
    """The qualified name of the variable that has each term or label."""
    if not source.is_xml:
        model = parse(source)[0]
        marked = (each for each in model.variables(deep=True) if "oxmeta" in each.meta)
        marks = *model.labels(), *((each.meta["oxmeta"], each) for each in marked)
        return {mark: variable.qname() for mark, variable in marks}
    # Myokit drops the annotations that sit inside a variable, which is where most files have them.
    root, terms = parse_xml(source), {}
    names = {
        _attribute(variable, "id") or variable.get("id"): (
            f"{variable.getparent().get('name')}.{variable.get('name')}"
        )
        for variable in root.iter("{*}variable")
    }
    for description in root.iter("{*}Description"):
        name = names.get(_attribute(description, "about").lstrip("#"))
        for relation in description.iter("{*}is"):
            _, found, term = _attribute(relation, "resource").partition(_ONTOLOGY)
            if name and found:
                terms[term] = name
    return terms
