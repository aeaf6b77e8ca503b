"""Find where a model is discontinuous, and raise or warn if it is differentiated there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jsmc._tracing.dependence import dependence
from jsmc._tracing.derivatives import tripwire
from jsmc._util import checks, trees
from jsmc._util.trees import PyTree, cast_like, named_leaves
from jsmc.gradients.protocol import Advance, Way
from jsmc.smc.engine import Engine


class Jump(NamedTuple):
    name: str
    value: jax.Array
    is_certain: bool
    is_data: bool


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


def find_jumps(
    way: Way,
    summarize: Callable[[PyTree], PyTree],
    params: PyTree,
    data: PyTree,
) -> list[Jump]:
    """The inputs on which a particle's path or weights depend through a discontinuity."""
    steps, template = way.steps or _pathwise_steps(way.engine), way.engine.template

    def path(params: PyTree, data: PyTree) -> PyTree:
        def advance(x: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
            x, log_weight = steps[1](params, x, row)
            return x, (log_weight, summarize(x))

        x, log_weight = steps[0](params, trees.zeros(template), trees.row(data, 0))
        return log_weight, lax.scan(advance, x, data)

    found, values = dependence(path, params, data)
    names = [name for name, _ in named_leaves(params, "params")]
    num_params = len(names)
    names += ["the data"] * len(jax.tree.leaves(data))
    return [
        Jump(
            names[position] if position < len(names) else "a value that the model closes over",
            values[position],
            position in found.by_jump,
            num_params <= position < len(names),
        )
        for position in sorted(found.by_jump | found.by_branch)
        if trees.is_traced(values[position])
    ]


def _report(jump: Jump) -> None:
    if jump.is_certain:
        raise ValueError(
            f"jsmc cannot differentiate this model with respect to {jump.name}: it acts through "
            "a discrete draw that jsmc cannot see into, or moves the edge of an observation's "
            "support, and autodiff would miss that. Write discrete draws with jsmc.distributions "
            "(Pushforward, Joint, Substeps) and without quasi-random or Gaussian proposals, hold "
            "that parameter fixed, or use jsmc.iterated_filtering, which needs no gradient."
        )
    checks.warn(
        f"The model compares or rounds a value that depends on {jump.name}. If the model jumps "
        "there, the gradient is biased: test it with jsmc.check_gradient, or use "
        "jsmc.iterated_filtering. If it only bends, give the estimator assume_continuous=True."
    )


def guard(jumps: list[Jump]) -> Any:
    """A zero term that raises or warns when any of the inputs in `jumps` is differentiated."""
    return sum(tripwire(jump.value, lambda jump=jump: _report(jump)) for jump in jumps)  # type: ignore[misc]
