"""Running any Feynman-Kac model."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jsmc import resampling
from jsmc._data import convert
from jsmc._data.results import result
from jsmc._fast import random
from jsmc._fast.programs import program
from jsmc._tracing.derivatives import refuse_derivatives
from jsmc._util import checks, trees
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree, take
from jsmc.resampling.rules import Rule, checked_rule
from jsmc.resampling.schemes import Resampler
from jsmc.smc.engine import Engine
from jsmc.smc.specification import FeynmanKac
from jsmc.smc.state import History, State
from jsmc.smc.weights import log_mean_exp


@result
class SMCResult:
    """The N final weighted particles, and a row for each of T steps.

    Attributes:
        particles: The final particles, with each array of shape ``(N, ...)``.
        log_weights: ``(N,)``: their normalised log-weights. They are all -inf if every particle
            died.
        log_normalizer: The log of the product estimate of the normalising constant, which is
            unbiased: the sum of `log_increments`.
        log_increments: ``(T,)``: the log of each step's weighted mean incremental weight.
        ess: ``(T,)``: the effective sample size after each step's weighting.
        resampled: ``(T,)``: whether the particles were resampled before each step.
        summary: On request, what ``summary(particles, weights)`` returned.
        history: On request, every step's cloud.
        impossible_step: The step at which every particle died and the run stopped, or -1. From
            there on, the increments are -inf and the other rows zero.
        nan_step: The step at which the model gave NaN and the run stopped, or -1.
    """

    particles: PyTree
    log_weights: jax.Array
    log_normalizer: jax.Array
    log_increments: jax.Array
    ess: jax.Array
    resampled: jax.Array
    summary: PyTree
    history: History | None
    impossible_step: jax.Array
    nan_step: jax.Array

    @property
    def unnormalized_log_weights(self) -> jax.Array:
        """Each particle's product of weights; resampling gives each offspring the mean weight."""
        count = self.log_weights.shape[-1]
        return self.log_weights + jnp.log(count) + self.log_normalizer[..., None]

    @property
    def log_mean_weight(self) -> jax.Array:
        """The log of the mean-weight estimate, which equals the product estimate up to rounding."""
        return jnp.vectorize(log_mean_exp, signature="(n)->()")(self.unnormalized_log_weights)


def trace_back(history: tuple[PyTree, jax.Array], ends: jax.Array) -> PyTree:
    """From each step's values and ancestors, the values on the lines that finish at `ends`."""

    def retreat(indices: jax.Array, entry: PyTree) -> tuple[jax.Array, PyTree]:
        rows, earlier = take(entry, indices)
        return earlier, rows

    return lax.scan(retreat, ends, history, reverse=True)[1]


def _template(model: FeynmanKac, params: PyTree, u: PyTree) -> PyTree:
    key = jax.random.key(0)

    def particle(name: str, *arguments: PyTree) -> PyTree:
        drawn = getattr(model, name)(key, params, *arguments, u)
        if (
            not isinstance(drawn, tuple)
            or len(drawn) != 2
            or drawn[1] is None
            or jnp.ndim(drawn[1])
        ):
            raise TypeError(f"model.{name} must return (particle, scalar log_weight).")
        return jax.tree.map(jnp.asarray, drawn[0])

    start = jax.eval_shape(lambda: particle("initial"))
    return checks.settled_template(functools.partial(particle, "move"), start, "model.move")


@functools.partial(
    program, static_argnames=("num_particles", "num_steps", "resampler", "summary", "history")
)
def run_until_dead(
    key: jax.Array,
    model: FeynmanKac,
    params: PyTree,
    inputs: PyTree,
    *,
    num_particles: int,
    num_steps: int,
    rule: Rule,
    resampler: Resampler = resampling.systematic,
    summary: Any = None,
    history: bool = False,
) -> SMCResult:
    params = convert.reveal_static(params)
    template = _template(model, params, trees.row(inputs, 0))
    if history:
        size = (trees.num_bytes(template) + 8) * num_particles * num_steps
        checks.fits_in_memory(size, "The history", "Use summary=, or fewer particles.")
    engine = Engine(model, template, num_particles, resampler, rule)

    def advance(state: State, u: PyTree) -> tuple[State, PyTree]:
        state, info = engine.step(state, params, u)
        found = summary and summary(state.particles, info.weights / info.weights.sum())
        cloud = History(
            particles=state.particles, log_weights=state.log_weights, ancestors=info.ancestors
        )
        return state, (
            info.log_increment,
            info.ess,
            info.resampled,
            found,
            cloud if history else None,
        )

    def stand_still(state: State, u: PyTree) -> tuple[State, PyTree]:
        blank = trees.zeros(jax.eval_shape(advance, state, u)[1])
        return state, (state.log_normalizer, *blank[1:])

    state, (increments, ess, resampled, summaries, clouds) = lax.scan(
        lambda state, u: lax.cond(
            jnp.isfinite(state.log_normalizer), advance, stand_still, state, u
        ),
        engine.init(key),
        inputs,
        length=num_steps,
    )
    outcome = SMCResult(
        particles=state.particles,
        log_weights=jnp.where(state.impossible_step >= 0, -jnp.inf, state.log_weights),
        log_normalizer=state.log_normalizer,
        log_increments=increments,
        ess=ess,
        resampled=resampled,
        summary=summaries,
        history=clouds,
        impossible_step=state.impossible_step,
        nan_step=state.nan_step,
    )
    return refuse_derivatives(outcome, "run_smc")


@entry_point
def run_smc(
    key: jax.Array,
    model: FeynmanKac,
    params: PyTree = None,
    *,
    num_particles: int = 1000,
    num_steps: int | None = None,
    inputs: PyTree = None,
    resampler: Resampler = resampling.systematic,
    resample_when: Rule | None = None,
    summary: Callable[[PyTree, jax.Array], PyTree] | None = None,
    history: bool = False,
) -> SMCResult:
    """Run sequential Monte Carlo on a Feynman-Kac model.

    The run stops early if every particle dies.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        model: A `FeynmanKac`.
        params: The parameters, as any pytree. The model's functions receive its numbers as floats.
        num_particles: The number of particles. The default is 1,000.
        num_steps: The number of steps. It may be left out if `inputs` is given.
        inputs: Data with one row for each step, which the model's functions receive, or None.
        resampler: A scheme from `jsmc.resampling`, or a function like one. The default is
            systematic.
        resample_when: A rule from `jsmc.resampling`. The default is ``ess_below(0.5)``.
        summary: A function ``(particles, weights)`` whose value is reported at each step, or None.
        history: Whether to keep every step's particles, in memory that grows with the series. The
            default is False.

    Returns:
        An `SMCResult`, with the final particles and the log of the normalising constant.

    References:
        Del Moral (2004).
    """
    if not isinstance(model, FeynmanKac):
        raise TypeError(f"model must be a jsmc.FeynmanKac, but is a {type(model).__name__}.")
    num_steps, inputs = convert.steps_and_inputs(num_steps, inputs)
    outcome: SMCResult = run_until_dead(
        random.as_key(key),
        model,
        convert.as_params(params),
        inputs,
        num_particles=checks.positive_integer(num_particles, "num_particles"),
        num_steps=num_steps,
        rule=checked_rule(resample_when, resampler),
        resampler=resampler,
        summary=summary,
        history=bool(history),
    )
    if not trees.is_traced(outcome.nan_step):
        if outcome.nan_step >= 0:
            checks.warn(f"The model gave NaN at step {outcome.nan_step}, so the run stopped.")
        if outcome.impossible_step >= 0:
            checks.warn(
                f"Every particle died at step {outcome.impossible_step}, so the run stopped with "
                "an estimate of zero. Use more particles, or a better proposal."
            )
    return outcome
