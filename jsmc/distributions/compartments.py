"""One small step of a compartment model, from its flows and their rates."""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jsmc._fast.fusion import stored
from jsmc._fast.special import spacing_and_inverse
from jsmc._tracing.marks import opaque
from jsmc._util.trees import as_float
from jsmc.distributions.composite import Program
from jsmc.distributions.continuous import Normal
from jsmc.distributions.discrete import Binomial, EulerMultinomial, Poisson

_Route: TypeAlias = tuple[str | None, ...]
_Draw: TypeAlias = Callable[[Any], jax.Array]
# The slope of a square root is infinite at zero, where an empty compartment would put it.
_LEAST_VARIANCE = 1e-6


def _shape_of(state: Mapping[str, Any], route: _Route, rate: Any) -> tuple[int, ...]:
    shapes = {jnp.shape(state[name]) for name in route[:2] if name is not None}
    shape = shapes.pop() if len(shapes) == 1 else None
    counters = {jnp.shape(state[name]) for name in route[2:] if name is not None}
    axes = zip(jnp.shape(rate)[::-1], (shape or ())[::-1], strict=False)
    fits = shape is not None and jnp.ndim(rate) <= len(shape) and all(a in (1, b) for a, b in axes)
    if shape is None or not fits or counters - {shape, ()}:
        raise ValueError(
            f"The route {route} has the shapes {[jnp.shape(state[x]) for x in route if x]}, and "
            f"its rate {jnp.shape(rate)}. Its source and target need one shape, which the rate "
            "must broadcast to. A counter has that shape too, or is a scalar for the total."
        )
    return shape


def _near_count(draw: _Draw, mean: jax.Array, variance: jax.Array) -> jax.Array:
    return draw(Normal(mean, jnp.sqrt(jnp.maximum(variance, 0) + _LEAST_VARIANCE)))


def _arriving(draw: _Draw, means: list[jax.Array], is_diffusion: bool) -> list[jax.Array]:
    return [_near_count(draw, x, x) if is_diffusion else draw(Poisson(x)) for x in means]


def _leaving(draw: _Draw, size: Any, rates: list[Any], dt: Any, is_diffusion: bool) -> list[Any]:
    if len(rates) == 1 and not is_diffusion:
        return [draw(Binomial(size, -jnp.expm1(-rates[0] * dt)))]
    competing = EulerMultinomial(size, jnp.stack(rates, axis=-1), dt)
    if not is_diffusion:
        return list(jnp.moveaxis(draw(competing), -1, 0))
    # Each flow given the earlier ones, with the multinomial law's means and covariances.
    flows, left, share_left = [], size, 1.0
    for share in jnp.moveaxis(competing.p, -1, 0):
        part = share / jnp.maximum(share_left, 1e-6)
        flows.append(_near_count(draw, left * part, size * share * (1 - part)))
        left, share_left = left - flows[-1], share_left - share
    return flows


def _closed(routes: Collection[_Route], state: Mapping[str, Any]) -> dict[_Route, _Route]:
    """Each route's ends, where a counter of only births, or only deaths, stands for the outside."""

    def stand_in(route: _Route) -> str | None:
        for name in filter(None, route[2:]):
            uses = {(x[0] is None, x[1] is None, name in x[:2]) for x in routes if name in x}
            if len(uses) == 1 and jnp.shape(state[name]) == jnp.shape(state[route[0] or route[1]]):  # type: ignore[index]
                return name
        return None

    return {x: tuple(stand_in(x) if end is None else end for end in x[:2]) for x in routes}


def _populations(pairs: Iterable[_Route]) -> list[list[str]]:
    """The groups of two or more compartments that exchange individuals."""
    groups: list[set[Any]] = []
    for pair in (set(ends) for ends in pairs if None not in ends):
        linked = [group for group in groups if group & pair]
        groups = [group for group in groups if not group & pair] + [pair.union(*linked)]
    return [sorted(group, key=str) for group in groups]


def _conserved(before: list[Any], after: list[jax.Array], imports: Any) -> list[jax.Array]:
    """`after`, with what rounding made or lost taken from the largest compartment.

    In float32, one who leaves 60 million is not missed. But the smaller compartments' last digits
    show how far the total has strayed, so the largest moves whenever that is one of its own steps.
    """
    old, new, imports = opaque((list(map(as_float, before)), after, imports))
    step, inverse = spacing_and_inverse(jnp.maximum(sum(map(jnp.abs, old)), 1))

    def num_steps(sizes: list[jax.Array], more: Any) -> jax.Array:
        """Their total, rounded only once."""
        wholes = [jnp.floor(size * inverse) for size in sizes]
        parts = sum(size * inverse - whole for size, whole in zip(sizes, wholes, strict=True))
        return sum(wholes) + jnp.floor(parts + more * inverse + 0.5)

    excess = stored(step * (num_steps(new, 0) - num_steps(old, imports)))
    largest, mended = functools.reduce(jnp.maximum, new), []
    for size, held in zip(after, new, strict=True):
        mended.append(size - jnp.where(held == largest, excess, 0))
        excess = jnp.where(held == largest, 0, excess)
    return mended


def _advance(
    state: Mapping[str, Any], rates: Mapping[_Route, Any], dt: Any, is_diffusion: bool, draw: _Draw
) -> dict[str, Any]:
    following, ends = dict(state), _closed(rates, state)
    imports: dict[str, Any] = dict.fromkeys(state, 0.0)
    for source in dict.fromkeys(route[0] for route in rates):
        routes = [route for route in rates if route[0] == source]
        own = [jnp.broadcast_to(as_float(rates[x]), _shape_of(state, x, rates[x])) for x in routes]
        if source is None:
            flows = _arriving(draw, [rate * dt for rate in own], is_diffusion)
        else:
            flows = _leaving(draw, state[source], own, dt, is_diffusion)
        for route, flow in zip(routes, flows, strict=True):
            _, target, *counters = route
            if is_diffusion:
                least = None if target is None else -following[target]
                flow = jnp.clip(flow, least, None if source is None else following[source])
            for name, change in ((source, -flow), (target, flow)):
                if name is not None:
                    following[name] = following[name] + change
                    if None in ends[route]:
                        imports[name] += change
            for name in filter(None, counters):
                counted = flow if jnp.ndim(following[name]) else flow.sum()
                total = following[name] + counted
                following[name] = jnp.maximum(total, 0) if is_diffusion else total
                # What a counter gains is new to its population, unless it stands for the outside.
                if name not in ends[route] or name in route[:2]:
                    imports[name] += counted
                if is_diffusion:
                    imports[name] += following[name] - total
    # Births are taken from the outside, so their counter is its size with the sign changed.
    signs = dict.fromkeys(state, 1) | {ends[route][0]: -1 for route in rates if route[0] is None}
    for names in _populations(ends.values()):
        before, after = ([signs[x] * sizes[x] for x in names] for sizes in (state, following))
        mended = _conserved(before, after, sum(signs[x] * imports[x] for x in names))
        following.update((x, signs[x] * size) for x, size in zip(names, mended, strict=True))
    return following


class Flows(Program):
    """The compartments `state` after individuals have moved between them for a time `dt`.

    Args:
        state: A dict of sizes, each a number or an array. Unless `diffusion` is true they must be
            whole numbers. Other entries are passed on unchanged.
        rates: For each route ``(source, target)``, its rate per individual in the source. A source
            of None is an inflow, whose rate is a total, and a target of None is an outflow. Any
            further names in a route, as in ``("I", "R", "cases")``, count its flow too. A negative
            rate gives NaN.
        dt: The length of the step, over which the rates are held.
        diffusion: By default, flows are whole counts: Euler-multinomial, and Poisson for inflows.
            If true they are normal, with the same means and covariances, but never empty more than
            a compartment holds. That is poor for compartments of fewer than about ten.

    Examples:
        >>> rates = {("S", "I"): 0.3, ("I", None): 0.1}
        >>> law = jsmc.distributions.Flows({"S": 100, "I": 5}, rates, dt=0.25)
        >>> sorted(law.sample(jax.random.key(0)))
        ['I', 'S']
    """

    def __init__(
        self,
        state: Mapping[str, Any],
        rates: Mapping[_Route, Any],
        dt: Any,
        *,
        diffusion: bool = False,
    ) -> None:
        if not isinstance(state, Mapping) or not isinstance(rates, Mapping):
            raise TypeError("Flows takes a dict of compartments, then a dict of rates by route.")
        for route in rates:
            if not isinstance(route, tuple) or len(route) < 2:
                raise TypeError(f"rates has the key {route!r}. Give a pair (source, target).")
            if absent := [name for name in route if name is not None and name not in state]:
                raise ValueError(
                    f"The route {route} of rates names {absent[0]!r}, but state has only "
                    f"{list(state)}. Add it to the state, or use None for the outside."
                )
        super().__init__(functools.partial(_advance, state, rates, dt, diffusion))
