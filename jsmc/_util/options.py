"""Refusing an option that an entry point does not take, by name and with the nearest one."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar, cast

from jsmc._util import caches
from jsmc._util.promotion import lenient

Entry = TypeVar("Entry", bound=Callable[..., Any])

# For each option, the entry points that take it.
_TAKEN_BY: dict[str, list[str]] = {}


def options_of(function: Callable[..., Any]) -> frozenset[str]:
    """The names that `function` declares, less any ``**`` that takes others."""
    parameters = inspect.signature(function).parameters.values()
    return frozenset(p.name for p in parameters if p.kind is not p.VAR_KEYWORD) - {"self"}


def refuse_unknown(caller: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name in known:
            continue
        message = f"{caller} has no option {name!r}."
        others = [other for other in _TAKEN_BY.get(name, ()) if other != caller]
        # A name that exists elsewhere is seldom a slip of the keyboard.
        if close := difflib.get_close_matches(name, known, 1, 0.8 if others else 0.6):
            message += f" Did you mean {close[0]!r}?"
        elif others:
            others.sort(key=lambda other: other != "particle_filter")
            message += f" It belongs to {' and '.join(others[:2])}."
        raise TypeError(f"{message} Its options are: {', '.join(sorted(known))}.")


def entry_point(entry: Entry, forwarded: Collection[str] = ()) -> Entry:
    """Make a public function, or a class's constructor, check the names of its options.

    It also runs under JAX's default promotion.
    """
    is_class = inspect.isclass(entry)
    function = entry.__init__ if is_class else entry  # type: ignore[misc]
    known = options_of(function) | frozenset(forwarded)
    for name in known:
        _TAKEN_BY.setdefault(name, []).append(entry.__qualname__)

    run = lenient(function)

    @functools.wraps(function)
    def checked(*args: Any, **options: Any) -> Any:
        if not known.issuperset(options):
            refuse_unknown(entry.__qualname__, options, known)
        caches.release_if_due()
        return run(*args, **options)

    if is_class:
        entry.__init__ = checked  # type: ignore[misc,method-assign]
    return entry if is_class else cast(Entry, checked)


def forwarding(names: Collection[str]) -> Callable[[Entry], Entry]:
    """`entry_point` for a function whose ``**`` takes the options `names`."""
    return functools.partial(entry_point, forwarded=names)
