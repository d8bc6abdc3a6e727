"""Built-in models."""

from collections.abc import Callable

from lcjax.models.beeler_reuter import BeelerReuter
from lcjax.models.model import Model
from lcjax.models.noble import Noble1962, NobleConcentration

#: The built-in models, by their names on the command line.
BUILT_IN: dict[str, Callable[..., Model]] = {
    "noble-1962": Noble1962,
    "noble-concentration": NobleConcentration,
    "beeler-reuter": BeelerReuter,
}

__all__ = ["BeelerReuter", "Noble1962", "NobleConcentration"]
