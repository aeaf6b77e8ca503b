"""The states of fits in formats 1 and 2, which turn into today's as they are unpickled."""

from typing import Any

import numpy as np

from jsmc.fitting.curvature import regression
from jsmc.fitting.problem.options import Method, Route
from jsmc.fitting.progress import Fingerprint, Progress
from jsmc.fitting.searches.protocol import Estimate, Status
from jsmc.fitting.searches.walk import Walked
from jsmc.likelihoods.choice import Choice, Kind


class Survey:
    """It had `axes`, and lists of `points`, `values` and `gradients`."""


class _Fields(tuple[Any, ...]):
    def __new__(cls, *fields: Any) -> Any:
        return tuple.__new__(cls, fields)


class Quadratic(_Fields):
    """A search measures it again from its survey."""


class Witness(_Fields):
    """A `Fingerprint`, without the method."""


def _method(name: str, count: int | None) -> Method | None:
    if name == "open":
        return None
    if name == "discounted":
        return Method(Choice(Kind.BOOTSTRAP, count or 0), Route.DISCOUNTED)
    return Method(Choice(Kind(name), count or 0))


def _memory(old: dict[str, Any]) -> Any:
    if old["optimizer_state"] is not None:
        slopes, scales = old["slopes"], old.get("step_scales")
        steps = tuple(
            (*step, slope) for step, slope in zip(old["path"][::-1], slopes[::-1], strict=False)
        )
        return Walked(
            old["point"],
            old["optimizer_state"],
            old.get("optimizer_signature"),
            scales,
            steps[::-1],
        )
    if (survey := old["survey"]) is None:
        return None
    points, gradients = (
        np.reshape(x, (-1, len(old["point"]))) for x in (survey.points, survey.gradients)
    )
    return regression.Survey(survey.axes, points, np.array(survey.values), gradients)


class Search(Progress):
    def __setstate__(self, old: dict[str, Any]) -> None:
        method, path = _method(*old.get("chosen", ("bootstrap", None))), old["path"]
        fingerprint = None
        if old.get("witness") is not None:
            fingerprint = Fingerprint._make([*old["witness"], method])
        elif path and "witness" not in old:
            # Format 1 kept none, but its first step serves if the key is the same.
            first, value = path[0]
            fingerprint = Fingerprint(None, np.uint32(0), first, value, None, None, method)
        point = next(
            x for x in (old["estimate"], *(x for x, _ in path[-1:]), old["point"]) if x is not None
        )
        new = Progress(
            estimate=Estimate(point, memory=_memory(old)),
            method=method,
            status=Status.ENDED if old.get("has_ended") else Status.OUT_OF_STEPS,
            path=tuple(path),
            stages=old.get("stages", ()),
            fingerprint=fingerprint,
            num_calls=old["num_gradients"],
            num_evaluations=old["num_gradients"],
            num_skipped=old["num_skipped"],
        )
        vars(self).update(vars(new))
        object.__setattr__(self, "__class__", Progress)
