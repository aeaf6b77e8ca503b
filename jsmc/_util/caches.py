"""Dropping compiled programs, so that a process which makes many models holds its memory level.

JAX keeps each program, and all that it closes over, for as long as the jitted function lives. One
model's programs cannot be told from another's, so all of jsmc's go at once, now and then. Those
that are still wanted compile again.
"""

import copy
import dataclasses
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import jax

Class = TypeVar("Class", bound=type)
# A model's programs take about 10 MB.
_MOST_DISCARDED = 8


@dataclasses.dataclass
class _Record:
    """Since the last release.

    Attributes:
        discarded: The hashes of models that were used, and are gone.
        num_maps: The process's memory maps just after that release.
    """

    programs: list[Any] = dataclasses.field(default_factory=list)
    watched: set[int] = dataclasses.field(default_factory=set)
    discarded: set[int] = dataclasses.field(default_factory=set)
    has_compiled: bool = False
    num_maps: int = 0


_RECORD = _Record()


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit`, for a function that lives as long as the process and may be given a model."""
    _RECORD.programs.append(jitted := jax.jit(function, **options))
    return jitted


def static_copy(cls: Class) -> Class:
    """`register_static`, but JAX holds an equal copy, so that the user's object can be freed."""
    jax.tree_util.register_pytree_node(cls, lambda own: ((), copy.copy(own)), lambda held, _: held)
    return cls


def watch(model: Hashable) -> None:
    """Count `model` as discarded once it is freed, until an equal one is used."""
    _RECORD.discarded.discard(name := hash(model))
    if (place := id(model)) not in _RECORD.watched:
        _RECORD.watched.add(place)
        weakref.finalize(model, _note_loss, place, name)


def _note_loss(place: int, name: int) -> None:
    _RECORD.watched.discard(place)
    _RECORD.discarded.add(name)


def note_compilation() -> None:
    _RECORD.has_compiled = True


def _memory_maps() -> tuple[int, int]:
    """How many the process has, and the most that Linux allows. XLA aborts beyond that."""
    try:
        maps, most = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
        return maps.read_bytes().count(b"\n"), int(most.read_text())
    except (OSError, ValueError):
        return 0, 2**16


def release_if_due() -> None:
    """New shapes and new functions compile anew too, which only the count of maps shows."""
    if not _RECORD.has_compiled:
        return
    _RECORD.has_compiled, (count, most) = False, _memory_maps()
    if len(_RECORD.discarded) > _MOST_DISCARDED or count > (_RECORD.num_maps + most) / 2:
        for program in _RECORD.programs:
            program.clear_cache()
        _RECORD.discarded.clear()
        _RECORD.num_maps = _memory_maps()[0]
