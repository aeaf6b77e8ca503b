"""Resampling a cloud that is split over devices, without ever gathering it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jsmc._fast import random
from jsmc._util import checks
from jsmc._util.trees import PyTree, take
from jsmc.resampling.schemes import Resampler, draw_ancestors
from jsmc.smc.weights import log_mean_exp


def check_mesh(mesh: Any, num_particles: int = 0) -> None:
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, but is {checks.brief(mesh)}. See jax.make_mesh."
        )
    if num_particles % mesh.size:
        raise ValueError(
            f"num_particles is {num_particles}, which the mesh's {mesh.size} devices do not "
            f"divide. Use {num_particles + -num_particles % mesh.size}."
        )


def automatic(mesh: Mesh) -> Mesh:
    """The same devices, with shardings kept out of the arrays' types."""
    kinds = (jax.sharding.AxisType.Auto,) * len(mesh.axis_names)
    return Mesh(mesh.devices, mesh.axis_names, axis_types=kinds)


def over_mesh(function: Callable[..., PyTree], mesh: Mesh, inputs: Any, outputs: Any) -> Any:
    return jax.shard_map(
        function, mesh=automatic(mesh), in_specs=inputs, out_specs=outputs, check_vma=False
    )


def map_over(function: Callable[[PyTree], PyTree], rows: PyTree, mesh: Mesh | None) -> PyTree:
    """`function` of every row, with the rows dealt out to the mesh's devices."""

    def on_one_device(rows: PyTree) -> PyTree:
        # Under vmap both sides of every branch run, which only an accelerator makes up for.
        return (
            lax.map(function, rows) if jax.default_backend() == "cpu" else jax.vmap(function)(rows)
        )

    if mesh is None:
        return on_one_device(rows)
    check_mesh(mesh)
    count = len(jax.tree.leaves(rows)[0])
    # Spare devices repeat the last row.
    padded = take(rows, jnp.minimum(jnp.arange(count + -count % mesh.size), count - 1))
    split = jax.P(mesh.axis_names)

    def local(rows: PyTree) -> PyTree:
        return jax.tree.map(
            lambda leaf: lax.all_gather(leaf, mesh.axis_names, tiled=True)[:count],
            on_one_device(rows),
        )

    return over_mesh(local, mesh, split, jax.P())(padded)


def resample_across(
    resampler: Resampler, key: jax.Array, cloud: PyTree, log_weights: jax.Array, axis_name: Any
) -> PyTree:
    """An equally weighted cloud on every device, each drawn from the whole.

    Each device resamples its own particles and deals them out evenly; each then resamples
    what it received, weighted by the senders' totals. Both stages are unbiased.
    """
    num_devices, size = lax.axis_size(axis_name), len(log_weights)
    share = -(-size // num_devices)
    key = random.fold(key, lax.axis_index(axis_name))
    log_mass = log_mean_exp(log_weights)
    relative = jnp.where(log_mass == -jnp.inf, 0, log_weights - log_mass)
    ancestors = draw_ancestors(resampler, random.fold(key, 0), relative, share * num_devices)
    dealt = take(cloud, ancestors.reshape(share, num_devices).T.ravel())
    received = jax.tree.map(lambda leaf: lax.all_to_all(leaf, axis_name, 0, 0, tiled=True), dealt)
    log_masses = lax.all_gather(log_mass, axis_name)
    relative = jnp.repeat(log_masses - log_mean_exp(log_masses), share)
    return take(received, draw_ancestors(resampler, random.fold(key, 1), relative, size))
