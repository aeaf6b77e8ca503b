"""Find where a filter is discontinuous, and raise or warn if it is differentiated there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._tracing import primitives
from jsmc._tracing.dependence import Jump, find_jumps
from jsmc._tracing.derivatives import tripwire
from jsmc._util import checks, trees
from jsmc._util.trees import PyTree, cast_like, named_leaves
from jsmc.gradients.protocol import Advance, Way
from jsmc.model import Row
from jsmc.smc.engine import Engine

_DATA = "the data"


class Discontinuities(NamedTuple):
    """The jumps in a particle's path and weights, with the inputs that they refer to."""

    jumps: list[Jump]
    names: list[str]
    values: list[Any]

    @property
    def severity(self) -> tuple[int, int]:
        """How many are certain, and how many possible, of those that more than the data reach."""
        kinds = [
            jump.is_certain
            for jump in self.jumps
            if any(self.names[place] != _DATA for place in jump.inputs)
        ]
        return kinds.count(True), kinds.count(False)


def _pathwise_steps(engine: Engine) -> tuple[Advance, Advance]:
    """One particle's first and later steps, as autodiff sees them."""
    model, sizes = engine.model, engine.noise_sizes

    def source(stage: int) -> jax.Array:
        return jnp.zeros(sizes[stage]) if engine.quasi_random else jax.random.key(0)

    def weighted(params: PyTree, drawn: tuple[PyTree, Any], data: PyTree) -> tuple[PyTree, Any]:
        x = cast_like(drawn[0], engine.template)
        return x, (drawn[1], model.log_potential and model.log_potential(params, x, data))

    return (
        lambda params, _, data: weighted(params, model.initial(source(0), params, data), data),
        lambda params, x, data: weighted(params, model.move(source(1), params, x, data), data),
    )


def discontinuities(
    way: Way, summarize: Callable[[PyTree], PyTree], params: PyTree, data: Row
) -> Discontinuities:
    steps, template = way.steps or _pathwise_steps(way.engine), way.engine.template

    def path(params: PyTree, data: Row) -> PyTree:
        def advance(x: PyTree, row: Row) -> tuple[PyTree, PyTree]:
            x, log_weight = steps[1](params, x, row)
            return x, (log_weight, summarize(x))

        x, log_weight = steps[0](params, trees.zeros(template), trees.row(data, 0))
        return log_weight, lax.scan(advance, x, data)

    jumps, values = find_jumps(path, params, data)
    names = [name for name, _ in named_leaves(params, "params")]
    names += [_DATA] * len(jax.tree.leaves((data.y, data.u)))
    names += ["the proposal's plan"] * len(jax.tree.leaves(data.plan))
    names += ["a value that the model closes over"] * (len(values) - len(names))
    # A constant has no derivative to be wrong.
    traced = {place for place, value in enumerate(values) if trees.is_traced(value)}
    jumps = [jump._replace(inputs=jump.inputs & traced) for jump in jumps if jump.inputs & traced]
    return Discontinuities(jumps, names, values)


def _listed(items: list[str]) -> str:
    items = list(dict.fromkeys(items))
    return ", ".join(items[:6]) + (f" and {len(items) - 6} more" if len(items) > 6 else "")


def _report(jumps: list[Jump], names: list[str], caveat: str) -> None:
    """Raise for the certain `jumps` if there are any, and else warn once of them all."""
    is_certain = any(jump.is_certain for jump in jumps)
    jumps = [jump for jump in jumps if jump.is_certain == is_certain]
    inputs = _listed([names[place] for jump in jumps for place in sorted(jump.inputs)])
    lines = _listed([jump.location for jump in jumps if jump.location])
    where = f" (at {lines})" if lines else ""
    if is_certain:
        raise ValueError(
            f"jsmc cannot differentiate this model with respect to {inputs}: it acts through a "
            "discrete draw that jsmc cannot see into, or moves the edge "
            f"of an observation's support{where}, and autodiff would miss that. Write discrete "
            "draws with jsmc.distributions (Pushforward, Joint, Substeps) and without quasi-random "
            "or Gaussian proposals, hold that parameter fixed, or use jsmc.iterated_filtering, "
            "which needs no gradient."
        )
    unknown = [jump.operation for jump in jumps if jump.operation not in primitives.DISCONTINUOUS]
    action = (
        f"applies {_listed(unknown)}, which jsmc does not know to be continuous, to"
        if unknown
        else "compares or rounds"
    )
    checks.warn(
        f"The model {action} a value that depends on {inputs}{where}. {caveat}If the model jumps "
        "there, the gradient is biased: test it with jsmc.check_gradient, or use "
        "jsmc.iterated_filtering. If it has only a kink there, silence this by passing an "
        "estimator such as gradient=jsmc.gradients.StopGradient(assume_continuous=True)."
    )


def guard(found: Discontinuities, caveat: str = "") -> Any:
    """A zero term that raises or warns when it is differentiated across a discontinuity."""
    places = sorted({place for jump in found.jumps for place in jump.inputs})
    reported: set[int] = set()

    def on_derivative(positions: list[int]) -> None:
        active = {places[position] for position in positions}
        # JAX may run a derivative's rule several times over.
        if not active <= reported:
            reached = [jump._replace(inputs=jump.inputs & active) for jump in found.jumps]
            _report([jump for jump in reached if jump.inputs], found.names, caveat)
            reported.update(active)

    return tripwire([found.values[place] for place in places], on_derivative) if places else 0.0
