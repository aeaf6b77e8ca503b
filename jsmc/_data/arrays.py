"""One array of numbers from an array, a list or a column of any library."""

import datetime
import decimal
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsmc._util.checks import brief
from jsmc._util.trees import is_traced

_COMMON_TYPES = frozenset("?ilfd")
_DURATION_REMEDY = "Divide by a unit, as in durations / np.timedelta64(1, 'D')."
_DATE_REMEDY = (
    "Dates label the rows: make them the index, or the only date column of a table. To give "
    "them to the model, subtract an origin and divide by a unit."
)


def is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.generic) or getattr(value, "shape", None) == ()


def is_gap(value: Any) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant")


def is_climate_date(value: Any) -> bool:
    return type(value).__module__.startswith("cftime")


def is_date(value: Any) -> bool:
    is_other = type(value).__name__ == "Period" or is_climate_date(value)
    return isinstance(value, datetime.date | np.datetime64) or is_other


def is_cell(value: Any) -> bool:
    """Whether it is one entry of a table, of whatever type."""
    is_other = isinstance(value, str | datetime.timedelta)
    return is_scalar(value) or is_gap(value) or is_other or is_date(value)


def spells_number(text: Any) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _refuse_other_than_numbers(entries: list[Any], name: str) -> None:
    texts = []
    for entry in entries:
        if isinstance(entry, datetime.timedelta | np.timedelta64):
            raise TypeError(f"{name} holds {entry!r}, which is a duration. {_DURATION_REMEDY}")
        if is_date(entry):
            raise TypeError(f"{name} holds {entry!r}, which is a date. {_DATE_REMEDY}")
        if isinstance(entry, str | bytes):
            texts.append(entry)
        elif not is_scalar(entry):
            raise TypeError(
                f"{name} holds {brief(entry)}, which is not a number. Convert or drop it."
            )
    if texts:
        # One stray word makes a whole column text, and that word is what the user must find.
        culprit = next((text for text in texts if not spells_number(text)), texts[0])
        raise TypeError(
            f"{name} holds {culprit[:80]!r}, which is text and not a number. Convert it to "
            "numbers or to dates, or drop it; write a missing value as NaN or None."
        )


def _from_objects(values: np.ndarray, name: str) -> np.ndarray:
    _refuse_other_than_numbers([entry for entry in values.flat if not is_gap(entry)], name)
    entries = [
        np.nan if is_gap(entry) else float(entry) if isinstance(entry, decimal.Decimal) else entry
        for entry in values.flat
    ]
    return np.array(entries).reshape(values.shape)


def is_pandas(data: Any) -> bool:
    return hasattr(data, "to_numpy") and hasattr(data, "ndim") and hasattr(data, "isna")


def as_narwhals(data: Any) -> Any:
    """A table or a column of Polars or its like, under one interface; otherwise None."""
    if isinstance(data, jax.Array | np.ndarray | list | tuple) or is_cell(data) or is_pandas(data):
        return None
    import narwhals  # slow to import, and most calls never need it

    found = narwhals.from_native(data, allow_series=True, pass_through=True)
    if isinstance(found, narwhals.LazyFrame):
        raise TypeError("A lazy table has no rows yet. Collect it first.")
    return found if isinstance(found, narwhals.DataFrame | narwhals.Series) else None


def columns_of(data: Any) -> list[tuple[Any, Any]] | None:
    """The name and the entries of each column, if `data` is a table of some library."""
    if is_pandas(data):
        return list(data.items()) if data.ndim == 2 else None
    if isinstance(data, np.ndarray):
        return [(name, data[name]) for name in data.dtype.names] if data.dtype.names else None
    frame = as_narwhals(data)
    return [(name, frame[name]) for name in frame.columns] if hasattr(frame, "columns") else None


def column_arrays(columns: list[tuple[Any, Any]], name: str) -> list[Any]:
    return [to_array(entries, f"The column {label!r} of {name}") for label, entries in columns]


def to_array(data: Any, name: str) -> Any:
    """A numeric array, with NaN for whatever is masked or absent."""
    is_array = type(data) is np.ndarray or isinstance(data, jax.Array)
    if is_array and getattr(data.dtype, "char", "") in _COMMON_TYPES:
        return data
    if isinstance(data, jax.Array):
        values: Any = data
    elif (columns := columns_of(data)) is not None:
        values = np.stack(column_arrays(columns, name), 1) if columns else np.empty((len(data), 0))
    elif is_pandas(data):
        is_plain = isinstance(data.dtype, np.dtype) and data.dtype.kind in "biuf"
        values = np.asarray(data) if is_plain else _from_objects(data.to_numpy(dtype=object), name)
    elif np.ma.isMaskedArray(data):
        values = to_array(np.asarray(data.data), name)
        values = np.where(data.mask, np.nan, values) if np.any(data.mask) else values
    elif isinstance(data, list | tuple) and is_traced(data):
        values = jnp.asarray(data)
    elif isinstance(data, list | tuple) and not all(map(is_cell, data)):
        rows = [to_array(entry, name) for entry in data]
        if len({entry.shape for entry in rows}) > 1:
            raise ValueError(
                f"The rows of {name} differ in length. Fill the short ones with NaN, "
                "or pass separate series in a dict or a tuple."
            )
        values = np.stack(rows)
    else:
        values = np.asarray(data, dtype=object if isinstance(data, list | tuple) else None)
        if values.dtype.kind in "OUS":
            values = _from_objects(values.astype(object), name)
    # NumPy counts a duration among its integers, in whichever unit it happens to be stored.
    if (kind := getattr(values.dtype, "kind", None)) in ("m", "M"):
        what, remedy = ("durations", _DURATION_REMEDY) if kind == "m" else ("dates", _DATE_REMEDY)
        raise TypeError(f"{name} holds {what}, of type {values.dtype}. {remedy}")
    if not any(jnp.issubdtype(values.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} has type {values.dtype}. Convert it to real numbers.")
    return values
