"""Serves `particles`, which needs NumPy 1, from its own environment: one JSON call a line."""

import functools
import json
import sys
import time

import numpy as np
import particles
from particles import distributions, mcmc, resampling, state_space_models

from benchmarks import problems

observations = functools.cache(problems.observations)


class Radar(particles.FeynmanKac):
    def __init__(self, data):
        self.data, self.T = data, len(data)

    def M0(self, N):
        return self.M(0, np.tile(problems.RADAR_START, (N, 1)))

    def M(self, t, xp):
        kicks = np.random.normal(0, problems.RADAR["acceleration_sd"], (len(xp), 2))
        return xp @ problems.RADAR_DRIFT.T + kicks @ problems.RADAR_KICK.T

    def logG(self, t, xp, x):
        whitened = (self.data[t] - x @ problems.RADAR_VIEW.T) @ problems.RADAR_WHITENING.T
        return problems.RADAR_LOG_SCALE - 0.5 * np.einsum("ij,ij->i", whitened, whitened)


def _filter(problem, num_steps, count, **options):
    data = observations(problem, num_steps)
    model = state_space_models.StochVol(**problems.VOLATILITY)
    kernel = Radar(data) if problem == "radar" else state_space_models.Bootstrap(model, data)
    algorithm = particles.SMC(fk=kernel, N=count, collect="off", **options)
    algorithm.run()
    return algorithm


def log_likelihood(problem, num_steps, count, adaptive):
    return _filter(problem, num_steps, count, ESSrmin=0.5 if adaptive else 1.0).logLt


def smooth(num_steps, count):
    history = _filter("volatility", num_steps, count, store_history=True).hist
    return float(np.mean(history.backward_sampling_mcmc(count, nsteps=1)))


@functools.cache
def _log_weights(count):
    return np.random.default_rng(0).normal(size=count)


def resample(scheme, count):
    weights = resampling.exp_and_normalise(_log_weights(count))
    return int(resampling.resampling(scheme, weights)[-1])


def pmmh(flows, count, num_samples):
    class Level(state_space_models.StateSpaceModel):
        def _spread(self, log_variance):
            return np.exp(log_variance / 2)

        def PX0(self):
            return distributions.Normal(1120.0, 300.0)

        def PX(self, t, xp):
            return distributions.Normal(xp, self._spread(self.log_q))

        def PY(self, t, xp, x):
            return distributions.Normal(x, self._spread(self.log_r))

    prior = {"log_q": distributions.Normal(7.0, 1.5), "log_r": distributions.Normal(9.5, 1.0)}
    sampler = mcmc.PMMH(
        ssm_cls=Level,
        prior=distributions.StructDist(prior),
        data=flows,
        Nx=count,
        niter=num_samples,
    )
    sampler.run()
    return {name: sampler.chain.theta[name].tolist() for name in prior}


if __name__ == "__main__":
    for line in sys.stdin:
        name, seed, arguments = json.loads(line)
        np.random.seed(seed)
        start = time.perf_counter()
        value = globals()[name](*arguments)
        print(json.dumps([time.perf_counter() - start, value]), flush=True)
