"""Fit stochastic volatility to twenty years of S&P 500 returns, and plot the volatility."""

import jax
import numpy as np
from arch.data import sp500
from matplotlib.figure import Figure

import jsmc
from jsmc import constraints

returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()
returns -= returns.mean()
model = jsmc.models.stochastic_volatility
fit_key, smooth_key = jax.random.split(jax.random.key(0))

fitted = jsmc.fit(
    fit_key,
    model,
    {"mu": 0.0, "rho": 0.9, "sigma": 0.3},
    returns,
    constraints={"rho": constraints.interval(-1, 1), "sigma": constraints.positive},
)
print(fitted)

smoothed = jsmc.smooth(
    smooth_key, model, fitted.params, returns, num_particles=10_000, num_paths=500
)
low, median, high = np.quantile(np.exp(smoothed.paths / 2), [0.025, 0.5, 0.975], axis=0)
figure = Figure(figsize=(9, 3.4), layout="constrained")
axes = figure.subplots()
axes.plot(returns.abs(), ".", color="0.7", markersize=1.5, label="absolute return", zorder=0)
axes.fill_between(returns.index, low, high, alpha=0.35, linewidth=0, label="95% band")
axes.plot(returns.index, median, linewidth=0.9, label="volatility")
axes.set(title="S&P 500, daily", ylabel="percent", ylim=(0, 8))
axes.legend(frameon=False)
figure.savefig("volatility.png", dpi=110)
print("Wrote volatility.png")
