"""Checks each jaxtyping shape in the solver and the samplers, whenever a test calls them."""

from typing import Any

import beartype
import jaxtyping

PACKAGES = [f"lcjax.{name}" for name in ("flow", "periodic", "continuation", "cycles", "inference")]


def _for_any_library(annotation):
    """JAX takes NumPy's arrays, and shapes, wherever it takes its own."""
    members = getattr(annotation, "__args__", None) or [annotation]
    shaped = [isinstance(m, type) and issubclass(m, jaxtyping.AbstractArray) for m in members]
    if all(shaped) and getattr(annotation, "__origin__", None) is not tuple:
        return members[0].dtype[Any, members[0].dim_str]
    return None


def check(function):
    """Only shapes are checked: public functions must see bad input, to name it."""
    if function.__name__ == "__init__":
        return function  # JAX rebuilds a dataclass with placeholders for its arrays.
    shapes = {name: _for_any_library(each) for name, each in function.__annotations__.items()}
    function.__annotations__ = {name: shape for name, shape in shapes.items() if shape}
    return beartype.beartype(function) if function.__annotations__ else function
