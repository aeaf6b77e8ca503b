"""pypomp's searches of its own Dacca and London models, sized to take a given time.

A few trial passes set the size, and their time is pypomp's for free.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pypomp
import pypomp.functional

_DACCA = {"gamma": "gamma", "epsilon": "epsilon", "m": "m", "sigma": "sigma", "tau": "tau"} | {
    "trend": "beta_trend",
    "log_beta": [f"bs{k}" for k in range(1, 7)],
    "log_omega": [f"omegas{k}" for k in range(1, 7)],
    "shares": ["S_0", "I_0", "R1_0", "R2_0", "R3_0"],
}
_DACCA_FIXED = {"rho": 0.0, "c": 1.0, "alpha": 1.0, "delta": 0.02, "Y_0": 0.0}
_LONDON = {
    name: name
    for name in ("R0", "sigma", "gamma", "alpha", "iota", "psi", "rho", "amplitude", "cohort")
} | {"sigma_se": "sigmaSE", "shares": ["S_0", "E_0", "I_0", "R_0"]}
# pomp's customary steps, which cool to a tenth, and pypomp's default discount.
_STEP, _INITIAL_STEP, _COOLING, _RATE, _DISCOUNT = 0.02, 0.1, 0.1, 0.02, 0.97


def _theirs(params: Any, names: dict[str, Any], fixed: dict[str, float]) -> dict[str, float]:
    pairs = (
        zip(np.ravel(x).tolist(), np.ravel(params[name]).tolist(), strict=True)
        for name, x in names.items()
    )
    return {name: value for part in pairs for name, value in part} | fixed


def _ours(theta: dict[str, float], names: dict[str, Any]) -> Any:
    return {
        name: theta[x] if isinstance(x, str) else np.array([theta[k] for k in x])
        for name, x in names.items()
    }


def evaluator(
    name: str, params: Any, length: int, count: int, has_gradient: bool
) -> Callable[[jax.Array], jax.Array]:
    """The log-likelihood of the first `length` rows from a key, by a program that is compiled."""
    if name == "dacca":
        theta, model = _theirs(params, _DACCA, _DACCA_FIXED), pypomp.models.dacca()
    else:
        theta = _theirs(params, _LONDON, {"mu": 0.02})
        options = pypomp.PompParameters(theta), "001"
        model = pypomp.models.UKMeasles.pomp("London", *options, clean=True)
    whole = model.to_struct()
    struct = whole._replace(
        ys=whole.ys[:length], times=whole.times[:length], nstep_array=whole.nstep_array[:length]
    )
    if has_gradient:
        theta = model.par_trans.to_est(theta)
    row = jax.numpy.array([[theta[name] for name in struct.param_names]])

    def value(row: jax.Array, key: jax.Array) -> jax.Array:
        if has_gradient:
            return -pypomp.functional.mop(struct, row, count, _DISCOUNT, key[None]).sum()
        return pypomp.functional.pfilter(struct, row, count, key[None, None])["logLik"].sum()

    compiled = jax.jit(jax.value_and_grad(value) if has_gradient else value)
    return lambda key: jax.tree.leaves(jax.block_until_ready(compiled(row, key)))[0]


def _within(seconds: float, run: Callable[[int], None]) -> None:
    """`run(count)` always begins at the same parameters."""
    durations = []
    for count in (2, 2):
        began = time.perf_counter()
        run(count)
        durations.append(time.perf_counter() - began)
    run(max(int((seconds - durations[0] + durations[1]) / (durations[1] / 2)), 2))


def _iterated(
    model: Any, starts: list[Any], names: Any, fixed: Any, count: int, seconds: float
) -> None:
    sizes = {name: 0.0 if name in fixed else _STEP for name in starts[0]}
    sizes |= dict.fromkeys(names["shares"], _INITIAL_STEP)

    def run(passes: int) -> None:
        steps = pypomp.RWSigma(sizes, init_names=names["shares"])
        steps = steps.geometric_cooling(_COOLING ** (50 / passes))
        model.mif(count, passes, steps, key=jax.random.key(0), theta=pypomp.PompParameters(starts))

    _within(seconds, run)


def _best(model: Any) -> dict[str, float]:
    model.pfilter(1000, key=jax.random.key(1), reps=3)
    return model.theta.params(as_list=True)[int(np.nanargmax(model.results()["logLik"]))]


def dacca(starts: list[Any], seconds: float) -> Any:
    """IF2 from every start for half of the time, and then Adam from the best."""
    model = pypomp.models.dacca()
    _iterated(
        model,
        [_theirs(x, _DACCA, _DACCA_FIXED) for x in starts],
        _DACCA,
        _DACCA_FIXED,
        1000,
        seconds / 2,
    )
    start = _best(model)

    def run(count: int) -> None:
        rates = pypomp.LearningRate(
            {name: 0.0 if name in _DACCA_FIXED else _RATE for name in start}
        )
        theta, options = (
            pypomp.PompParameters(start),
            {"optimizer": pypomp.Adam(), "alpha": _DISCOUNT},
        )
        model.train(
            1000,
            count,
            rates.cosine_decay(0.05, count),
            key=jax.random.key(2),
            theta=theta,
            **options,
        )

    _within(seconds / 2, run)
    return _ours(model.theta.params(as_list=True)[0], _DACCA)


def london(start: Any, seconds: float) -> Any:
    """IF2 alone, as pypomp's gradient is only for continuous states."""
    theta = _theirs(start, _LONDON, {"mu": 0.02})
    model = pypomp.models.UKMeasles.pomp("London", pypomp.PompParameters(theta), "001", clean=True)
    _iterated(model, [theta], _LONDON, {"mu": 0.02}, 1000, seconds)
    return _ours(model.theta.params(as_list=True)[0], _LONDON)
