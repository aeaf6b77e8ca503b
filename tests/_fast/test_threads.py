import math
import threading

import jax
import jax.numpy as jnp
import pytest

import jsmc
from jsmc._fast import threads
from jsmc.distributions import Normal


def test_results_keep_their_order_and_the_callers_precision(precision):
    found = list(threads.repeated(jnp.sqrt, 7))
    assert {x.dtype.name for x in threads.spread(jnp.ones, [1, 2, 3])} == {precision}
    assert [round(float(x) ** 2) for x in found] == list(range(7))


def test_an_option_that_cannot_be_carried_keeps_the_work_here():
    with jax.default_matmul_precision("bfloat16"):
        assert set(threads.spread(lambda _: threading.get_ident(), range(3))) == {
            threading.get_ident()
        }


def test_an_error_comes_at_its_own_item():
    found = threads.spread(lambda number: 1 / (2 - number), range(4))
    assert [next(found), next(found)] == [0.5, 1]
    with pytest.raises(ZeroDivisionError):
        next(found)


def test_work_on_a_mesh_stays_on_this_thread(monkeypatch):
    """Two programs that share a mesh can wait for each other for ever."""
    monkeypatch.setattr(threads, "by_rows", lambda *_: pytest.fail("The cores were used."))
    mesh = jax.make_mesh((2,), ("particles",), devices=jax.devices()[:2])
    key, particles = jax.random.key(0), jsmc.likelihoods.Particles(16, mesh=mesh)
    model = jsmc.StateSpaceModel(
        lambda p, u: Normal(0.0, 1.0), lambda p, x, u: Normal(x, 1.0), lambda p, x, u: Normal(x, p)
    )
    prior, data = jsmc.distributions.Uniform(1, 2), [0.3, -0.2]
    with pytest.warns(jsmc.InferenceWarning, match="not mixed"):
        jsmc.pmmh(key, model, prior, data, likelihood=particles, num_warmup=0, num_samples=5)
    assert jsmc.choose_num_particles(key, model, 1.0, data, mesh=mesh) > 0


@pytest.mark.parametrize(
    ("group", "files", "quota"),
    [
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/job/step", {"job/cpu.max": "200000 100000", "job/step/cpu.max": "max 100000"}, 2),
        ("4:memory:/a", {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 0.5),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
    ],
)
def test_a_containers_quota_limits_the_cores(group, files, quota, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": group}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert threads.cpu_quota(tmp_path) == quota
    monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert threads.num_cores() == {math.inf: 64, 1.5: 2, 2: 2, 0.5: 1}[quota]
