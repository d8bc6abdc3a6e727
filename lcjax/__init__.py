"""Find, follow, differentiate and fit the limit cycles of ODE models."""

from lcjax import models
from lcjax.errors import InputError, LcjaxWarning, NoCycleError
from lcjax.models.model import Model

__all__ = ["InputError", "LcjaxWarning", "Model", "NoCycleError", "models"]
