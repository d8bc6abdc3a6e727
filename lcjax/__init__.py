"""Find, follow, differentiate and fit the limit cycles of ODE models."""

from lcjax import models
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.find import find_cycle
from lcjax.cycles.methods import Collocation, Equilibrium, Shooting, Standard, Tracking
from lcjax.errors import InputError, LcjaxWarning, NoCycleError
from lcjax.models.model import Model
from lcjax.models.ode import ode
from lcjax.results import FALLBACKS, RESULTS

__all__ = [
    "FALLBACKS",
    "RESULTS",
    "Collocation",
    "Cycle",
    "Equilibrium",
    "InputError",
    "LcjaxWarning",
    "Model",
    "NoCycleError",
    "Shooting",
    "Standard",
    "Tracking",
    "find_cycle",
    "models",
    "ode",
]
