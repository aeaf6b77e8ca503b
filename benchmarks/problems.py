"""The problems' constants and data, in NumPy alone so that every environment can read them."""

import numpy as np

VOLATILITY = {"mu": -0.92, "rho": 0.974, "sigma": 0.171}
RADAR = {"acceleration_sd": 0.003**0.5}
INFLUENZA = {"beta": 3.57235, "mu": 1.94169, "rho": 0.98454}
PARAMS = {"volatility": VOLATILITY, "radar": RADAR, "influenza": INFLUENZA}

RADAR_START = np.array([0.0, 0.0, 1.0, 1.0])
RADAR_DRIFT = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2))
RADAR_KICK = np.kron([[0.5], [1.0]], np.eye(2))
RADAR_VIEW = np.tile(np.eye(2, 4), (2, 1))
RADAR_NOISE = np.array(
    [[0.03, 0, 0, 0], [0, 0.03, 0, 0], [0, 0, 0.04, 0.008], [0, 0, 0.008, 0.004]]
)
RADAR_WHITENING = np.linalg.inv(np.linalg.cholesky(RADAR_NOISE))
RADAR_LOG_SCALE = float(-0.5 * np.linalg.slogdet(2 * np.pi * RADAR_NOISE)[1])

BOYS_IN_BED = np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4.0])
SCHOOL_SIZE, SUBSTEPS, RETURN_RATE = 763, 12, 512 / 1540


def observations(problem: str, num_steps: int) -> np.ndarray:
    if problem == "influenza":
        return BOYS_IN_BED
    rng, rows = np.random.default_rng(0), []
    if problem == "volatility":
        mu, rho, sigma = VOLATILITY.values()
        level = mu + sigma / np.sqrt(1 - rho**2) * rng.normal()
        for _ in range(num_steps):
            rows.append(np.exp(level / 2) * rng.normal())
            level = mu + rho * (level - mu) + sigma * rng.normal()
        return np.array(rows)
    state = RADAR_START
    for _ in range(num_steps):
        state = RADAR_DRIFT @ state + RADAR_KICK @ rng.normal(0, RADAR["acceleration_sd"], 2)
        rows.append(rng.multivariate_normal(RADAR_VIEW @ state, RADAR_NOISE))
    return np.array(rows)
