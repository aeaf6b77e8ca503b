"""Put the rows of all the data in one order, that of time, and note what remains in doubt."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jsmc._data import dates, spacing
from jsmc._data.axis import DAY, Kind, TimeAxis
from jsmc._data.reading import Part
from jsmc._util.trees import is_traced

# What to warn of, by cause.
Notes = dict[str, str]

_IF_MEANT = "If that is meant, pass the values alone, as with .to_numpy()."


def leader(parts: Sequence[Part]) -> Part | None:
    """The first of the parts whose labels say most. The others follow it."""
    labelled = [(part.labels.kind, k) for k, part in enumerate(parts) if part.labels]
    return parts[min(labelled)[1]] if labelled else None


def in_time_order(part: Part) -> Part:
    order = None if part.labels is None else part.labels.time_order()
    return part if order is None else part.take(order)


def _are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    if len(first) != len(second):
        return False
    if first.dtype.kind == "f" and len(first) > 1:
        rounding = 1e-3 * np.abs(np.nan_to_num(np.diff(first))).mean()
        return np.allclose(first, second, rtol=0, atol=rounding, equal_nan=True)
    return np.array_equal(first, second, equal_nan=first.dtype.kind in "Mm")


def _name_same_periods(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether they differ only as the start of each month differs from its end."""
    if first.dtype.kind != "M" or len(first) < 2:
        return False
    for unit in ("D", "M", "3M", "Y"):
        ours, theirs = (keys.astype(f"datetime64[{unit}]") for keys in (first, second))
        if (ours == theirs).all() and (steps := spacing.steps_of(ours)).min() > 0:
            return unit == "D" or np.median(steps) == 1
    return False


def _positions(wanted: np.ndarray, keys: np.ndarray) -> np.ndarray | None:
    """Where each wanted label is among `keys`; None unless each is there exactly once."""
    order = np.argsort(keys)
    first, last = (np.searchsorted(keys[order], wanted, side) for side in ("left", "right"))
    return order[first] if (last - first == 1).all() else None


def _matched(part: Part, lead: Part, may_be_longer: bool, notes: Notes) -> Part:
    """`part` with a row for each of the leader's."""
    assert part.labels is not None and lead.labels is not None
    wanted, keys = lead.labels.keys_beside(part.labels)
    if _are_equal(wanted, keys):
        return part
    has_same_length, rows = len(keys) == len(wanted), _positions(wanted, keys)
    if lead.labels.kind is Kind.ROWS:
        if has_same_length and rows is not None:
            notes["alignment"] = (
                f"The index of {part.name} has the labels of {lead.name} in another order, and "
                f"rows are paired by position. Sort both alike. {_IF_MEANT}"
            )
        return part
    if rows is not None and (has_same_length or may_be_longer):
        return part.take(rows)
    part = in_time_order(part)
    assert part.labels is not None
    keys = lead.labels.keys_beside(part.labels)[1]
    if not has_same_length:
        raise ValueError(
            f"{part.name} has {len(keys)} rows, but {lead.name} has {len(wanted)}, and their "
            "indexes do not match row for row. Join them on one index, with NaN for missing "
            "observations and a value of each input at every step."
        )
    if not (_are_equal(wanted, keys) or _name_same_periods(wanted, keys)):
        row = int(np.argmax(wanted != keys))
        notes["alignment"] = (
            f"The index of {part.name} is not that of {lead.name}: row {row} is for "
            f"{part.labels.show(row)} in one and {lead.labels.show(row)} in the other. The rows "
            f"are paired by position. Reindex one to the other's dates. {_IF_MEANT}"
        )
    return part


def _are_told(steps: np.ndarray, inputs: Sequence[Part]) -> bool:
    whole = (part.values for part in inputs if part.values.shape[:1] == (len(steps) + 1,))
    return any(spacing.could_tell_steps(values, steps) for values in whole)


def _note_text(part: Part, notes: Notes) -> None:
    labels = part.labels
    if labels is None or labels.kind is not Kind.TEXT or labels.ranks is not None:
        return
    if dates.may_be_out_of_order(labels.keys.tolist()):
        notes["order"] = (
            f"The index of {part.name} goes from {labels.show(0)!r} to {labels.show(-1)!r}, which "
            "cannot be read as dates in one way, and may be out of order. The rows are taken as "
            f"they stand. Parse them, as with pandas.to_datetime(..., format=...). {_IF_MEANT}"
        )


def _note_unmatched(part: Part, lead: Part, notes: Notes) -> None:
    """For a part whose times are of another kind than the leader's, and so pair by position."""
    ours, theirs = part.labels, lead.labels
    if ours is None or theirs is None or ours.kind is Kind.ROWS:
        return
    _note_text(part, notes)
    is_backwards = ours.kind is Kind.NUMBERS and (ours.keys[1:] < ours.keys[:-1]).all()
    is_shifted = ours.kind is Kind.DATES and any(
        ours.show(row)[:10] != theirs.show(row)[:10] for row in (0, -1)
    )
    if (is_backwards and len(ours.keys) > 1) or is_shifted or ours.time_order() is not None:
        notes["alignment"] = (
            f"The index of {part.name} goes from {ours.show(0)} to {ours.show(-1)}, and that of "
            f"{lead.name} from {theirs.show(0)} to {theirs.show(-1)}. The rows are paired by "
            f"position. Give both one index, with the oldest row first. {_IF_MEANT}"
        )


def _note_steps(lead: Part, inputs: Sequence[Part], notes: Notes) -> None:
    labels = lead.labels
    _note_text(lead, notes)
    if labels is None or labels.kind >= Kind.TEXT:
        return
    if labels.is_missing[1:].any():
        notes["undated"] = (
            f"The index of {lead.name} has no time at row {labels.is_missing[1:].argmax() + 1}, so "
            "the order of the rows is unchecked, and each counts as a step. Drop or date such rows."
        )
        return
    if labels.is_missing[:1].any():  # a row for the state before the first observation
        labels, inputs = labels.take(slice(1, None)), [p.take(slice(1, None)) for p in inputs]
    if labels.is_regular:
        return
    steps = spacing.steps_of(labels.keys)
    if not (steps < 0).all() and _are_told(steps, inputs):
        return

    def between(row: Any) -> str:
        return f"from {labels.show(row)} to {labels.show(row + 1)}"

    if (steps < 0).any():
        is_stacked = len(np.unique(labels.keys)) <= len(steps)
        notes["order"] = (
            f"The index of {lead.name} is out of order: it goes {between(np.argmax(steps < 0))}"
            + (", and has duplicates" if is_stacked else "")
            + ". The rows are taken as they stand. Sort them with the oldest first"
            + (", and keep separate series apart, as in a Panel" if is_stacked else "")
            + f". {_IF_MEANT}"
        )
    elif (steps == 0).any():
        notes["duplicates"] = (
            f"The index of {lead.name} has duplicates: {labels.show(int(np.argmin(steps)))} is "
            "repeated, and each row counts as a step of its own. Drop or merge them, or give the "
            f"time since the row before as an input. {_IF_MEANT}"
        )
    else:
        notes["spacing"] = (
            f"The index of {lead.name} is unevenly spaced: its longest gap is "
            f"{between(np.argmax(steps))}, but each row counts as one step. Insert rows of NaN "
            f"for the missing times, or give the time since the row before as an input. {_IF_MEANT}"
        )


def aligned(parts: Sequence[Part], num_observed: int, notes: Notes) -> list[Part]:
    """The parts in step with one another. The first `num_observed` are not inputs."""
    given = leader(parts)
    if given is None or given.labels is None or not len(given.values):
        return list(parts)
    lead, found = in_time_order(given), []
    for position, part in enumerate(parts):
        if part is given:
            found.append(lead)
        elif part.labels and part.labels.is_comparable(given.labels):
            is_spare = 0 < num_observed <= position and any(
                given is p for p in parts[:num_observed]
            )
            found.append(_matched(part, lead, is_spare, notes))
        elif lead is given:
            _note_unmatched(part, lead, notes)
            found.append(part)
        else:
            raise ValueError(
                f"The index of {given.name} is not in order of time, and {part.name} has no such "
                f"index to sort by. Sort both with the oldest row first. {_IF_MEANT}"
            )
    if lead is not given:
        notes["order"] = (
            f"The index of {given.name} is not in order of time, so the rows were sorted. Results "
            "have the oldest first, unlike your table. Sort it to silence this; to keep its "
            "order, pass the values alone, as with .to_numpy()."
        )
    _note_steps(lead, found[num_observed:], notes)
    return found


def note_join(earlier: TimeAxis, lead: Part, inputs: Sequence[Part], notes: Notes) -> None:
    """Note if a piece does not start where the data that was filtered before it ended."""
    later = lead.labels
    if later is None or later.kind >= Kind.TEXT or not earlier.is_comparable(later):
        return
    before, after = earlier.keys_beside(later)
    join = f"{lead.name} starts at {later.show(0)}, but the data so far ends at {earlier.show(-1)}"
    if not len(before) or earlier.is_missing.any() or later.is_missing.any() or "order" in notes:
        return
    # Too few times show no rhythm, and uneven ones have been noted or have an input.
    has_rhythm = len(before) + len(after) > 3 and earlier.is_regular and later.is_regular
    spans = np.append(before, after), np.append(earlier.clock, later.clock)
    if after[0] < before[-1] or (after[0] == before[-1] and (has_rhythm or not inputs)):
        notes["join"] = (
            f"The index of {join}. Its rows are taken as the next steps. Pass only those that "
            f"come later. {_IF_MEANT}"
        )
    elif has_rhythm and not any(map(spacing.is_even, spans)):
        steps = spacing.steps_of(np.concatenate([before[-1:], after]))
        if not any(_could_tell_join(part.values, steps) for part in inputs):
            notes["join"] = (
                f"The index of {join}, which leaves an uneven gap. It counts as one step. Add "
                f"rows for the times between. {_IF_MEANT}"
            )


def _could_tell_join(values: Any, steps: np.ndarray) -> bool:
    """Whether an input may hold the first step's length, or is a clock that runs across it."""
    if len(steps) < 3 or is_traced(values):
        return True
    changes = np.diff(np.asarray(values, float).reshape(len(values), -1), axis=0)
    is_clock = (changes > 0).all(axis=0) & (np.ptp(changes, axis=0) <= changes.min(axis=0))
    return is_clock.any() or spacing.could_tell_steps(np.concatenate([values[:1], values]), steps)


def _are_on_one_day(first: np.ndarray, second: np.ndarray) -> bool:
    origin = np.zeros_like(first)
    return bool((first - origin) // DAY == (second - origin) // DAY)


def note_step(dated: Sequence[Part], earlier: TimeAxis | None, notes: Notes) -> None:
    """Note if the parts of one step bear different dates, or one that has been filtered."""
    (name, ours), *others = [(part.name, part.labels) for part in dated if part.labels]
    for other, theirs in others:
        if ours.is_comparable(theirs) and not _are_on_one_day(*ours.keys_beside(theirs)):
            notes["alignment"] = (
                f"{other} is for {theirs.show(0)}, but {name} is for {ours.show(0)}. Take both "
                f"from the same row of the index. {_IF_MEANT}"
            )
    if earlier is not None and earlier.is_comparable(ours):
        before, after = earlier.keys_beside(ours)
        if after[0] < before[-1]:
            notes["join"] = (
                f"{name} is for {ours.show(0)}, but the data so far ends at {earlier.show(-1)}. "
                f"It is taken as the next step. Pass the rows in order of time. {_IF_MEANT}"
            )
