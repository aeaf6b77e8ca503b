"""What is known of JAX's primitives. Whatever is not listed here is unknown to the analyses."""

from typing import Any

from jax.extend import core


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


ORDERINGS = _names("lt le gt ge lt_to le_to")
EQUALITIES = _names("eq ne eq_to")
ROUNDINGS = _names("floor ceil round sign rem")
DISCONTINUOUS = (
    ORDERINGS
    | EQUALITIES
    | ROUNDINGS
    | _names("argmax argmin sort top_k convert_element_type SearchSorted")
)
# Each takes a key, and gives randomness of its own.
DRAWS = _names("random_bits random_gamma random_poisson random_unwrap")
_CALLS = _names(
    """jit call closed_call core_call eval_jaxpr checkpoint remat remat2 RematTraced shard_map
    custom_vmap_call xla_metadata_call"""
)
# Their derivative is the one that their author states.
CUSTOM_DERIVATIVES = _names("custom_jvp_call CustomJVPTraced custom_vjp_call CustomVJPTraced")
REVERSE_ONLY = _names("custom_vjp_call CustomVJPTraced")

# Linear in all their operands together.
LINEAR = _names(
    """add add_any sub neg copy broadcast_in_dim reshape transpose rev slice squeeze concatenate
    stack unstack split tile pad reduce_sum cumsum reduce_window_sum fft real imag conj complex
    convert_element_type device_put name optimization_barrier sharding_constraint reshard pvary
    psum all_gather stage jsmc_kernel_end"""
)
# Linear in the operands at these positions together, while the others are constant.
LINEAR_IN = {
    "div": {0},
    "dynamic_slice": {0},
    "gather": {0},
    "dynamic_update_slice": {0, 1},
    "scatter": {0, 2},
    "scatter-add": {0, 2},
    "scatter-sub": {0, 2},
    "triangular_solve": {1},
    "tridiagonal_solve": {3},
}
# Linear in any one operand, while the others are constant.
PRODUCTS = _names("mul dot_general conv_general_dilated scatter-mul")
# Continuous, but constant over whole regions: exactly, or once rounded.
FLATTENING = _names(
    """abs max min clamp reduce_max reduce_min cummax cummin reduce_window_max reduce_window_min
    scatter-max scatter-min sort top_k tanh logistic erf erfc reduce_precision"""
)
# The signs of a decomposition's vectors are not counted, as they cancel in ordinary use.
CONTINUOUS = (
    LINEAR
    | frozenset(LINEAR_IN)
    | PRODUCTS
    | FLATTENING
    | _names(
        """exp exp2 exp2m1 expm1 log log1p log2 log2p1 sqrt rsqrt cbrt square pow integer_pow sin
        cos tan asin acos atan sinh cosh asinh acosh atanh sinpi cospi tanpi asinpi acospi
        atanpi erf_inv lgamma digamma polygamma zeta igamma igammac igamma_grad_a
        regularized_incomplete_beta bessel_i0e bessel_i1e fma fmuladd one_minus_square polynomial
        nextafter reduce_prod cumprod cumlogsumexp cholesky cholesky_update symmetric_product eigh
        svd qr custom_linear_solve random_gamma select_n"""
    )
)
INTERPOLATION = "numpy/lax_numpy.py", "_interp"
SIGNED_DETERMINANT = "numpy/linalg.py", "slogdet"
# Continuous on the real line, but with a cut in the complex plane.
CUT = _names("log log1p log2 log2p1 sqrt rsqrt cbrt pow asin acos atan asinh acosh atanh")
# NaN over part of the real line.
PARTIAL = CUT - _names("cbrt atan asinh")
# JAX's functions in these files guard their own NaN, and stay continuous.
GUARDED = "ops/", "nn/", "scipy/", "random", "lax/other", "numpy/ufuncs", "numpy/linalg"
# Continuous functions that JAX itself writes with comparisons or pivots, by file.
CONTINUOUS_IN_JAX = {
    "nn/functions.py": _names("leaky_relu elu celu selu hard_tanh sparse_plus sparse_sigmoid"),
    "numpy/linalg.py": _names("solve inv det _det slogdet _slogdet_lu"),
    "numpy/ufuncs.py": _names("hypot sinc"),
    "lax/linalg.py": _names("_solve _lu_solve"),
    "scipy/linalg.py": _names("expm _solve"),
    "scipy/special.py": _names("ndtr _ndtr ndtri _ndtri betaln entr"),
    "third_party/scipy/betaln.py": _names("betaln"),
}


def name_of(equation: Any) -> str:
    """The primitive's name or, for one of JAX's high-level operations, its class's."""
    operation = equation.params.get("_prim")
    return equation.primitive.name if operation is None else type(operation).__name__


def body_of(equation: Any) -> Any:
    """The jaxpr of a call, with or without a custom derivative, if it can be had."""
    options = equation.params
    if name_of(equation) not in _CALLS | CUSTOM_DERIVATIVES:
        return None
    holder = getattr(options.get("_prim"), "traced", options.get("_prim"))
    bodies = [options.get(key) for key in ("jaxpr", "call_jaxpr", "call")]
    for body in [*bodies, getattr(holder, "jaxpr", None)]:
        if body is not None and len(getattr(body, "jaxpr", body).invars) == len(equation.invars):
            return body
    return None


def uses(jaxpr: Any, names: frozenset[str]) -> bool:
    """Whether any of these primitives occurs, other than behind a custom rule for forward mode."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        if (name := name_of(equation)) in names:
            return True
        inner = [*core.jaxprs_in_params(equation.params)] or [body_of(equation)]
        if name not in CUSTOM_DERIVATIVES and any(x is not None and uses(x, names) for x in inner):
            return True
    return False
