"""What the Markov chain samplers return."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jsmc._data import indexes, results
from jsmc._data.panels import Panel
from jsmc._data.results import result, static, untraced
from jsmc._util import trees
from jsmc._util.angles import Angles
from jsmc._util.trees import PyTree
from jsmc.bayes import mixing
from jsmc.smc.weights import unrolled

# A few divergences in thousands of trajectories shift no summary by as much as its error.
_MOST_DIVERGENT_SHARE = 0.002
_NUM_CHECKED_STEPS = 10


def unrolled_draws(samples: PyTree, angles: Angles) -> PyTree:
    """The chains with each angle cut opposite its mean direction, so that plain summaries hold."""
    if not angles:
        return samples
    pooled = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), samples)
    cut = unrolled(pooled, np.ones(trees.num_rows(pooled)), angles)  # type: ignore[arg-type]
    return jax.tree.map(lambda new, old: np.asarray(new).reshape(old.shape), cut, samples)


@result
class ChainResult:
    """Posterior draws, S from each of C chains. Printing it gives the table of `summary`.

    Attributes:
        samples: The parameters after the warm-up, with each array of shape ``(C, S, ...)``.
        states: From particle Gibbs, the paths, with each array of shape ``(C, S, T, ...)``.
        log_likelihood: ``(C, S)``: the estimate held at each draw. From particle Gibbs it includes
            the path's density.
        accepted: ``(C, S)``: the share of each draw's proposals that was accepted.
        num_steps: The number of steps that each chain has taken, with the warm-up.
        num_warmup: The number of those that were dropped.
        state: With the fields above, what ``resume=`` goes on from.
        method: The likelihood that the chains used. The posterior is approximate only if that is.
        log_evidence: From the independence moves of `sample_posterior`, the log of the likelihood's
            mean under the prior.
        log_evidence_error: Its Monte Carlo error; NaN if a single weight is too large to tell.
        observations: From `sample_posterior`, the data.
        index: The data's own labels for the rows, such as dates, or None. JAX transformations drop
            it.
        series: For a panel, the names of its series, in the order of a parameter's rows.
        num_divergent: Under Hamiltonian moves, the number of trajectories after the warm-up that
            met a region too sharply curved to follow.
    """

    samples: PyTree
    states: PyTree
    log_likelihood: np.ndarray
    accepted: np.ndarray
    num_steps: int = static()
    num_warmup: int = static()
    state: Any
    method: str = static("")
    log_evidence: float | None = None
    log_evidence_error: float | None = None
    observations: PyTree = untraced()
    index: Any = untraced()
    series: tuple[Any, ...] | None = static(None)
    num_divergent: int | None = static(None)
    _is_per_series: tuple[bool, ...] = static(())  # for each leaf of `samples`
    _is_tuned: bool = static(False)  # whether `state` is that of `sample_posterior`
    _angles: Angles = static(())

    def _unrolled(self) -> PyTree:
        return unrolled_draws(self.samples, self._angles if self.accepted.size else ())

    @property
    def r_hat(self) -> PyTree:
        """Each component's rank-normalised, folded, split R-hat, as ArviZ computes it.

        Above 1.05, draw more. It is NaN for an entry that the prior's support fixes, and
        infinite if no chain ever moved.
        """
        is_stuck = self._is_stuck()
        return jax.tree.map(
            lambda draws: np.where(is_stuck, np.inf, mixing.r_hat(draws))[()], self._unrolled()
        )

    @property
    def reliable(self) -> bool:
        """Whether the chains have mixed: every R-hat is at most 1.1, from 40 effective draws.

        From `sample_posterior` the limits are 1.02 and 100, and next to no trajectory may diverge.
        It covers some steps of the path too, and cannot vouch for a mode that no chain found.
        """
        is_poor = self._unmixed() or (self._is_tuned and self._poorly_mixed())
        return self.accepted.shape[1] >= 4 and not is_poor and not self._has_diverged()

    def _has_diverged(self) -> bool:
        return (self.num_divergent or 0) > _MOST_DIVERGENT_SHARE * self.accepted.size

    def _labelled(self, columns: dict[str, Any]) -> dict[str, Any]:
        """`columns` of the samples, with a series' name in place of its number."""
        if self.series is None:
            return columns
        names = iter(columns)
        labels = []
        for leaf, is_own in zip(jax.tree.leaves(self.samples), self._is_per_series, strict=True):
            for position in np.ndindex(np.shape(leaf)[2:]):
                label = next(names)
                if is_own:
                    entries = ", ".join(map(str, [self.series[position[0]], *position[1:]]))
                    label = f"{label.rpartition('[')[0]}[{entries}]"
                labels.append(label)
        return dict(zip(labels, columns.values(), strict=True))

    def _poorly_mixed(self) -> list[str]:
        return [name for name, draws in self._columns().items() if mixing.is_poor(draws)]

    def _is_stuck(self) -> bool:
        leaves = jax.tree.leaves(self.samples)
        return self.accepted.shape[1] >= 4 and all((x == x[:1, :1]).all() for x in leaves)

    def _unmixed(self) -> list[str]:
        is_stuck = self._is_stuck()
        flags = jax.tree.map(lambda draws: mixing.is_unmixed(draws) | is_stuck, self._unrolled())
        columns = self._labelled(results.columns(flags, "", 0))
        names = [name or "params" for name, flag in columns.items() if flag]
        for name, paths in trees.named_leaves(self.states, "states"):
            steps = np.unique(np.linspace(0, paths.shape[2] - 1, _NUM_CHECKED_STEPS).astype(int))
            if mixing.is_unmixed(paths[:, :, steps]).any():
                names.append(results.tidy(name))
        return names

    def _columns(self) -> dict[str, np.ndarray]:
        columns = self._labelled(results.columns(self._unrolled(), "", 2))
        return {name or "params": x for name, x in columns.items()}

    def _table(self, most: int | None = None) -> dict[str, dict[str, float]]:
        columns = list(self._columns().items())
        if most is not None and self.series is not None:  # the shared ones first
            sizes = [np.size(leaf[0, 0]) for leaf in jax.tree.leaves(self.samples)]
            order = np.argsort(np.repeat(self._is_per_series, sizes), kind="stable")
            columns = [columns[k] for k in order]
        return {name: mixing.summary(draws) for name, draws in columns[:most]}

    def summary(self) -> Any:
        """A DataFrame of each component's mean, s.d., quantiles, effective draws and R-hat.

        An angle is summarised round the circle, so its quantiles may lie beyond pi.
        """
        return results.require("pandas", "pandas").DataFrame.from_dict(
            self._table(), orient="index"
        )

    def __repr__(self) -> str:
        heading = "{} chains of {:,} draws".format(*np.shape(self.accepted)[-2:])
        lines = [heading + f", by {self.method}" * bool(self.method)]
        if trees.is_traced(self.samples) or not np.size(self.accepted):
            return lines[0]
        table, formats = self._table(30), ["11.4g"] * 5 + ["10.0f", "10.0f", "7.3f"]
        width, titles = max(map(len, table)), next(iter(table.values()))
        lines.append(
            " " * width
            + "".join(t.rjust(int(float(f[:-1]))) for t, f in zip(titles, formats, strict=True))
        )
        for name, row in table.items():
            lines.append(name.ljust(width) + "".join(map(format, row.values(), formats)))
        if (num_hidden := trees.size(self.samples) // self.accepted.size - len(table)) > 0:
            lines.append(f"summary() has {num_hidden} more.")
        if self.num_divergent:
            lines.append(f"Divergent trajectories: {self.num_divergent}.")
        if self.log_evidence is not None:
            lines.append(
                f"log evidence {self.log_evidence:.2f} "
                f"(Monte Carlo error {self.log_evidence_error:.2g})"
            )
        columns = self._columns()
        if parted := [name for name in table if mixing.has_separate_modes(columns[name])]:
            lines.append(
                f"The draws of {', '.join(parted)} fall into separate groups, which a mean and an "
                "interval hide. Look at plotting.posterior."
            )
        return "\n".join(lines)

    def to_dataframe(self) -> Any:
        """One row for each chain and draw."""
        pandas = results.require("pandas", "pandas")
        index = pandas.MultiIndex.from_product(
            map(range, self.accepted.shape), names=["chain", "draw"]
        )
        table = {
            column: values.ravel()
            for name, leaf in _named_apart(trees.named_leaves(self.samples, ""), set()).items()
            for column, values in results.columns(leaf, name, 2).items()
        }
        return pandas.DataFrame(self._labelled(table), index=index)

    def to_arviz(self, paths: Any = None) -> Any:
        """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

        A name that is taken gains an underscore: a parameter `chain` or `draw`, which are
        ArviZ's axes, or the path's `states` if a parameter is called that. An angle's draws are
        cut opposite their mean, as in `summary`. Dates with a time zone are given in UTC.

        Args:
            paths: From `posterior_paths`. Its states and replicated observations become the group
                `posterior_predictive`, under the numbers of the draws that they belong to.
        """
        if isinstance(paths, dict):
            raise TypeError("paths are those of a whole panel. Pass one series', as paths[name].")
        arviz = results.require("arviz", "arviz")
        leaves = [
            *trees.named_leaves(self._unrolled(), ""),
            *trees.named_leaves(self.states, "states"),
        ]
        is_old = arviz.__version__.startswith("0.")
        if not is_old:
            # A DataTree reads a slash as a path.
            leaves = [(name.replace("/", "_"), leaf) for name, leaf in leaves]
        groups = {
            "posterior": _named_apart(
                leaves, {"chain", "draw"} | ({"series"} if self.series else set())
            ),
            "sample_stats": {
                "acceptance_rate": self.accepted,
                "log_likelihood_estimate": self.log_likelihood,
            },
        }
        timed = {}
        if (seen := getattr(paths, "observed", self.observations)) is not None:
            timed["observed_data"] = _by_name(observations=seen)
        if paths is not None:
            timed["posterior_predictive"] = _by_name(
                observations=paths.observations, states=paths.states
            )
        index = self.index if paths is None else paths.index
        coords = {} if index is None else {"time": indexes.from_index(index).coordinates()}
        axes: dict[str, Any] = {}
        if self.series is not None:
            pairs = zip(groups["posterior"], self._is_per_series, strict=True)
            axes["dims"] = {name: ["series"] for name, is_own in pairs if is_own}
            axes["coords"] = {"series": list(self.series)}
        found = arviz.from_dict(**groups, **axes) if is_old else arviz.from_dict(groups, **axes)
        # ArviZ gives axes by name in every group at once, and a parameter may share a name.
        for group, values in timed.items():
            labels = {"dims": {name: ["time"] for name in values}, "coords": coords}
            if is_old:
                found.extend(arviz.from_dict(**{group: values}, **labels))
            else:
                found[group] = arviz.from_dict({group: values}, **labels)[group]
        if paths is not None:
            found["posterior_predictive"].coords["draw"] = paths.draws
        return found


def named_by(chains: ChainResult, observations: Any, data: Any) -> ChainResult:
    """With the series' names, if `observations` is a panel, which `data` holds stacked."""
    if not isinstance(observations, Panel):
        return chains
    return dataclasses.replace(chains, series=observations.names, _is_per_series=data.is_per_series)


def _by_name(**roots: PyTree) -> dict[str, np.ndarray]:
    leaves = [entry for root, tree in roots.items() for entry in trees.named_leaves(tree, root)]
    return {results.tidy(name).replace("/", "_"): np.asarray(leaf) for name, leaf in leaves}


def _named_apart(leaves: list[tuple[str, Any]], reserved: set[str]) -> dict[str, Any]:
    """Each leaf under a name that is no other's, nor that of another's axis in ArviZ."""
    named, taken = {}, set(reserved)
    wanted = [results.tidy(name) or "params" for name, _ in leaves]
    for own, (_, leaf) in zip(wanted, leaves, strict=True):
        name, endings = own, ["", *(f"_dim_{axis}" for axis in range(leaf.ndim - 2))]
        while any(name + end in taken for end in endings) or (name != own and name in wanted):
            name += "_"
        named[name] = leaf
        taken.update(name + end for end in endings)
    return named
