"""Iterated filtering: maximum likelihood with no gradient (IF2; Ionides et al. 2015)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc import resampling
from jsmc._fast import random, thresholds
from jsmc._fast.columns import by_columns
from jsmc._util import checks, convert, trees
from jsmc._util.options import entry_point
from jsmc._util.progress import progress_bar
from jsmc._util.trees import PyTree, cast_like
from jsmc.filtering.assembly import build
from jsmc.filtering.settings import Settings
from jsmc.fitting import objective as objectives
from jsmc.fitting.coordinates import assign
from jsmc.fitting.objective import Evaluation, Objective, as_free
from jsmc.fitting.panel import Panel
from jsmc.fitting.polish import polish
from jsmc.fitting.results import FALSE_PEAK, ROUGH_ERRORS, FitResult, assemble
from jsmc.likelihoods.particles import Particles
from jsmc.model import StateSpaceModel
from jsmc.smc.engine import Engine
from jsmc.smc.specification import FeynmanKac
from jsmc.smc.state import Cloud
from jsmc.smc.weights import moments


def _filter_swarm(
    objective: Objective, settings: Settings, key: jax.Array, swarm: Cloud, step_sizes: jax.Array
) -> tuple[Cloud, jax.Array, Any]:
    """One pass, in which each particle has its own parameters, on a random walk."""
    built = build(objective.model, convert.as_params(objective.params), objective.data, settings)
    inner, template = built.engine.model, built.engine.template

    def params_of(free: jax.Array) -> PyTree:
        return convert.as_params(objective.constrain(free))

    def move(key: jax.Array, _: None, particle: PyTree, entry: PyTree) -> Any:
        (x, free), (is_first, data) = particle, entry
        free += step_sizes * random.normal(random.substream(key, 2**30), free.shape)

        def settled(drawn: Any) -> Any:
            return cast_like(drawn[0], template), drawn[1]

        x, log_weight = lax.cond(
            is_first,
            lambda: settled(inner.initial(key, params_of(free), data)),
            lambda: settled(inner.move(key, params_of(free), x, data)),
        )
        return (x, free), log_weight

    def log_potential(_: None, particle: PyTree, entry: PyTree) -> jax.Array:
        assert inner.log_potential is not None
        return inner.log_potential(params_of(particle[1]), particle[0], entry[1])

    particles = trees.zeros(template, settings.num_particles), swarm.particles
    walker = FeynmanKac(None, move, inner.log_potential and log_potential)
    engine = Engine(
        walker, trees.row(particles, 0), settings.num_particles, rule=resampling.ess_below(0.8)
    )
    is_first = jnp.arange(trees.num_rows(built.data)) == 0
    final, _, _ = engine.run(
        engine.start_from(key, Cloud(particles, swarm.log_weights)), None, (is_first, built.data)
    )
    swarm = Cloud(final.particles[1], final.relative_log_weights)
    return swarm, moments(swarm.particles, jnp.exp(swarm.log_weights))[0], final


@jax.jit
def _iterate(
    objective: Objective,
    settings: Settings,
    key: jax.Array,
    number: Any,
    swarm: Cloud,
    step_sizes: Any,
) -> Any:
    run = by_columns(_filter_swarm, settings.num_particles)
    swarm, mean, final = run(objective, settings, random.fold(key, number), swarm, step_sizes)
    return swarm, mean, final.log_normalizer, final.nan_step


def _step_sizes(objective: Objective, random_walk_sd: Any) -> np.ndarray:
    default = 0.25 / np.sqrt(trees.num_rows(objective.data)) * objectives.first_scales(objective)
    given = assign(objective.params, random_walk_sd, "random_walk_sd", None)
    sizes = [
        np.nan if sd is None else checks.number_between(sd, "random_walk_sd", 0) for sd in given
    ]
    chosen = objective.coordinates.spread(sizes)
    return np.where(np.isnan(chosen), default, chosen)


def _settled_mean(path: list[tuple[np.ndarray, float]]) -> np.ndarray:
    """The mean of the last tenth of the iterates, and of each earlier one that fits as well.

    Along a ridge the swarm drifts at random, which only a long average removes.
    """
    points, values = (np.array(column) for column in zip(*path, strict=True))
    block = count = max(len(path) // 10, 1)
    if block > 1 and np.isfinite(values[len(path) // 5 :]).all():
        noise = np.std(np.diff(values[len(path) // 2 :])) / np.sqrt(2)
        while count + block <= 0.8 * len(path):
            shortfall = values[-count:].mean() - values[-count - block : -count].mean()
            if shortfall > 2 * noise * np.sqrt(1 / block + 1 / count):
                break
            count += block
    return points[-count:].mean(axis=0)


@entry_point
def iterated_filtering(
    key: jax.Array,
    model: StateSpaceModel,
    params: PyTree,
    observations: PyTree,
    *,
    constraints: PyTree = None,
    num_particles: int = 2000,
    inputs: PyTree = None,
    num_iterations: int = 100,
    random_walk_sd: PyTree = None,
    cooling: float = 0.1,
    standard_errors: bool | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Maximise the likelihood of any model that can be simulated. Ctrl-C returns the progress.

    The estimates also make a good start for `fit`. Options not listed here are those of `fit`.

    Args:
        num_iterations: How many times to filter the series.
        random_walk_sd: The perturbations' first size per step, on the unconstrained scale: one
            number, or a pytree that names some parameters. By default they add up, over one
            pass, to a quarter of each parameter's starting size.
        cooling: The last iteration's perturbations, as a share of the first's.
        standard_errors: Whether to go on to refine the estimates and measure the curvature, by
            differences of likelihoods; by default, for up to 8 free parameters. Without it,
            nothing shows that the fit converged.
    """
    if isinstance(observations, Panel):
        raise TypeError("observations is a Panel, which only fit takes. Pass one series.")
    num_iterations = checks.positive_integer(num_iterations, "num_iterations")
    shrinkage = np.geomspace(1, checks.number_between(cooling, "cooling", 1e-9, 1), num_iterations)
    key, settings = random.as_key(key), Particles(num_particles)
    objective = objectives.objective_for(model, params, observations, inputs, constraints, settings)
    step_sizes, point = _step_sizes(objective, random_walk_sd), objectives.start_of(objective)
    swarm = Cloud(
        as_free(np.tile(point, (settings.num_particles, 1))),
        as_free(np.zeros(settings.num_particles)),
    )
    path: list[tuple[np.ndarray, float]] = []
    skipped, count, shape, evaluation = 0, 0, None, Evaluation(np.nan, np.nan, 0.0, 0.0)
    message = "The iterations ended; whether at a maximum was not tested."
    try:
        with progress_bar(progress, num_iterations, "iterated filtering", "pass") as bar:
            for count, share in enumerate(shrinkage, start=1):
                moved, mean, value, nan_step = _iterate(
                    objective, settings, key, np.uint32(count), swarm, as_free(share * step_sizes)
                )
                if nan_step >= 0:
                    skipped += 1
                    message = f"The model gave NaN at step {nan_step}. Check constraints."
                else:
                    swarm = moved
                    path.append((np.asarray(mean, float), float(value)))
                    point = _settled_mean(path)
                    bar.set_postfix_str(f"log-likelihood {float(value):.2f}", refresh=False)
                bar.update()
        evaluation = objectives.evaluate(objective, random.fold(key, 0), point, 10)
        if standard_errors is None:
            standard_errors = len(point) <= thresholds.MOST_PARAMS_FOR_DIFFERENCES
        if standard_errors and path and evaluation.is_reliable:
            spread = np.std(swarm.particles, axis=0)
            search, extra = polish(objective, random.fold(key, 2**31), point, spread, evaluation)
            count, shape = count + extra, search.shape
            there = objectives.evaluate(objective, random.fold(key, 2**31 + 1), search.best, 10)
            doubt = 2 * np.hypot(there.standard_error, evaluation.standard_error)
            if shape is not None or there.log_likelihood > evaluation.log_likelihood - doubt:
                point, evaluation = search.best, there
            message = (
                "Not shown to be a maximum. Use more particles or iterations, or go on from here."
                if shape is None
                else "Converged; the standard errors have a Monte Carlo error of "
                f"{shape.relative_error:.0%}." + ROUGH_ERRORS * shape.may_be_too_narrow
            )
            if shape is not None and shape.is_false:
                shape, message = None, FALSE_PEAK
    except KeyboardInterrupt:
        shape, message = (
            None,
            f"Interrupted after {count} passes. Pass the estimates as params to go on.",
        )
    return assemble(
        objective,
        point,
        None if shape is None else shape.covariance(),
        evaluation,
        path,
        is_maximum=shape is not None,
        message=message,
        num_evaluations=count,
        num_skipped=skipped,
    )
