"""One small step of a compartment model, from its flows and their rates."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jsmc._util.trees import as_float
from jsmc.distributions.composite import Program
from jsmc.distributions.continuous import Normal
from jsmc.distributions.discrete import Binomial, EulerMultinomial, Poisson

_Route: TypeAlias = tuple[str | None, ...]
_Draw: TypeAlias = Callable[[Any], jax.Array]
# The slope of a square root is infinite at zero, where an empty compartment would put it.
_LEAST_VARIANCE = 1e-6


def _leaving(draw: _Draw, size: Any, rates: list[Any], dt: Any, is_diffusion: bool) -> list[Any]:
    """The flows out of a compartment of this `size`, or out of nowhere if that is None."""
    if size is None:
        laws: list[Any] = [Poisson(rate * dt) for rate in rates]
    elif len(rates) == 1:
        laws = [Binomial(size, -jnp.expm1(-rates[0] * dt))]
    else:
        competing = EulerMultinomial(size, jnp.stack(jnp.broadcast_arrays(*rates), axis=-1), dt)
        if not is_diffusion:
            return list(jnp.moveaxis(draw(competing), -1, 0))
        laws = [Binomial(size, share) for share in jnp.moveaxis(competing.p, -1, 0)]
    if is_diffusion:
        laws = [Normal(law.center(), jnp.sqrt(law._variance() + _LEAST_VARIANCE)) for law in laws]
    return [draw(law) for law in laws]


def _advance(
    state: Mapping[str, Any], rates: Mapping[_Route, Any], dt: Any, is_diffusion: bool, draw: _Draw
) -> dict[str, Any]:
    following = dict(state)
    for source in dict.fromkeys(route[0] for route in rates):
        routes = [route for route in rates if route[0] == source]
        size = None if source is None else state[source]
        flows = _leaving(draw, size, [as_float(rates[route]) for route in routes], dt, is_diffusion)
        for route, flow in zip(routes, flows, strict=True):
            for position, name in enumerate(route):
                if name is not None:
                    following[name] = following[name] + (flow if position else -flow)
    if is_diffusion:
        for name in {name for route in rates for name in route if name is not None}:
            following[name] = jnp.maximum(following[name], 0)
    return following


class Flows(Program):
    """The compartments `state` after individuals have moved between them for a time `dt`.

    Args:
        state: A dict of sizes, each a number or an array. Other entries are passed on unchanged.
        rates: For each route ``(source, target)``, its rate per individual in the source. A source
            of None is an inflow, whose rate is a total, and a target of None is an outflow. Any
            further names in a route, as in ``("I", "R", "cases")``, count its flow too.
        dt: The length of the step, over which the rates are held.
        diffusion: By default, flows are whole counts: Euler-multinomial, and Poisson for inflows.
            If true they are normal, with the same means and variances, and sizes are kept from
            going below zero. That is poor for compartments of fewer than about ten.

    Example:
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
