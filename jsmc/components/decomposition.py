"""A structural model's components given all the data, with its residuals."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._data import convert, results
from jsmc._data.memory import labelled
from jsmc._data.results import result, static, untraced
from jsmc._fast import random
from jsmc._fast.programs import program
from jsmc._util import trees
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.components.form import StructuralForm
from jsmc.components.residuals import quantile_residuals, tests_of
from jsmc.components.structural import StructuralModel
from jsmc.gaussian import kalman, recursion
from jsmc.gaussian.algebra import Gaussian
from jsmc.gaussian.diffuse import Law
from jsmc.gaussian.results import KalmanResult
from jsmc.proposals import Twisted
from jsmc.smc.state import State
from jsmc.smoothing import Genealogy
from jsmc.smoothing.results import SmoothResult
from jsmc.smoothing.smoother import smooth


@result
class Decomposition:
    """The components at each of T steps, given all the observations.

    Printing it gives the tests of its residuals.

    Attributes:
        mean: For each of `names`, an array of shape ``(T,)``. `fitted` is the observation's mean.
            The others are on the signal's scale: that of the log or the log-odds, for counts.
        variance: Their variances, in the same shapes. One is infinite where the data cannot tell a
            component from another.
        names: `fitted`, and then the components in the model's order, with any slope and drifting
            coefficients.
        residuals: ``(T,)``: each observation's error of prediction from the earlier ones. Under the
            true model they are independent standard normals, also for counts. NaN where missing,
            and while the start is still unknown.
        log_likelihood: A scalar: the log-likelihood of the whole series.
        method: The smoother that ran.
        state: What `jsmc.forecast` goes on from.
        index: The data's own labels for the rows, such as dates, or None. JAX transformations drop
            it.
    """

    mean: dict[str, jax.Array]
    variance: dict[str, jax.Array]
    names: tuple[str, ...] = static()
    residuals: jax.Array
    log_likelihood: jax.Array
    method: str = static()
    state: Any
    _period: float = static()
    index: Any = untraced()

    @property
    def tests(self) -> dict[str, tuple[float, float]]:
        """A statistic and a p-value for the residuals' independence, normality and variance.

        The p-values make no allowance for estimated parameters, so they are somewhat too large.
        """
        return tests_of(np.asarray(self.residuals, float), self._period)

    def __repr__(self) -> str:
        lines = [f"{', '.join(self.names[1:])}, by {self.method}"]
        if trees.is_traced(self) or np.ndim(self.residuals) != 1 or not (tests := self.tests):
            return lines[0]
        width = max(map(len, tests))
        lines.append(f"{'tests of the residuals':{width}}{'statistic':>11}{'p-value':>9}")
        lines += [f"{name:{width}}{x:11.3g}{p:9.3f}" for name, (x, p) in tests.items()]
        return "\n".join(lines)

    def to_dataframe(self) -> Any:
        """One row per step, under the data's own index."""
        fields = {"mean": self.mean, "variance": self.variance, "residual": self.residuals}
        return results.dataframe(self.index, self.residuals.shape[-1], **fields)


def _reports(model: StructuralForm, params: PyTree, x: PyTree, u: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.astype(float).reshape(()), model._reports(params, x, u))


@program
def _from_moments(
    model: StructuralForm, params: PyTree, inputs: PyTree, means: PyTree, laws: Law | Gaussian
) -> tuple[PyTree, PyTree]:
    def of_step(x: PyTree, law: Law | Gaussian, u: PyTree) -> tuple[PyTree, PyTree]:
        def reported(vector: jax.Array) -> jax.Array:
            return trees.flatten(_reports(model, params, trees.unflattener(x)(vector), u))

        mean, slope = _reports(model, params, x, u), jax.jacfwd(reported)(trees.flatten(x))
        return mean, trees.unflattener(mean)(law.variances_through(slope))

    return jax.vmap(of_step)(means, laws, inputs)  # type: ignore[no-any-return]


@program
def _from_paths(
    key: jax.Array, model: StructuralForm, params: PyTree, data: Any, smoothed: SmoothResult
) -> tuple[PyTree, PyTree, jax.Array, State]:
    def of_path(path: PyTree) -> PyTree:
        return jax.vmap(lambda x, u: _reports(model, params, x, u))(path, data[1])

    draws, count = jax.vmap(of_path)(smoothed.paths), trees.num_rows(smoothed.paths)
    values = trees.flatten(data[0])
    state = State(
        particles=trees.row(smoothed.paths, np.s_[:, -1]),
        relative_log_weights=jnp.zeros(count),
        ess=jnp.full((), count, float),
        log_normalizer_parts=jnp.append(smoothed.log_likelihood, 0),
        num_steps=jnp.int32(len(values)),
        last_resampled=jnp.int32(len(values)),
        impossible_step=smoothed.impossible_step,
        nan_step=smoothed.nan_step,
        key_data=jax.random.key_data(key),
    )
    return (
        jax.tree.map(lambda leaf: leaf.mean(axis=0), draws),
        jax.tree.map(lambda leaf: leaf.var(axis=0), draws),
        quantile_residuals(key, model, params, values, data[1]),
        state,
    )


@entry_point
def decompose(
    key: jax.Array,
    model: StructuralModel,
    params: PyTree,
    observations: PyTree,
    *,
    inputs: PyTree = None,
    num_particles: int = 2000,
) -> Decomposition:
    """Split a series into its components, and check the model by its residuals.

    With a normal law this is exact, by the Kalman smoother. With any other, the components come
    from the twisted filter's paths, and the residuals from a Gaussian approximation of the state.

    Args:
        key: A JAX random key, which a normal law does not use.
        model: A `StructuralModel`.
        params: Its parameters, such as a fit's `params`.
        observations: The series. NaN marks what is missing.
        inputs: Any covariates and exposure, with a row for each step.
        num_particles: How many paths to draw, if the law is not normal. The default is 2,000.

    Returns:
        A `Decomposition`. `plotting.components` draws it, and `forecast` goes on from it.

    Raises:
        TypeError: If the model is not a `StructuralModel`.

    Examples:
        >>> from jsmc.components import Level, StructuralModel, decompose
        >>> flows, params = jsmc.datasets.nile(), {"level_sd": 38.0, "noise_sd": 123.0}
        >>> parts = decompose(jax.random.key(0), StructuralModel(Level(), flows), params, flows)
        >>> print(parts.names, parts.mean["level"].shape)
        ('fitted', 'level') (100,)
    """
    if not isinstance(model, StructuralModel):
        raise TypeError(
            f"model must be a StructuralModel, but is a {type(model).__name__}. For any other, "
            "use kalman_smoother or smooth."
        )
    key, form, params = random.as_key(key), model._form, convert.as_params(params)
    data = convert.as_series(observations, inputs)
    smoothed: KalmanResult | SmoothResult
    if form._family.is_gaussian:
        smoothed, laws = recursion.smoothed(form, params, *data)
        kalman.warn_of_failures(smoothed, observations, unscented=False)
        mean, variance = _from_moments(form, params, data[1], smoothed.mean, laws)
        residuals, state = trees.flatten(smoothed.residuals), smoothed.state
        method = "the Kalman smoother"
    else:
        options: dict[str, Any] = {
            "num_particles": num_particles,
            "proposal": Twisted(),
            "method": Genealogy(),
        }
        smoothed = smooth(random.fold(key, 0), form, params, observations, inputs=inputs, **options)
        mean, variance, residuals, state = _from_paths(
            random.fold(key, 1), form, params, data, smoothed
        )
        method = f"the twisted filter with {num_particles} particles"
    names = list[str]()
    jax.eval_shape(
        lambda x, u: names.extend(form._reports(params, x, u)),
        *trees.row((smoothed.mean, data[1]), 0),
    )
    outcome = Decomposition(
        mean=mean,
        variance=variance,
        names=tuple(names),
        residuals=residuals,
        log_likelihood=smoothed.log_likelihood,
        method=method,
        state=state,
        _period=form._period,
    )
    return labelled(outcome, data, results.index_of(observations))  # type: ignore[no-any-return]
