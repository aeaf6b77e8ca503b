import numpy as np
import pytest

from jsmc import applications, resampling
from tests.support import KEY


@pytest.mark.slow
def test_published_counts_and_extensions():
    found = applications.self_avoiding_walks(KEY, num_steps=50)
    counts = np.exp(np.asarray(found.log_count, float))[[9, 19, 29, 49]]
    np.testing.assert_allclose(
        counts, [44100, 897697164, 16741957935348, 5.292794668724837e21], rtol=0.02
    )
    np.testing.assert_allclose(
        np.asarray(found.mean_squared_extension)[[9, 19]], [26.24254, 72.07655], rtol=0.02
    )
    walk = np.asarray(found.walks[found.log_weights.argmax()])
    assert (
        len(np.unique(walk, axis=0)) == 51
        and (np.abs(np.diff(walk, axis=0)).sum(axis=1) == 1).all()
    )


def test_diagonal_steps_without_resampling_match_enumeration():
    walks = [((0, 0),)]
    for _ in range(5):
        steps = [(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1)]
        walks = [
            (*w, s) for w in walks for a, b in steps if (s := (w[-1][0] + a, w[-1][1] + b)) not in w
        ]
    found = applications.self_avoiding_walks(
        KEY, num_steps=5, diagonal=True, resample_when=resampling.never
    )
    assert np.exp(found.log_count[-1]) == pytest.approx(len(walks), rel=0.003)
    assert found.mean_squared_extension[-1] == pytest.approx(
        np.mean([x * x + y * y for *_, (x, y) in walks]), rel=0.012
    )
