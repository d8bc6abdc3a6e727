"""Find, follow, differentiate and fit the limit cycles of ODE models."""

from lcjax import models
from lcjax.analysis.attractors import find_attractors
from lcjax.analysis.biomarkers import biomarkers
from lcjax.analysis.branch import Branch, SpecialPoint, trace_branch
from lcjax.analysis.parameter_sets import sample_parameters
from lcjax.analysis.population import Population, solve_population
from lcjax.compiling.cache import use_cache
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.find import find_cycle
from lcjax.cycles.methods import Collocation, Equilibrium, Shooting, Standard, Tracking
from lcjax.data.analyses import load_branch, load_population, save_branch, save_population
from lcjax.data.prepare import prepare
from lcjax.data.read import read_trace
from lcjax.data.table import read_table
from lcjax.data.trace import Trace
from lcjax.errors import InputError, LcjaxWarning, NoCycleError
from lcjax.inference import noise, priors
from lcjax.inference.evaluator import NumpyLogDensity
from lcjax.inference.fitting import Fit, fit
from lcjax.inference.metropolis import adaptive_metropolis
from lcjax.inference.posterior import Posterior
from lcjax.inference.predictive import predict
from lcjax.inference.recording import Recording, synthetic_trace
from lcjax.inference.samples import Samples, load_samples
from lcjax.inference.sampling import sample
from lcjax.models.files import load_model, save_model
from lcjax.models.model import Model
from lcjax.models.ode import ode
from lcjax.plot.branches import plot_branch, plot_restitution
from lcjax.plot.cycles import plot_cycle, plot_multipliers, plot_phase_plane
from lcjax.plot.inference import plot_corner, plot_fit, plot_traces
from lcjax.plot.populations import plot_population
from lcjax.plot.preparation import plot_preparation
from lcjax.results import FALLBACKS, RESULTS, result_name

__all__ = [
    "FALLBACKS",
    "RESULTS",
    "Branch",
    "Collocation",
    "Cycle",
    "Equilibrium",
    "Fit",
    "InputError",
    "LcjaxWarning",
    "Model",
    "NoCycleError",
    "NumpyLogDensity",
    "Population",
    "Posterior",
    "Recording",
    "Samples",
    "Shooting",
    "SpecialPoint",
    "Standard",
    "Trace",
    "Tracking",
    "adaptive_metropolis",
    "biomarkers",
    "find_attractors",
    "find_cycle",
    "fit",
    "load_branch",
    "load_model",
    "load_population",
    "load_samples",
    "models",
    "noise",
    "ode",
    "plot_branch",
    "plot_corner",
    "plot_cycle",
    "plot_fit",
    "plot_multipliers",
    "plot_phase_plane",
    "plot_population",
    "plot_preparation",
    "plot_restitution",
    "plot_traces",
    "predict",
    "prepare",
    "priors",
    "read_table",
    "read_trace",
    "result_name",
    "sample",
    "sample_parameters",
    "save_branch",
    "save_model",
    "save_population",
    "solve_population",
    "synthetic_trace",
    "trace_branch",
    "use_cache",
]
