"""Differentiable particle filters and sequential Monte Carlo in JAX."""

from jsmc import (
    applications,
    components,
    constraints,
    datasets,
    distributions,
    gradients,
    likelihoods,
    models,
    plotting,
    proposals,
    resampling,
    smoothing,
)
from jsmc._compat.moved import restore_old_paths as _restore_old_paths
from jsmc._data.panels import Panel
from jsmc._util.checks import InferenceWarning
from jsmc.bayes.particle_mcmc import particle_gibbs, pmmh
from jsmc.bayes.paths import posterior_paths
from jsmc.bayes.posterior import sample_posterior
from jsmc.bayes.sequential import liu_west_filter, smc_squared
from jsmc.continuous_time import euler_inputs, euler_model, periodic_splines
from jsmc.filtering.batch import log_likelihood, particle_filter
from jsmc.filtering.online import OnlineFilter
from jsmc.filtering.prediction import forecast, predictive_check
from jsmc.filtering.rao_blackwell import ConditionallyLinearModel
from jsmc.filtering.replicates import choose_num_particles, replicate
from jsmc.finite_state import finite_state_filter, finite_state_smoother
from jsmc.fitting.api import fit, fit_starts, global_search, iterated_filtering
from jsmc.fitting.tools.baselines import baseline
from jsmc.fitting.tools.gradient_check import check_gradient
from jsmc.fitting.tools.profile import profile_likelihood
from jsmc.fitting.tools.recursive import recursive_fit
from jsmc.fitting.tools.slices import likelihood_slice
from jsmc.fitting.verdict import Finding
from jsmc.gaussian.kalman import (
    extended_kalman_filter,
    kalman_filter,
    kalman_smoother,
    unscented_kalman_filter,
)
from jsmc.gaussian.simulation import kalman_paths
from jsmc.model import StateSpaceModel
from jsmc.planning.laplace import laplace_approximation
from jsmc.samplers.targets import anneal, rare_event, tempered_smc
from jsmc.simulation import simulate
from jsmc.smc.general import run_smc
from jsmc.smc.specification import FeynmanKac
from jsmc.smoothing.smoother import smooth
from jsmc.spatial.blocks import block_particle_filter
from jsmc.spatial.ensemble import ensemble_kalman_filter
from jsmc.spatial.localization import Localization

__version__ = "0.2.0.dev0"

__all__ = [
    "ConditionallyLinearModel",
    "FeynmanKac",
    "Finding",
    "InferenceWarning",
    "Localization",
    "OnlineFilter",
    "Panel",
    "StateSpaceModel",
    "anneal",
    "applications",
    "baseline",
    "block_particle_filter",
    "check_gradient",
    "choose_num_particles",
    "components",
    "constraints",
    "datasets",
    "distributions",
    "ensemble_kalman_filter",
    "euler_inputs",
    "euler_model",
    "extended_kalman_filter",
    "finite_state_filter",
    "finite_state_smoother",
    "fit",
    "fit_starts",
    "forecast",
    "global_search",
    "gradients",
    "iterated_filtering",
    "kalman_filter",
    "kalman_paths",
    "kalman_smoother",
    "laplace_approximation",
    "likelihood_slice",
    "likelihoods",
    "liu_west_filter",
    "log_likelihood",
    "models",
    "particle_filter",
    "particle_gibbs",
    "periodic_splines",
    "plotting",
    "pmmh",
    "posterior_paths",
    "predictive_check",
    "profile_likelihood",
    "proposals",
    "rare_event",
    "recursive_fit",
    "replicate",
    "resampling",
    "run_smc",
    "sample_posterior",
    "simulate",
    "smc_squared",
    "smooth",
    "smoothing",
    "tempered_smc",
    "unscented_kalman_filter",
]

_restore_old_paths()
