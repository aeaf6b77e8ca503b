"""Special functions in plain arithmetic, which a CPU vectorises."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# Minimax rational fits of z / (1 - t) in w = -log(t (2 - t)), where t = P(|Z| > z), by precision.
# Their relative errors are below 1e-7 for t >= 2**-31, and 3e-15 for t >= 2**-63.
_NORMAL_NUMERATORS = {
    32: (1.25331425, 0.449350639, 0.0888819085, 0.0117123594, 9.8124946e-4, 2.97896294e-5),
    64: (
        1.2533141373154972, 0.4723124671775357, 0.13011334376810874, 0.025480600480741862,
        3.821660292276804e-3, 4.5343117771568794e-4, 4.274772876736175e-5, 3.2076910692446806e-6,
        1.932545234003617e-7, 9.421468924049774e-9, 3.2367060972846887e-10, 8.974794562916389e-12,
        4.791732241692344e-14, -1.0209303387681198e-17,
    ),
}  # fmt: skip
_NORMAL_DENOMINATORS = {
    32: (1.0, 0.0967328368, 0.0325518574, 2.21043335e-3, 1.70144677e-4, 1.03816849e-6),
    64: (
        1.0, 0.11505143763628786, 0.06066299526225602, 5.584568140200945e-3,
        1.2442730148789522e-3, 8.712453369617258e-5, 1.0232189507737859e-5, 5.201451900733504e-7,
        3.5625744808252605e-8, 1.190201893750142e-9, 4.490978075304339e-11, 6.024990701995285e-13,
        8.617620641409853e-16, -6.6313831249653e-19,
    ),
}  # fmt: skip
# Fit of log(1 + x) / x for 1 + x between the roots of 1/2 and 2. The log's error is below 4e-8.
_LOG_SERIES = (
    0.999999847, -0.500006969, 0.333356881, -0.249577806,
    0.198853611, -0.17363153, 0.163385562, -0.0991365612,
)  # fmt: skip
# The same log over s = x / (2 + x), in powers of s squared. Its relative error is below 2e-16.
_WIDE_LOG_SERIES = (
    2.0000000000000004, 0.6666666666655223, 0.40000000062012436, 0.2857141598181542,
    0.22223437123722994, 0.18121856591922914, 0.168385418313195,
)  # fmt: skip
# Fits of sin(x pi / 2) / x on [-1, 1], in powers of x squared. Their errors are 7e-9 and 2e-16.
_SINE_SERIES = {
    32: (1.57079632, -0.64596376, 0.0796899183, -4.67414384e-3, 1.51671704e-4),
    64: (
        1.5707963267948963, -0.6459640975062232, 0.07969262624568337, -4.681754131447062e-3,
        1.604411695631063e-4, -3.5988107063136794e-6, 5.688318064017795e-8, -6.449471237809134e-10,
    ),
}  # fmt: skip
# Fit of (exp(x) - 1) / x for x within log(2) / 2 of 0. Its error is 2e-17.
_EXP_SERIES = (
    1.0, 0.5000000000000006, 0.1666666666666667, 0.041666666666573066, 8.333333333326136e-3,
    1.388888893251478e-3, 1.9841269874820627e-4, 2.480150431378554e-5, 2.7557255400206422e-6,
    2.7626371065696354e-7, 2.5105217004720745e-8,
)  # fmt: skip
# The first part ends in enough zeros that its products with exponents are exact.
_LOG_TWO_PARTS = (0.6931471803691238, 1.9082149292705877e-10)


def polynomial(x: Any, coefficients: Sequence[Any]) -> Any:
    """Horner's rule, constant term first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _in_two_chains(x: jax.Array, coefficients: Sequence[float]) -> jax.Array:
    """`polynomial`, with half as many operations that wait for one another."""
    even, odd = (polynomial(x * x, coefficients[first::2]) for first in (0, 1))
    return even + x * odd


def ordinary_log(x: jax.Array) -> jax.Array:
    """The log of a positive, normal number. XLA's takes any, and in float64 one at a time."""
    real = np.finfo(x.dtype)
    integer = np.dtype(f"int{real.bits}")
    root_half = x.dtype.type(math.sqrt(0.5)).view(integer)
    above = lax.bitcast_convert_type(x, integer) - root_half
    excess = lax.bitcast_convert_type((above & (2**real.nmant - 1)) + root_half, x.dtype) - 1
    exponent = (above >> real.nmant).astype(jnp.int32).astype(x.dtype)
    if real.bits == 32:
        return _in_two_chains(excess, _LOG_SERIES) * excess + exponent * math.log(2)
    ratio = excess / (2 + excess)
    return _in_two_chains(ratio * ratio, _WIDE_LOG_SERIES) * ratio + exponent * math.log(2)


def _wide_exp(x: jax.Array) -> jax.Array:
    exponent = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - exponent * _LOG_TWO_PARTS[0] - exponent * _LOG_TWO_PARTS[1]
    # Adding 2**52 leaves a whole number in a float's lowest bits.
    biased = lax.bitcast_convert_type(exponent + (2.0**52 + 1023), jnp.int64)
    power = lax.bitcast_convert_type(biased << 52, x.dtype)
    return jnp.where(x < -708, 0, (1 + rest * _in_two_chains(rest, _EXP_SERIES)) * power)


def bounded_exp(x: jax.Array) -> jax.Array:
    """The exponential, for `x` up to 709. In float64, XLA's takes twice as long."""
    return _wide_exp(x) if x.dtype == jnp.float64 else jnp.exp(x)


def quarter_sine(quarters: jax.Array) -> jax.Array:
    """The sine of an angle of -1 to 1 quarter turns."""
    series = _SINE_SERIES[np.finfo(quarters.dtype).bits]
    return quarters * _in_two_chains(quarters * quarters, series)


@jax.jit
def normal_quantile(tail: jax.Array, is_positive: jax.Array) -> jax.Array:
    """The z of the given sign for which a standard normal has ``P(|Z| > |z|) = tail``."""
    precision = np.finfo(tail.dtype).bits
    series = polynomial if precision == 32 else _in_two_chains
    w = -ordinary_log(tail * (2 - tail))
    signed = jnp.where(is_positive, 1 - tail, tail - 1)
    # XLA repeats cheap work for each use of a value, but stops at a division.
    return (
        signed
        * series(w, _NORMAL_NUMERATORS[precision])
        / series(w, _NORMAL_DENOMINATORS[precision])
    )


def spacing_and_inverse(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`jnp.spacing` of a positive `x`, and its reciprocal, from the exponent's bits alone."""
    limits = jnp.finfo(x.dtype)
    integer, one = np.dtype(f"int{limits.bits}"), np.ones((), x.dtype)
    power = lax.bitcast_convert_type(x, integer) >> limits.nmant << limits.nmant
    inverse = one.view(integer) - (power - one.view(integer))
    as_float = functools.partial(lax.bitcast_convert_type, new_dtype=x.dtype)
    return as_float(power) * limits.eps, as_float(inverse) / limits.eps
