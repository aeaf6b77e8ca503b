"""Long processes, absurd sizes and odd surroundings."""

import gc
import os
import subprocess
import sys
import weakref
from pathlib import Path

import jax
import numpy as np
import pytest

import jsmc
from jsmc import components
from jsmc import distributions as dist
from jsmc._util import caches, checks
from jsmc._util.progress import progress_bar
from tests.support import KEY, WALK, WALK_DATA, WALK_PARAMS, Compilations, variant

ARGUMENTS = WALK, WALK_PARAMS, WALK_DATA


def num_compiled(model):
    with Compilations() as compiled:
        jsmc.simulate(KEY, model, WALK_PARAMS, num_steps=2)
    return compiled.count


def test_discarded_models_are_freed_and_then_their_programs(monkeypatch):
    monkeypatch.setattr(caches, "_MOST_DISCARDED", 1)
    monkeypatch.setattr(caches._RECORD, "discarded", set())
    own, references = jax.jit(lambda x: 2 * x), []
    own(1.0), num_compiled(WALK)
    assert [num_compiled(variant(WALK)) for _ in range(3)] == [0, 0, 0] == [num_compiled(WALK)] * 3
    for _ in range(2):
        model = variant(WALK, initial=lambda p, u: dist.Normal(1.0, 1.0))
        assert num_compiled(model)
        references.append(weakref.ref(model))
    del model
    gc.collect()
    assert [reference() for reference in references] == [None, None]
    assert num_compiled(WALK) and not num_compiled(WALK)
    with Compilations() as compiled:
        own(1.0)
    assert not compiled.count


def test_programs_are_dropped_before_the_memory_maps_run_out(monkeypatch):
    num_compiled(WALK), num_compiled(WALK)
    monkeypatch.setattr(caches, "_memory_maps", lambda: (600, 1000))
    monkeypatch.setattr(caches._RECORD, "num_maps", 0)
    caches.note_compilation()
    # If the maps are not jsmc's, dropping its programs once more would gain nothing.
    assert num_compiled(WALK) and not num_compiled(WALK)


@pytest.mark.parametrize(
    "call", [jsmc.particle_filter, jsmc.smooth, jsmc.replicate, jsmc.ensemble_kalman_filter]
)
def test_too_many_particles_are_refused_by_name(call, monkeypatch):
    with pytest.raises(ValueError, match="num_particles can be at most 1,073,741,824"):
        call(KEY, *ARGUMENTS, num_particles=10**10)
    monkeypatch.setattr(checks, "_memory_limit", lambda: 10**9)
    with pytest.raises(MemoryError, match=r"100,000,000 pa.*num_particles"):
        call(KEY, *ARGUMENTS, num_particles=10**8)


def test_too_many_substeps_are_refused_by_name():
    with pytest.raises(ValueError, match="num_substeps can be at most"):
        dist.Substeps(lambda x, _: dist.Deterministic(x), 0.0, 10**9)


@pytest.mark.parametrize("name", ["num_particles", "proposal", "resample_when", "mesh", "summary"])
def test_data_in_the_wrong_place_is_not_printed_whole(name):
    with pytest.raises(TypeError, match=name) as caught:
        jsmc.particle_filter(KEY, *ARGUMENTS, **{name: list(range(1000))})
    assert len(str(caught.value)) < 300


def test_a_panel_is_refused_in_a_sentence():
    with pytest.raises(TypeError, match=r"^observations is a Panel, but .{,80}$"):
        jsmc.kalman_filter(WALK, WALK_PARAMS, jsmc.Panel(list(np.ones((50, 5)))))


@pytest.mark.parametrize("progress", [None, True])
def test_no_bar_is_drawn_without_a_console(progress, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    with progress_bar(progress, 3, "fit", "step") as bar:
        bar.update()
    assert bar.disable


def test_a_late_thread_and_a_dotted_path():
    script = """
import os, sys, threading
sys.path.insert(0, os.path.join(os.getcwd(), "."))
from jsmc._data import convert
from jsmc._fast import threads
def work():
    threading.main_thread().join()
    convert.as_series([5400000.1, 5400000.2, 5400000.4], None)
    print(list(threads.spread(abs, [-1, -2])))
threading.Thread(target=work).start()
"""
    options = {"cwd": Path(jsmc.__file__).parents[1], "env": os.environ | {"PYTHONWARNINGS": ""}}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, **options)
    assert done.stdout.strip() == "[1, 2]", done.stderr
    assert "<string>:8: InferenceWarning: float32 cannot resolve" in done.stderr


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jsmc.replicate(KEY, *ARGUMENTS, num_replicates=10**9), "num_replicates"),
        (lambda: jsmc.smooth(KEY, *ARGUMENTS, num_paths=10**9), "num_paths"),
        (lambda: components.Seasonal(10**6), "period"),
        (lambda: components.Seasonal(10**7, harmonics=10**6), "harmonics"),
        (lambda: components.ARIMA(10**5, 0, 0), "orders"),
    ],
)
def test_other_absurd_sizes_are_refused_by_name(call, message, monkeypatch):
    monkeypatch.setattr(checks, "_memory_limit", lambda: 10**9)
    with pytest.raises((ValueError, MemoryError), match=message):
        call()


def test_a_season_far_longer_than_the_series_is_warned_of():
    with pytest.warns(jsmc.InferenceWarning, match="cannot be told from a trend"):
        components.StructuralModel(components.Seasonal(52560, harmonics=1), np.sin(np.arange(40)))
