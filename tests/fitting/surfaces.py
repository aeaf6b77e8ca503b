"""Likelihoods of known shape, in NumPy, under the real driver and searches."""

import dataclasses

import jax
import numpy as np

from jsmc._util.progress import progress_bar
from jsmc.fitting import setup
from jsmc.fitting.course import Course
from jsmc.fitting.driver import drive
from jsmc.fitting.problem import objective
from jsmc.fitting.problem.objective import Sample, Terms
from jsmc.fitting.problem.options import Method
from jsmc.fitting.recipe import Stage
from jsmc.fitting.searches.protocol import Estimate
from tests.support import BLIND, WALK, WALK_DATA


def climb(monkeypatch, searches, function, start, seed, axes=None, **changes):
    """`function(rng, point)` gives the value and the gradient. Returns the last estimate."""

    def sample(problem, key, number, point, has_gradient=False, near=None):
        value, gradient = function(np.random.default_rng([seed, number]), point)
        terms = Terms(np.array([value], np.float32), np.zeros(1), np.zeros(1, bool))
        return Sample(point, number, terms, gradient if has_gradient else None)

    monkeypatch.setattr(objective, "sample", sample)
    problem = setup.problem_for(jax.random.key(seed), WALK, start, WALK_DATA, **BLIND)
    first = Estimate(np.asarray(start, float), axes=axes)
    stages = [Stage(search, Method(), None if k else first) for k, search in enumerate(searches)]
    course = Course(dataclasses.replace(problem, **changes), setup.at_start(problem), stages, 3000)
    with progress_bar(False, None, "", "") as bar:
        drive([course], np.inf, bar)
    assert not course.progress.status.is_cut_short
    return course.progress.estimate
