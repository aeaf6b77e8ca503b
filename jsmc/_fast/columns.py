"""Rewrite a computation so that each small component of a cloud is a vector of its own.

XLA vectorises along an array's last axis, and hands small products and sums to libraries made
for large ones. A cloud of shape (N, 4) therefore runs several times slower than four of shape
(N,). This interpreter makes that change in a traced function, so models can be written with
vectors and matrices. An operation with no rule here runs unchanged, on restacked operands, and
so does one whose rule fails or gives another type.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jsmc._fast import thresholds
from jsmc._fast.fusion import KERNEL_END, stored
from jsmc._tracing.jaxprs import bind, evaluate, num_scan_operands, rewritten

_ELEMENTWISE = frozenset(
    """abs add add_any and atan2 bitcast_convert_type ceil convert_element_type copy cos div eq erf
    erf_inv erfc exp expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul
    ne neg not or pow rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical
    sign sin sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
_REDUCTIONS: dict[str, Any] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}


def _objects(shape: Sequence[int], entry: Callable[[tuple[int, ...]], Any]) -> np.ndarray:
    parts = np.empty(shape, object)
    for index in np.ndindex(*shape):
        parts[index] = entry(index)
    return parts


class _Columns:
    """An array as vectors along `axis`, held in a grid that has length 1 there."""

    def __init__(self, parts: np.ndarray, axis: int) -> None:
        self.parts, self.axis = parts, axis

    def whole(self) -> jax.Array:
        shape = list(np.delete(self.parts.shape, self.axis))
        stacked = jnp.stack(list(self.parts.flat), axis=0 if self.axis else 1)
        if self.axis == 0:
            return stacked.reshape(-1, *shape)
        return jnp.moveaxis(stacked.reshape(*shape, -1), -1, self.axis)


class _Joined(_Columns):
    """Columns that lie end to end in one `vector`, so that one kernel makes them all."""

    def __init__(self, vector: jax.Array, shape: Sequence[int], axis: int) -> None:
        self.vector, width = vector, len(vector) // math.prod(shape)
        self.starts = np.arange(0, len(vector), width).reshape(shape)
        super().__init__(_objects(shape, lambda i: vector[self.starts[i] :][:width]), axis)


def _whole(value: Any) -> Any:
    return value.whole() if isinstance(value, _Columns) else value


def _entry(value: Any, index: Sequence[int], axis: int | None = None) -> Any:
    """One entry of an array, or the vector along `axis` there; axes of length 1 broadcast."""
    if isinstance(value, _Columns):
        return value.parts[tuple(np.minimum(index, np.array(value.parts.shape) - 1))]
    shape = np.shape(value)
    if not shape:
        return value
    axis = None if axis is None or shape[axis] == 1 else axis
    start = [0 if k == axis else min(index[k], size - 1) for k, size in enumerate(shape)]
    end = [size if k == axis else start[k] + 1 for k, size in enumerate(shape)]
    return lax.squeeze(lax.slice(value, start, end), [k for k in range(len(shape)) if k != axis])


def _reduce_vectors(equation: Any, vectors: list[jax.Array]) -> jax.Array:
    """Combining a short vector's eighths fuses with what made it, and beats XLA's own reduction."""
    combine, length = _REDUCTIONS[equation.primitive.name], len(vectors[0])
    if length < thresholds.SHORTEST_FOLDED:
        return bind(equation, [jnp.stack(vectors)], axes=(1,))
    if length >= thresholds.SHORTEST_LIBRARY_REDUCTION:
        return jnp.stack([bind(equation, [x], axes=(0,)) for x in vectors])
    width = length // 8
    folded = [
        functools.reduce(combine, (lax.slice(x, [k * width], [(k + 1) * width]) for k in range(8)))
        for x in vectors
    ]
    # Under vmap, XLA's library would take over a lone vector's sums, and need each eighth copied.
    rows = jnp.stack(folded) if len(folded) > 1 else stored(folded[0])[None]
    found = bind(equation, [rows], axes=(1,))
    if length % 8:
        found = combine(found, _reduce_vectors(equation, [x[8 * width :] for x in vectors]))
    return found


class _Interpreter:
    def __init__(self, length: int, keep_rules: bool) -> None:
        self.length, self.keep_rules = length, keep_rules

    def axis_of(self, variable: Any) -> int | None:
        """The particles' axis, if the array is one to split."""
        shape = getattr(variable.aval, "shape", ())
        if (
            shape.count(self.length) != 1
            or not 0 < math.prod(shape) <= self.length * thresholds.MOST_COLUMNS
        ):
            return None
        return (
            None
            if jnp.issubdtype(variable.aval.dtype, jax.dtypes.extended)
            else shape.index(self.length)
        )

    def is_needed(self, jaxpr: Any) -> bool:
        """Whether anything in it would change; keys, the usual (N, 2) integers, do not count."""

        def splits(variable: Any) -> bool:
            aval = variable.aval
            return self.axis_of(variable) is not None and aval.ndim > 1 and aval.dtype != np.uint32

        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        return any(map(splits, jaxpr.invars)) or any(
            any(map(splits, equation.outvars))
            or (
                equation.primitive.name in _REDUCTIONS
                and self.axis_of(equation.invars[0]) is not None
            )
            or any(map(self.is_needed, _inner_jaxprs(equation)))
            for equation in jaxpr.eqns
        )

    def grid(self, value: Any, shape: Sequence[int], axis: int) -> np.ndarray:
        if isinstance(value, _Columns):
            return value.parts
        return _objects(_narrow(shape, axis), lambda index: _entry(value, index, axis))

    def evaluate(self, jaxpr: Any, operands: Sequence[Any]) -> list[Any]:
        def simplest(output: Any) -> Any:
            is_vector = isinstance(output, _Columns) and output.parts.ndim == 1
            return output.parts[0] if is_vector else output

        def run(equation: Any, values: list[Any]) -> Any:
            outputs = self.try_rule(equation, values)
            if outputs is None:
                return bind(equation, [_whole(value) for value in values])
            outputs = [simplest(output) for output in outputs]
            return outputs if equation.primitive.multiple_results else outputs[0]

        return evaluate(jaxpr, operands, run)

    def try_rule(self, equation: Any, values: list[Any]) -> list[Any] | None:
        """The outputs by a rule here; None if there is none, or it meets what it does not know."""
        try:
            outputs = self.apply(equation, values)
        except Exception:  # the plain operation then raises whatever is not the rule's own fault
            return None
        if outputs is None:
            return None
        outputs = outputs if equation.primitive.multiple_results else [outputs]
        is_sound = len(outputs) == len(equation.outvars) and all(
            map(self.has_type, outputs, equation.outvars)
        )
        return outputs if is_sound else None

    def has_type(self, value: Any, variable: Any) -> bool:
        if not isinstance(value, _Columns):
            return jnp.shape(value) == getattr(variable.aval, "shape", ())
        kind = variable.aval
        if isinstance(value, _Joined):
            return True
        return (
            value.axis == self.axis_of(variable)
            and value.parts.shape == _narrow(kind.shape, value.axis)
            and all((x.shape, x.dtype) == ((self.length,), kind.dtype) for x in value.parts.flat)
        )

    def apply(self, equation: Any, values: list[Any]) -> Any:
        """The equation's outputs, or None to run it unchanged."""
        name, inner = equation.primitive.name, _inner_jaxprs(equation)
        if inner:
            has_columns = any(isinstance(value, _Columns) for value in values)
            if not has_columns and not any(map(self.is_needed, inner)):
                return None
            if name in ("jit", "closed_call") or (
                name == "custom_jvp_call" and not self.keep_rules
            ):
                return self.evaluate(inner[0], values)
            if name in ("checkpoint", "remat", "remat2"):
                return self.checkpoint(equation, values)
            if name == "cond" and equation.params.get("branches_platforms") is None:
                return self.cond(equation, values)
            return self.scan(equation, values) if name == "scan" else None
        if name in _REDUCTIONS:
            return self.reduce(equation, values[0])
        if name == KERNEL_END and isinstance(values[0], _Columns):
            parts, along = values[0].parts, values[0].axis
            return _Columns(_objects(parts.shape, lambda i: bind(equation, [parts[i]])), along)
        variables = [*equation.invars, *equation.outvars]
        if not any(self.axis_of(v) is not None and v.aval.ndim > 1 for v in variables):
            return None
        if name == "concatenate" and equation.params["dimension"] in map(
            self.axis_of, variables[:-1]
        ):
            return self.lengthen(equation, values)
        if name == "dot_general":
            return self.dot(equation, *values)
        if not equation.outvars or (axis := self.axis_of(equation.outvars[0])) is None:
            return None
        if name in _ELEMENTWISE:
            return self.elementwise(equation, values, axis)
        if name == "dynamic_slice":
            return self.window(equation, values[0], values[1 + axis], axis)
        if name == "gather":
            return self.gather(equation, values[0], values[1], axis)
        parts = self.rearrange(equation, values, axis)
        if parts is None:
            return None
        if not equation.primitive.multiple_results:
            return _Columns(parts, axis)
        return [_Columns(part, axis) for part in parts]

    def elementwise(self, equation: Any, values: list[Any], axis: int) -> _Columns | None:
        shape = equation.outvars[0].aval.shape
        if any(v.aval.ndim not in (0, len(shape)) for v in equation.invars):
            return None

        def entry(index: tuple[int, ...]) -> Any:
            operands = [_entry(value, index, axis) for value in values]
            if equation.primitive.name in ("select_n", "add_any"):
                operands = [jnp.broadcast_to(operand, (self.length,)) for operand in operands]
            return bind(equation, operands)

        return _Columns(_objects(_narrow(shape, axis), entry), axis)

    def rearrange(self, equation: Any, values: list[Any], axis: int) -> Any:
        """Operations that only move entries act on the grid, if the particles' axis stays whole."""
        name, options, shape = (
            equation.primitive.name,
            equation.params,
            equation.outvars[0].aval.shape,
        )
        narrow = _narrow(shape, axis)
        if name == "iota" and options["dimension"] != axis:
            return _objects(
                narrow, lambda i: jnp.full(self.length, i[options["dimension"]], options["dtype"])
            )
        if not values:
            return None
        before = equation.invars[0].aval.shape
        if name == "broadcast_in_dim" and self.length not in before:
            kept = options["broadcast_dimensions"]
            return _objects(
                narrow,
                lambda i: lax.broadcast(_entry(values[0], [i[k] for k in kept]), (self.length,)),
            )
        source = self.axis_of(equation.invars[0])
        if source is None or (name not in ("concatenate", "stack", "pad") and len(values) > 1):
            return None
        parts = self.grid(values[0], before, source)
        if name == "broadcast_in_dim":
            sizes = dict(zip(options["broadcast_dimensions"], parts.shape, strict=True))
            return np.broadcast_to(
                parts.reshape([sizes.get(k, 1) for k in range(len(shape))]), narrow
            )
        if name == "transpose":
            return parts.transpose(options["permutation"])
        if name in ("reshape", "squeeze") and not (name == "reshape" and options["dimensions"]):
            return (
                parts.reshape(narrow)
                if math.prod(before[:source]) == math.prod(shape[:axis])
                else None
            )
        if name == "slice":
            strides = options["strides"] or (1,) * len(shape)
            return parts[
                tuple(map(slice, options["start_indices"], options["limit_indices"], strides))
            ]
        if name == "tile":
            return np.tile(parts, options["reps"])
        if name in ("concatenate", "stack"):
            grids = [
                self.grid(x, v.aval.shape, source)
                for x, v in zip(values, equation.invars, strict=True)
            ]
            return getattr(np, name)(grids, options.get("dimension", options.get("axis")))
        if name == "split" and options["axis"] != source:
            return np.split(parts, np.cumsum(options["sizes"])[:-1], options["axis"])
        if name == "unstack":
            return list(np.moveaxis(parts, options["axis"], 0))
        return None

    def lengthen(self, equation: Any, values: list[Any]) -> _Columns | None:
        """A cloud with more rows joined on: the ring from which `window` cuts a rotation."""
        axis = equation.params["dimension"]
        # The other rules would take a short piece's axis for that of components.
        if (
            len(values) < 2
            or min(v.aval.shape[axis] for v in equation.invars) <= 2 * thresholds.MOST_COLUMNS
        ):
            return None
        grids = [
            self.grid(x, v.aval.shape, axis) for x, v in zip(values, equation.invars, strict=True)
        ]
        vectors = [grid[index] for index in np.ndindex(grids[0].shape) for grid in grids]
        return _Joined(jnp.concatenate(vectors), grids[0].shape, axis)

    def window(self, equation: Any, value: Any, start: Any, axis: int) -> _Columns | None:
        narrow = _narrow(equation.outvars[0].aval.shape, axis)
        if not isinstance(value, _Joined) or (value.axis, value.parts.shape) != (axis, narrow):
            return None
        start = jnp.clip(start, 0, equation.invars[0].aval.shape[axis] - self.length)

        def entry(index: tuple[int, ...]) -> jax.Array:
            first = start + int(value.starts[index])
            return lax.dynamic_slice(
                value.vector, [first], [self.length], allow_negative_indices=False
            )

        return _Columns(_objects(narrow, entry), axis)

    def gather(self, equation: Any, value: Any, indices: Any, axis: int) -> _Columns | None:
        """Only the taking of whole particles, as resampling does, or a batched `window`."""
        numbers, shape = equation.params["dimension_numbers"], equation.invars[0].aval.shape
        if (
            equation.invars[1].aval.ndim == 1
            and tuple(numbers.offset_dims) == tuple(range(len(shape)))
            and axis in numbers.start_index_map
            and equation.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP
        ):
            return self.window(equation, value, indices[numbers.start_index_map.index(axis)], axis)
        takes_rows = (
            equation.outvars[0].aval.shape == shape
            and equation.invars[1].aval.shape == (self.length, 1)
            and tuple(numbers.start_index_map) == tuple(numbers.collapsed_slice_dims) == (axis,)
            and tuple(numbers.offset_dims) == tuple(k for k in range(len(shape)) if k != axis)
            and not numbers.operand_batching_dims
        )
        if not takes_rows:
            return None
        rows = _whole(indices)
        options: dict[str, Any] = {
            "dimension_numbers": lax.GatherDimensionNumbers((), (0,), (0,)),
            "slice_sizes": (1,),
        }
        if "out_sharding" in equation.params:
            options["out_sharding"] = None
        parts = self.grid(value, shape, axis)
        return _Columns(
            _objects(parts.shape, lambda i: bind(equation, [parts[i], rows], **options)), axis
        )

    def reduce(self, equation: Any, value: Any) -> Any:
        axis, axes = self.axis_of(equation.invars[0]), equation.params["axes"]
        if axis is None:
            return None
        parts = self.grid(value, equation.invars[0].aval.shape, axis)
        kept = [k for k in range(parts.ndim) if k not in axes]
        grouped = parts.transpose(*kept, *axes).reshape(*(parts.shape[k] for k in kept), -1)
        combine = _REDUCTIONS[equation.primitive.name]
        combined = _objects(grouped.shape[:-1], lambda i: functools.reduce(combine, grouped[i]))
        if axis in kept:
            return _Columns(combined, kept.index(axis))
        return _reduce_vectors(equation, list(combined.flat)).reshape(combined.shape)

    def dot(self, equation: Any, left: Any, right: Any) -> _Columns | None:
        output, (contracted, batch) = equation.outvars[0], equation.params["dimension_numbers"]
        shapes, axis = [v.aval.shape for v in equation.invars], self.axis_of(output)
        inner = [shapes[0][k] for k in contracted[0]]
        most = thresholds.MOST_SPELLED_PRODUCTS * self.length
        same_type = all(v.aval.dtype == output.aval.dtype for v in equation.invars)
        if axis is None or not same_type or not 0 < math.prod(inner) * output.aval.size <= most:
            return None
        if self.length in inner or not jnp.issubdtype(output.aval.dtype, jnp.floating):
            return None
        free = [
            [k for k in range(len(shapes[side])) if k not in (*contracted[side], *batch[side])]
            for side in (0, 1)
        ]

        def factor(side: int, index: tuple[int, ...], summed: tuple[int, ...]) -> Any:
            first = len(batch[0]) + side * len(free[0])
            places = dict(zip(batch[side], index, strict=False))
            places |= dict(zip(free[side], index[first:], strict=False))
            places |= dict(zip(contracted[side], summed, strict=True))
            long = shapes[side].index(self.length) if self.length in shapes[side] else None
            return _entry((left, right)[side], [places[k] for k in sorted(places)], long)

        def entry(index: tuple[int, ...]) -> Any:
            terms = (lax.mul(factor(0, index, k), factor(1, index, k)) for k in np.ndindex(*inner))
            return functools.reduce(operator.add, terms)

        return _Columns(_objects(_narrow(output.aval.shape, axis), entry), axis)

    def pack(self, values: Sequence[Any], variables: Sequence[Any]) -> list[Any]:
        """Values as pytrees, laid out by their shapes alone, to cross a loop's or branch's edge."""
        return [
            _whole(value)
            if (axis := self.axis_of(variable)) is None or variable.aval.ndim == 1
            else list(self.grid(value, variable.aval.shape, axis).flat)
            for value, variable in zip(values, variables, strict=True)
        ]

    def unpack(self, packed: Sequence[Any], variables: Sequence[Any]) -> list[Any]:
        def columns(vectors: list[Any], variable: Any) -> _Columns:
            axis, remaining = variable.aval.shape.index(self.length), iter(vectors)
            return _Columns(
                _objects(_narrow(variable.aval.shape, axis), lambda _: next(remaining)), axis
            )

        pairs = zip(packed, variables, strict=True)
        return [columns(x, variable) if isinstance(x, list) else x for x, variable in pairs]

    def cond(self, equation: Any, values: list[Any]) -> list[Any]:
        def branch(jaxpr: Any) -> list[Any]:
            return self.pack(self.evaluate(jaxpr, values[1:]), equation.outvars)

        branches = [functools.partial(branch, jaxpr) for jaxpr in equation.params["branches"]]
        return self.unpack(lax.switch(values[0], branches), equation.outvars)

    def checkpoint(self, equation: Any, values: list[Any]) -> list[Any]:
        def body() -> list[Any]:
            return self.pack(self.evaluate(equation.params["jaxpr"], values), equation.outvars)

        if self.keep_rules:
            body = jax.checkpoint(body, prevent_cse=False, policy=equation.params["policy"])
        return self.unpack(body(), equation.outvars)

    def scan(self, equation: Any, values: list[Any]) -> list[Any]:
        options, (fixed, carried) = equation.params, num_scan_operands(equation)
        variables = equation.outvars[:carried]

        def body(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            operands = [*values[:fixed], *self.unpack(carry, variables), *row]
            outputs = self.evaluate(options["jaxpr"], operands)
            return self.pack(outputs[:carried], variables), [_whole(x) for x in outputs[carried:]]

        carry, rows = lax.scan(
            body,
            self.pack(values[fixed : fixed + carried], variables),
            [_whole(value) for value in values[fixed + carried :]],
            length=options["length"],
            reverse=options["reverse"],
            unroll=options["unroll"],
        )
        return [*self.unpack(carry, variables), *rows]


def _narrow(shape: Sequence[int], axis: int) -> tuple[int, ...]:
    return (*shape[:axis], 1, *shape[axis + 1 :])


def _inner_jaxprs(equation: Any) -> list[Any]:
    options = equation.params
    return [
        *options.get("branches", ()),
        *(options[k] for k in ("jaxpr", "call_jaxpr") if k in options),
    ]


def evaluate_by_columns(
    traced: Any, operands: Sequence[Any], length: int, keep_rules: bool
) -> list[Any]:
    """Evaluate a closed jaxpr whose particles' axis has the given `length`.

    Unless `keep_rules`, custom derivative rules are dropped: do not differentiate the result.
    """
    interpreter = _Interpreter(length, keep_rules)
    if length <= 2 * thresholds.MOST_COLUMNS or not interpreter.is_needed(traced):
        return list(core.jaxpr_as_fun(traced)(*operands))
    return [_whole(value) for value in interpreter.evaluate(traced, operands)]


def by_columns(
    function: Callable[..., Any], length: int, keep_rules: bool = True
) -> Callable[..., Any]:
    run = functools.partial(evaluate_by_columns, length=length, keep_rules=keep_rules)
    return rewritten(function, run)
