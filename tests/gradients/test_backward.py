import numpy as np

from jsmc.gradients import backward
from jsmc.smc.engine import Cloud, Move


def test_each_half_of_the_cloud_is_pulled_by_what_the_other_half_shows():
    # A pull that depended on a particle's own noise would bias the score.
    rng = np.random.default_rng(0)
    particles = rng.normal(size=(2, 100))
    log_weights = -0.5 * particles**2 / np.array([[0.2], [3.0]])
    predicted = Cloud(particles.ravel(), np.zeros(200))
    weighted = Cloud(particles.ravel(), log_weights.ravel())
    kept = [
        np.cov(x, aweights=np.exp(log_w), ddof=0) / x.var()
        for x, log_w in zip(particles, log_weights, strict=True)
    ]
    pulls = backward._pulls(Move(None, None, None, False, None, predicted, weighted))
    np.testing.assert_allclose(pulls, np.repeat(kept[::-1], 100), rtol=1e-5)
