"""Advancing the chains, on all the cores or on a mesh."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jsmc._fast import random, threads, thresholds
from jsmc._fast.programs import program
from jsmc._util import trees
from jsmc._util.trees import PyTree
from jsmc.bayes.adaptive.gibbs import Gibbs
from jsmc.bayes.adaptive.hamiltonian import Hamiltonian
from jsmc.bayes.adaptive.target import Phase, Report, Target, Walker
from jsmc.smc.sharding import map_over


class Draws(NamedTuple):
    """With the chain on the first axis, and the iteration on the second."""

    z: Any
    params: PyTree
    estimates: Any
    report: Report


class Chains(NamedTuple):
    """`tuning` is the move's, and `num_steps` numbers the next iteration's random numbers."""

    target: Target
    move: Gibbs | Hamiltonian
    tuning: Any
    walkers: Walker
    num_steps: int = 0


@functools.partial(program, static_argnames="mesh")
def _advanced(
    target: Target,
    move: Gibbs | Hamiltonian,
    tuning: Any,
    walkers: Walker,
    span: jax.Array,
    phase: jax.Array,
    mesh: Mesh | None,
) -> tuple[Walker, Draws]:
    def step(walker: Walker, number: jax.Array) -> tuple[Walker, Draws]:
        key = random.fold(random.from_words(walker.key_data), number)
        walker, report = move.step(target, tuning, key, walker, phase)
        params = target.problem.prior.constrain(target.free(walker.z))
        return walker, jax.tree.map(jnp.asarray, Draws(walker.z, params, walker.estimates, report))

    def run(walker: Walker) -> tuple[Walker, Draws]:
        traced = jax.jit(step)
        blank = trees.zeros(jax.eval_shape(traced, walker, span[0])[1])
        return lax.scan(
            lambda now, number: lax.cond(
                number < span[1], traced, lambda *_: (now, blank), now, number
            ),
            walker,
            span[0] + jnp.arange(thresholds.CHAIN_STEPS_PER_CALL, dtype=jnp.int32),
        )

    return map_over(run, walkers, mesh)  # type: ignore[no-any-return]


def narrowed(tree: PyTree) -> PyTree:
    """In JAX's own types, so that one compiled program serves every call."""
    return jax.tree.map(
        lambda x: np.asarray(x, jax.dtypes.canonicalize_dtype(np.result_type(x))), tree
    )


def pieces(
    chains: Chains, count: int, phase: Phase, mesh: Mesh | None
) -> Iterator[tuple[Chains, Draws]]:
    """The chains after every few of `count` iterations, with the draws of those few."""
    end, shared = chains.num_steps + count, (chains.target, chains.move, narrowed(chains.tuning))
    shared = shared if mesh else jax.device_put(shared)
    while (first := chains.num_steps) < end:
        last = min(first + thresholds.CHAIN_STEPS_PER_CALL, end)

        def run(walkers: Walker, span: Any = (first, last)) -> Any:
            return _advanced(*shared, walkers, np.array(span, np.int32), np.int32(phase), mesh)

        walkers = narrowed(chains.walkers)
        walkers, draws = jax.device_get(run(walkers) if mesh else threads.by_rows(run, walkers))
        chains = chains._replace(walkers=walkers, num_steps=last)
        yield chains, trees.row(draws, np.s_[:, : last - first])


def joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)


def advanced(
    chains: Chains, count: int, phase: Phase, mesh: Mesh | None, bar: Any = None
) -> tuple[Chains, Draws]:
    found = []
    for piece in pieces(chains, count, phase, mesh):
        found.append(piece)
        if bar is not None:
            bar.update(piece[1].z.shape[1])
    return found[-1][0], joined([draws for _, draws in found])
