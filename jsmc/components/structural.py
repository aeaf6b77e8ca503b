"""A sum of components, as a state-space model."""

import collections
import itertools
import math
from typing import Any

import jax
import numpy as np

from jsmc._data import convert
from jsmc._data.columns import without_names
from jsmc._util import caches, checks, trees
from jsmc._util.options import entry_point
from jsmc._util.trees import PyTree
from jsmc.calls import ByIdentity
from jsmc.components.base import Component, Parameters, Sketch
from jsmc.components.families import FAMILIES, Family
from jsmc.components.form import StructuralForm
from jsmc.components.regression import require_columns

# An unknown start that cannot be diffuse has this many times the data's standard deviation.
_WIDTH = 5.0

_MOST_LENGTHS_IN_A_SEASON = 100


def _one_series(observations: PyTree) -> np.ndarray:
    values = without_names(observations)
    if not hasattr(values, "shape") or values.size != len(values):
        raise ValueError(
            "observations must be one series, but has several columns. Pass one of them, and any "
            "covariates as inputs."
        )
    return np.asarray(values, float).ravel()


def _check_counts(values: np.ndarray, exposure: np.ndarray, law: str | None) -> None:
    is_bad = (values < 0) | (values != np.round(values)) | ~(exposure >= 0)
    if law == "binomial":
        is_bad |= (values > exposure) | (exposure != np.round(exposure))
    if len(rows := np.flatnonzero(is_bad & ~np.isnan(values))):
        raise ValueError(
            f"law={law!r} needs counts, but row {rows[0]} of observations is {values[rows[0]]:g}, "
            f"with an exposure of {exposure[rows[0]]:g}. For a binomial law, exposure is the "
            "number of trials. Mark what is missing with NaN."
        )


def _sketch(
    linked: np.ndarray, covariates: dict[str, PyTree], family: Family, terms: tuple[Component, ...]
) -> Sketch:
    """By least squares on a constant, time and the covariates."""
    leaves = [np.reshape(leaf, (len(linked), -1)) for leaf in jax.tree.leaves(covariates)]
    design = np.hstack([np.zeros((len(linked), 0)), *leaves]).astype(float)
    is_seen = np.isfinite(linked)
    if len(rows := np.flatnonzero(is_seen & ~np.isfinite(design).all(axis=1))):
        raise ValueError(
            f"inputs is missing at row {rows[0]}, which is observed. Fill it in, or make that "
            "observation NaN too."
        )
    if is_seen.sum() < 3:
        raise ValueError("observations has fewer than 3 values, too few to start a model from.")
    times, linked, design = (
        np.linspace(-1, 1, len(linked))[is_seen],
        linked[is_seen],
        design[is_seen],
    )
    sizes = np.sqrt(np.mean(design**2, axis=0))
    sizes[sizes == 0] = 1
    regressors = np.column_stack([np.ones_like(times), times, design / sizes])
    is_free = [any(x.has_level for x in terms), any(x.has_slope for x in terms)]
    fitted = regressors[:, is_free + [True] * len(sizes)]
    if fitted.size and np.linalg.matrix_rank(fitted, rtol=1e-6) < fitted.shape[1]:
        raise ValueError(
            "The regression's effects cannot be told apart: over the observed rows, a column of "
            "inputs is zero, a combination of the others, or a constant or straight line that "
            "another component already takes up. Leave that column out."
        )
    coefficients = np.linalg.lstsq(regressors, linked, rcond=1e-6)[0][2:] / sizes
    rest = linked - design @ coefficients
    spread = linked.std() + abs(np.mean(linked - rest)) + family.is_for_counts or 1.0

    def like_a_row(vector: np.ndarray) -> dict[str, PyTree]:
        return trees.unflattener(trees.row(covariates, 0))(vector)  # type: ignore[no-any-return,arg-type]

    return Sketch(
        first=float(np.median(rest[:3])),
        mean=float(rest.mean()),
        step=float(np.diff(rest).std() or spread / 100),
        width=math.inf if family.is_gaussian else float(_WIDTH * spread),
        coefficients=like_a_row(coefficients),
        sizes=like_a_row(sizes),
    )


def _check_terms(terms: tuple[Component, ...]) -> None:
    for first, second in itertools.combinations(terms, 2):
        if (first.has_level and second.has_level) or first.frequencies & second.frequencies:
            raise ValueError(
                f"{first} and {second} can take up the same constant or wave, so the data cannot "
                "tell them apart. Leave one out, or give a season fewer harmonics."
            )
    name, count = collections.Counter(term.name for term in terms).most_common(1)[0]
    if count > 1 or any(term.name == "fitted" for term in terms):
        raise ValueError(f"Two components are called {name!r}. Give one another name=.")


def _checked_fixed(fixed: Any, parameters: Parameters) -> dict[str, PyTree]:
    if not isinstance(fixed, dict):
        raise TypeError("fixed must be a dict of parameters' values, such as {'slope_sd': 0}.")
    if absent := [name for name in fixed if name not in parameters]:
        raise ValueError(f"fixed names {absent[0]!r}, but the parameters are {list(parameters)}.")

    def spread(name: str, value: Any) -> PyTree:
        start, rule = parameters[name]
        values = value if isinstance(value, dict) else jax.tree.map(lambda _: value, start)
        try:
            values = jax.tree.map(lambda x, y: 1.0 * np.broadcast_to(y, np.shape(x)), start, values)
        except ValueError:
            raise ValueError(
                f"fixed[{name!r}] must be one number, or be shaped like {start}. To hold only a "
                "part of it, set that in the start, and give fit constraints.fixed for it."
            ) from None
        if any(np.isnan(rule.unconstrain(leaf)).any() for leaf in jax.tree.leaves(values)):
            raise ValueError(f"fixed[{name!r}] is {value}, which is not {rule}, nor on its edge.")
        return values

    return {name: spread(name, value) for name, value in fixed.items()}


@entry_point
@caches.static_copy
class StructuralModel(StructuralForm):
    """A `StateSpaceModel` of one series, whose signal is a sum of components.

    The data set only the starting values and the width of any unknown start, so pass them again to
    `fit` and to every other method. With a normal law an unknown start is diffuse, as in
    `kalman_filter`. With any other it is normal, and about five times as wide as the data. Models
    that differ only in their series' values share their compiled programs.

    Args:
        components: One component, or several joined by ``+``.
        observations: The series. NaN marks what is missing.
        inputs: Any covariates and exposure, with a row for each step.
        law: How the signal is observed: "normal" (with the parameter `noise_sd`), "student_t"
            (`noise_scale` and `df`), "poisson" or "negative_binomial" (`size`) with the signal as
            the log of the mean, "binomial" with it as the log-odds, or None for no noise.
        exposure: For counts, a number or the name of a column of `inputs`. It multiplies the mean,
            or is a binomial's number of trials. The default is 1.
        fixed: Values for any parameters that are not to be estimated.

    Attributes:
        start: A dict with a starting value for each parameter that is not fixed.
        constraints: Where those may lie. `fit` applies them unless it is given others.

    Raises:
        ValueError: If the data do not suit the law, or the components cannot be told apart.

    Examples:
        >>> from jsmc.components import Level, StructuralModel
        >>> flows = jsmc.datasets.nile()
        >>> model = StructuralModel(Level(), flows)
        >>> fitted = jsmc.fit(jax.random.key(0), model, model.start, flows)
        >>> print(f"{fitted.log_likelihood:.1f}")
        -632.5
    """

    __hash__ = ByIdentity.__hash__

    def __init__(
        self,
        components: Component,
        observations: PyTree,
        *,
        inputs: PyTree = None,
        law: str | None = "normal",
        exposure: str | float | None = None,
        fixed: dict[str, Any] | None = None,
    ) -> None:
        if not isinstance(components, Component):
            raise TypeError(
                f"components is {checks.brief(components)}. Give some from jsmc.components, joined "
                "by +, such as Trend() + Seasonal(12)."
            )
        if not isinstance(law, str | None) or law not in FAMILIES:
            raise ValueError(f"law is {checks.brief(law)}. Give one of {list(FAMILIES)}.")
        if trees.is_traced((observations, inputs)):
            raise TypeError(
                "The data are traced, as they are under jit, but the model needs their values to "
                "choose its start. Make the model outside jit, and use it inside."
            )
        observations, inputs = jax.device_get(convert.as_series(observations, inputs))
        self._law, self._exposure = law, self._checked(exposure, inputs, law)
        self._terms = tuple(term.reading(inputs, exposure) for term in components.terms())
        _check_terms(self._terms)
        values = _one_series(observations)
        if (period := self._period) > _MOST_LENGTHS_IN_A_SEASON * len(values):
            checks.warn(
                f"A season of {period:g} rows cannot be told from a trend in {len(values)} rows, "
                "and rounding may decide the results. Drop that component."
            )
        exposures = np.broadcast_to(self._exposure_at(inputs), values.shape)
        if self._family.is_for_counts:
            _check_counts(values, exposures, law)
        covariates = jax.device_get({term.name: term.covariates(inputs) for term in self._terms})
        linked = np.asarray(self._family.linked(values, exposures), float)
        self._sketch = _sketch(linked, covariates, self._family, self._terms)
        parameters = self._family.parameters(self._sketch)
        for term in self._terms:
            parameters |= term.parameters(self._sketch)
        self._fixed = _checked_fixed({} if fixed is None else fixed, parameters)
        free = {name: pair for name, pair in parameters.items() if name not in self._fixed}
        self.start = {name: jax.tree.map(_plain, pair[0]) for name, pair in free.items()}
        self.constraints = {name: pair[1] for name, pair in free.items()}
        form = self._form
        super().__init__(form.initial, form.transition, form.observation)
        if not jax.eval_shape(lambda: self._initial(self.start, None).center()):
            raise ValueError(
                f"{components} has no state, so it is a plain regression. Add a component that "
                "changes over time, such as Level() or ARIMA(1, 0, 0)."
            )

    @staticmethod
    def _checked(exposure: Any, inputs: PyTree, law: str | None) -> str | float:
        if exposure is not None and not FAMILIES[law].is_for_counts:
            raise ValueError(f"law={law!r} takes no exposure. Only the laws of counts do.")
        if isinstance(exposure, str):
            require_columns(inputs, [exposure], "exposure")
            return exposure
        if np.ndim(exposure):
            raise TypeError("exposure is an array. Make it a column of inputs, and give its name.")
        return checks.number_between(1 if exposure is None else exposure, "exposure", 1e-30)


def _plain(value: Any) -> Any:
    return np.array(value, float) if np.ndim(value) else float(value)
