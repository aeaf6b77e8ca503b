"""Filtering data as it arrives."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import Mesh

from jsmc import resampling
from jsmc._data import convert
from jsmc._data.convert import Data
from jsmc._data.memory import index_so_far, labelled, like_earlier
from jsmc._fast import random
from jsmc._fast.programs import program
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.filtering.advice import known_cause
from jsmc.filtering.results import PER_STEP, FilterResult, warn_of_trouble
from jsmc.filtering.run import run_filter
from jsmc.filtering.settings import Settings, outputs_from
from jsmc.gradients.protocol import Estimator
from jsmc.model import StateSpaceModel, check_model
from jsmc.past import stored_past, with_past
from jsmc.resampling.rules import Rule
from jsmc.resampling.schemes import Resampler
from jsmc.smc.state import State


def as_state(state: Any, name: str = "state") -> State:
    state = state.state if isinstance(state, FilterResult) else state
    if not isinstance(state, State):
        raise TypeError(
            f"{name} must be a particle filter's result or its .state, but is a "
            f"{type(state).__name__}."
        )
    return state


def _run_many(start: Any, model: Any, params: PyTree, y: PyTree, u: PyTree, *options: Any) -> Any:
    data = with_past(model, params, (y, u), start if isinstance(start, State) else None)
    return run_filter(start, model, params, *data, *options)


@program
def _run_one(start: Any, model: Any, params: PyTree, y: PyTree, u: PyTree, *options: Any) -> Any:
    outcome = _run_many(
        start, model, params, *jax.tree.map(lambda leaf: leaf[None], (y, u)), *options
    )
    rows = {name: jax.tree.map(lambda leaf: leaf[0], getattr(outcome, name)) for name in PER_STEP}
    return dataclasses.replace(outcome, **rows)


@entry_point
class OnlineFilter:
    """A particle filter that is fed one observation, or one piece of the series, at a time.

    With the same key it gives the same result as `particle_filter`. Its methods are pure, so they
    serve inside your own `jit` or `lax.scan`.

    Args:
        model: A `StateSpaceModel`.
        num_particles: The number of particles. The default is 1,000.
        proposal: How particles move: a value from `jsmc.proposals`, or a function
            ``(params, x, y, u)`` that returns the law of the next state. The default is the model's
            own transition.
        lookahead: For an auxiliary filter: True, or a function ``(params, x, y, u)`` that guesses
            the log-density of `y` from the state before it.
        resampler: A scheme from `jsmc.resampling`, or a function like one. The default is
            systematic.
        resample_when: A rule from `jsmc.resampling`. The default is ``ess_below(0.5)``.
        quasi_random: Whether to use sequential quasi-Monte Carlo, which needs draws with an inverse
            CDF. The default is False.
        gradient: An estimator of derivatives from `jsmc.gradients`. The default is the least noisy
            consistent one that the model allows.
        mesh: A `jax.sharding.Mesh` of devices to split the particles over, or None.
        quantiles: The levels of the quantiles to report, such as ``(0.05, 0.95)``, or None.
        summary: A function ``(particles, weights)`` whose value is reported at each step, or None.
        history: Whether to keep every step's particles, in memory that grows with the series. The
            default is False.

    Raises:
        ValueError: If the proposal needs the whole series, as `proposals.Twisted` does.

    Examples:
        >>> from jsmc.distributions import Normal
        >>> model = jsmc.StateSpaceModel(
        ...     initial=lambda sd, u: Normal(1120.0, 300.0),
        ...     transition=lambda sd, x, u: Normal(x, sd),
        ...     observation=lambda sd, x, u: Normal(x, 123.0),
        ... )
        >>> key, flows = jax.random.key(0), jsmc.datasets.nile()
        >>> online = jsmc.OnlineFilter(model)
        >>> state, latest = online.init(key, 38.0, flows[0])
        >>> state, latest = online.step(state, 38.0, flows[1])
        >>> print(state.num_steps, latest.mean.shape)
        2 ()
    """

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        num_particles: int = 1000,
        proposal: Any = None,
        lookahead: Any = None,
        resampler: Resampler = resampling.systematic,
        resample_when: Rule | None = None,
        quasi_random: bool = False,
        gradient: Estimator | None = None,
        mesh: Mesh | None = None,
        quantiles: Sequence[float] | None = None,
        summary: Callable[[PyTree, jax.Array], PyTree] | None = None,
        history: bool = False,
    ) -> None:
        check_model(model)
        self._model = model
        self._settings = Settings(
            num_particles,
            proposal=proposal,
            lookahead=lookahead,
            resampler=resampler,
            resample_when=resample_when,
            quasi_random=quasi_random,
            gradient=gradient,
            mesh=mesh,
        )
        self._settings.require_stepwise("OnlineFilter")
        self._outputs = outputs_from(self._settings, quantiles, summary, history)

    def _call(self, run: Any, start: Any, params: PyTree, read: Data) -> tuple[State, FilterResult]:
        model, params, data = self._model, convert.as_params(params), like_earlier(start, read[:2])
        outcome: FilterResult = run(start, model, params, *data, self._settings, self._outputs)

        def cause() -> str:
            rows = data if run is _run_many else jax.tree.map(lambda leaf: leaf[None], data)
            return known_cause(model, params, with_past(model, params, rows)[1])

        warn_of_trouble(outcome, self._settings.proposal is not None, cause)
        outcome = labelled(outcome, data, read.labels and read.labels.index(), start)
        return outcome.state, outcome

    def _one(
        self, start: Any, params: PyTree, y: PyTree, u: PyTree, after: Any = None
    ) -> tuple[State, FilterResult]:
        read = convert.read_step(float("nan") if y is None else y, u, after)
        return self._call(_run_one, start, params, read)

    @entry_point
    def init(
        self, key: jax.Array, params: PyTree, observation: PyTree, *, inputs: PyTree = None
    ) -> tuple[State, FilterResult]:
        """Filter the first observation.

        Args:
            key: A JAX random key, such as ``jax.random.key(0)``.
            params: The parameters, as any pytree. The model's functions receive its numbers as
                floats.
            observation: One row of data, with no time axis. None or NaN marks it as missing.
            inputs: That step's covariates, with no time axis, or None.

        Returns:
            A pair ``(state, result)``. The `FilterResult` has no time axis, and its log-likelihood
            is that of all the rows so far.
        """
        return self._one(random.as_key(key), params, observation, inputs)

    @entry_point
    def step(
        self, state: State, params: PyTree, observation: PyTree, *, inputs: PyTree = None
    ) -> tuple[State, FilterResult]:
        """Filter one more observation.

        Args:
            state: The state that the last call returned, or a filter's result.
            params: The parameters, as any pytree. The model's functions receive its numbers as
                floats.
            observation: One row of data, with no time axis. None or NaN marks it as missing.
            inputs: That step's covariates, with no time axis, or None.

        Returns:
            A pair ``(state, result)``. The `FilterResult` has no time axis, and its log-likelihood
            is that of all the rows so far.
        """
        stored_past(self._model, as_state(state))  # within the program, a gap cannot be refused
        return self._one(as_state(state), params, observation, inputs, index_so_far(state))

    @entry_point
    def extend(
        self, state: State, params: PyTree, observations: PyTree, *, inputs: PyTree = None
    ) -> tuple[State, FilterResult]:
        """Filter several more observations.

        Args:
            state: The state that the last call returned, or a filter's result.
            params: The parameters, as any pytree. The model's functions receive its numbers as
                floats.
            observations: An array of shape ``(T, ...)``, a table, or a pytree of those, with one
                row for each step. NaN marks what is missing.
            inputs: Covariates with one row for each step, or None. Row t is the model's `u` at step
                t.

        Returns:
            A pair ``(state, result)``, in which the `FilterResult` has a row for each new
            observation.
        """
        read = convert.read_series(observations, inputs, after=index_so_far(state))
        return self._call(_run_many, as_state(state), params, read)
