"""Independent calls of compiled programs, spread over a CPU's cores.

XLA keeps a small filter on one core, and runs the calls of one thread in turn.
"""

import collections
import functools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jsmc._util import trees
from jsmc._util.promotion import lenient

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
_OWN = threading.local()


def _words_of(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


@functools.cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that this process's control group, and those above it, allow."""
    shares, mounts = [math.inf], root / "sys/fs/cgroup"
    for line in ["::/", ":cpu:/", *_words_of(root / "proc/self/cgroup")]:
        controllers, _, place = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        group = Path(place.lstrip("/"))
        for folder in (mounts / controllers / part for part in (group, *group.parents)):
            names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
            words = [word for name in names for word in _words_of(folder / name)]
            if len(words) == 2 and all(map(str.isdigit, words)):  # no limit is "max", or -1
                shares.append(int(words[0]) / int(words[1]))
    return min(shares)


def num_cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(count or 1, cpu_quota()))


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(num_cores(), "jsmc")


def submitted(
    pool: ThreadPoolExecutor, task: Callable[..., Outcome], *args: Any
) -> Callable[[], Outcome]:
    """The result waits for the outcome. Once the main thread has ended, pools take no work."""
    try:
        return pool.submit(task, *args).result
    except RuntimeError:
        outcome = task(*args)
        return lambda: outcome


def for_another_thread(function: Callable[..., Outcome]) -> Callable[..., Outcome] | None:
    """`function` under this thread's JAX options, or None if not all of them can be carried."""
    options = dict(jax.config.values)

    @lenient
    def carried(inner: Callable[..., Any], *args: Any) -> Any:
        _OWN.is_worker = True
        with jax.enable_x64(options["jax_enable_x64"]):
            return inner(*args)

    if getattr(_OWN, "is_worker", False):
        return None
    is_alike = submitted(_pool(), carried, lambda: jax.config.values == options)()
    return functools.partial(carried, function) if is_alike else None


def _is_useful() -> bool:
    return num_cores() > 1 and jax.default_backend() == "cpu"


def _starter(
    function: Callable[..., Outcome], is_safe: bool
) -> Callable[..., Callable[[], Outcome]] | None:
    """What begins a call on another core, and returns a way to wait for it; None if of no use."""
    task = is_safe and _is_useful() and for_another_thread(_to_the_end(function))
    return functools.partial(submitted, _pool(), task) if task else None


def _to_the_end(function: Callable[..., Outcome]) -> Callable[..., Outcome]:
    return lambda *args: jax.block_until_ready(function(*args))


def spread(
    function: Callable[[Item], Outcome], items: Iterable[Item], is_safe: bool = True
) -> Iterator[Outcome]:
    """``map(function, items)``, working a few items ahead. It should be compiled already.

    Programs that run on a mesh are not safe: two at once can wait for each other for ever.
    """
    if not (start := _starter(function, is_safe)):
        yield from map(function, items)
        return
    waiting: collections.deque[Callable[[], Outcome]] = collections.deque()
    for item in items:
        waiting.append(start(item))
        if len(waiting) > num_cores():
            yield waiting.popleft()()
    while waiting:
        yield waiting.popleft()()


def repeated(
    function: Callable[[int], Outcome], count: int, is_safe: bool = True
) -> Iterator[Outcome]:
    """`function` of each number below `count`. The first call runs alone, as it may compile."""
    yield function(0)
    if count > 1:
        yield from spread(function, range(1, count), is_safe)


def by_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """A jitted `function` of NumPy `rows`, in pieces of one length that the cores share.

    As for `spread`, it must not run on a mesh.
    """
    count = trees.num_rows(rows)
    if not _is_useful():
        return function(rows)
    size = max(k for k in range(1, -(-count // (8 * num_cores())) + 1) if count % k == 0)

    def piece(start: int) -> Any:
        return function(trees.row(rows, slice(start, start + size)))

    first = piece(0)  # it compiles, and then runs while the others begin
    if trees.is_traced(first):
        return function(rows)
    pieces = spread(lambda start: piece(start) if start else first, range(0, count, size))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *pieces)
