"""Multilocus linkage by sequential imputation (Irwin, Cox and Kong 1994)."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsmc import resampling
from jsmc._data import results
from jsmc._data.results import result, static
from jsmc._fast import random, thresholds
from jsmc._util import checks
from jsmc._util.options import entry_point
from jsmc.applications.pedigree import Pedigree, as_pedigree, draw_locus, peel
from jsmc.filtering.results import warn_of_collapse
from jsmc.resampling.rules import Rule, checked_rule
from jsmc.smc.engine import Engine
from jsmc.smc.general import trace_back
from jsmc.smc.specification import FeynmanKac

# A run that has missed its rare heavy weights looks more precise than one that has met them. It
# takes this many effective lines of descent to rule that out; fewer will do if they are a good
# share of the particles, whose weights then have no heavy tail.
_ENOUGH_LINES, _FEWEST_LINES, _GOOD_SHARE = 100, 20, 0.1


@dataclasses.dataclass(frozen=True)
class Marker:
    """A codominant marker.

    Attributes:
        position: In centimorgans. Recombination follows Haldane's map function.
        frequencies: Of each allele, by its label.
        genotypes: Each typed person's two alleles, in either order.
    """

    position: float
    frequencies: Mapping[Hashable, float]
    genotypes: Mapping[Hashable, Sequence[Hashable]]


@dataclasses.dataclass(frozen=True)
class Disease:
    """A disease locus of two alleles.

    Attributes:
        frequency: Of the disease allele.
        penetrances: The probability of being affected with 0, 1 and 2 copies of it.
        affected: For each person whose status is known.
    """

    frequency: float
    penetrances: Sequence[float]
    affected: Mapping[Hashable, bool]


@result
class LinkageResult:
    """The markers' likelihood, a sample of their inheritance, and a disease's LOD curve.

    Attributes:
        log_likelihood: A scalar: the log-likelihood of the marker data.
        log_likelihood_error: Its Monte Carlo error.
        people: The people, in the order of the arrays' axis.
        haplotypes: ``(particle, person, paternal or maternal, marker)``: the allele's position in
            that marker's `frequencies`.
        meioses: In the same layout, 1 where the parent passed on their maternal allele.
        log_weights: The particles' normalised log-weights.
        ess: The effective sample size after each marker, as processed.
        positions: Where the disease locus was scored.
        lod: ``(position,)``: the log10 likelihood ratio there, against no linkage.
        lod_error: ``(position,)``: its Monte Carlo error.
        reliable: Whether every estimate rests on enough independent particles for its error to be
            trusted. If not, the errors may be several times too small.
    """

    log_likelihood: float
    log_likelihood_error: float
    people: tuple[Hashable, ...] = static()
    haplotypes: np.ndarray
    meioses: np.ndarray
    log_weights: np.ndarray
    ess: np.ndarray
    positions: np.ndarray | None
    lod: np.ndarray | None
    lod_error: np.ndarray | None
    reliable: bool | None = None  # results stored in format 1 lack it

    def to_dataframe(self) -> Any:
        """The LOD curve, by position."""
        if self.positions is None:
            raise ValueError("There is no LOD curve. Give linkage a disease.")
        return results.dataframe(
            self.positions, len(self.positions), lod=self.lod, lod_error=self.lod_error
        )


def _evidence(
    pedigree: Pedigree, frequencies: np.ndarray, data: Mapping[Hashable, np.ndarray], name: str
) -> np.ndarray:
    if not ((frequencies >= 0).all() and abs(frequencies.sum() - 1) < 1e-3):
        raise ValueError(
            f"The allele frequencies of {name} must be shares that sum to 1, but are {frequencies}."
        )
    if strangers := [person for person in data if person not in pedigree.people]:
        raise ValueError(f"{name} has data for person {strangers[0]!r}, who is not in pedigree.")
    blank, founder = np.ones((len(frequencies),) * 2), np.outer(frequencies, frequencies)
    evidence = np.array(
        [
            data.get(person, blank) * (founder if k in pedigree.founders else 1)
            for k, person in enumerate(pedigree.people)
        ]
    )
    return evidence


def _marker_evidence(pedigree: Pedigree, marker: Marker, name: str) -> np.ndarray:
    labels, data = list(marker.frequencies), {}
    for person, alleles in marker.genotypes.items():
        if len(alleles) != 2 or any(allele not in labels for allele in alleles):
            raise ValueError(
                f"Person {person!r} has the genotype {alleles!r} at {name}. Give two of "
                "the alleles "
                f"{labels}, or leave an untyped person out."
            )
        first, second = np.eye(len(labels))[[labels.index(allele) for allele in alleles]]
        data[person] = np.maximum(np.outer(first, second), np.outer(second, first))
    return _evidence(pedigree, np.array(list(marker.frequencies.values()), float), data, name)


def _disease_evidence(pedigree: Pedigree, disease: Disease) -> np.ndarray:
    if len(disease.penetrances) != 3:
        raise ValueError("penetrances must have 3 entries: for 0, 1 and 2 disease alleles.")
    risks = np.array([checks.number_between(p, "penetrances", 0, 1) for p in disease.penetrances])[
        [[0, 1], [1, 2]]
    ]
    data = {
        person: risks if is_affected else 1 - risks
        for person, is_affected in disease.affected.items()
    }
    return _evidence(
        pedigree, np.array([1 - disease.frequency, disease.frequency]), data, "the disease locus"
    )


@jax.jit
def _unlinked(pedigree: Pedigree, evidence: jax.Array) -> tuple[jax.Array, jax.Array]:
    peeled = peel(pedigree, evidence, jnp.full((len(evidence), 2), 0.5))
    return peeled.log_likelihood, peeled.masses


def _check_mendelian(pedigree: Pedigree, evidence: np.ndarray, name: str) -> float:
    log_likelihood, masses = _unlinked(pedigree, evidence)
    if np.isfinite(log_likelihood):
        return float(log_likelihood)
    place = "in a person with no relatives"
    if not masses.all():
        father, mother, children, _ = pedigree.families[int(np.argmin(masses > 0))]
        names = [pedigree.people[person] for person in (father, mother, *children)]
        place = f"in or near the family of parents {names[:2]} and children {names[2:]}"
    raise ValueError(
        f"{name} has a Mendelian inconsistency {place}. Correct or drop the data there."
    )


class _Neighbours(NamedTuple):
    """The nearest known locus on each side, by its step; with none, recombination is 1/2."""

    steps: Any
    recombination: Any

    def chances(self, bits: jax.Array) -> jax.Array:
        fractions = self.recombination[:, None, None]
        ones = jnp.where(bits[self.steps] == 1, 1 - fractions, fractions)
        one, zero = ones.prod(axis=0), (1 - ones).prod(axis=0)
        return one / jnp.where(one + zero == 0, 1, one + zero)


def _neighbours(position: float, known: np.ndarray) -> _Neighbours:
    gaps = np.append(position - known, np.nan)
    sides = np.array([np.where(gaps >= 0, gaps, np.inf), np.where(gaps < 0, -gaps, np.inf)])
    return _Neighbours(
        sides.argmin(axis=1).astype(np.int32), -np.expm1(-sides.min(axis=1) / 50) / 2
    )


def _stacked(entries: list[_Neighbours]) -> _Neighbours:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *entries)


def _table_entries(pedigree: Pedigree, num_alleles: int) -> int:
    return (len(pedigree.families) + 3) * num_alleles**4


@functools.partial(jax.jit, static_argnames="size")
def _impute_loci(
    key: jax.Array,
    pedigree: Pedigree,
    evidence: jax.Array,
    neighbours: _Neighbours,
    rule: Rule,
    size: int,
) -> Any:
    blank = jnp.zeros((*evidence.shape[:2], 2), jnp.int16)

    def impute(key: jax.Array, particle: Any, locus: Any) -> Any:
        step, locus_evidence, around = locus
        chances = around.chances(particle[1])
        peeled = peel(pedigree, locus_evidence, chances)
        drawn = draw_locus(key, pedigree, peeled, chances)
        return jax.tree.map(
            lambda old, new: old.at[step].set(new.astype(old.dtype)), particle, drawn
        ), peeled.log_likelihood

    def in_batches(size: int, _: Any, keys: jax.Array, particles: Any, locus: Any) -> Any:
        most = max(
            thresholds.MOST_PEELED_ENTRIES // _table_entries(pedigree, evidence.shape[-1]), 1
        )
        batch_size = -(-size // -(-size // most))
        drawn = lax.map(
            lambda row: impute(row[0], row[1], locus), (keys, particles), batch_size=batch_size
        )
        return drawn, jax.tree.map(lambda _: True, drawn)

    move = jax.custom_batching.custom_vmap(impute)
    move.def_vmap(in_batches)
    model = FeynmanKac(None, lambda key, _, particle, locus: move(key, particle, locus))
    engine = Engine(model, (blank, blank), size, rule=rule)
    start = engine.init(key)
    final, diagnostics, ancestors = engine.run(
        start,
        None,
        (jnp.arange(len(evidence)), evidence, neighbours),
        lambda _, info: info.ancestors,
    )
    origins = trace_back((ancestors, ancestors), jnp.arange(size, dtype=jnp.int32))[0]
    return final, diagnostics.ess, origins


@jax.jit
def _score_disease(
    pedigree: Pedigree, evidence: jax.Array, bits: jax.Array, around: _Neighbours
) -> jax.Array:
    return lax.map(
        lambda bits: peel(pedigree, evidence, around.chances(bits)).log_likelihood,
        bits,
        batch_size=min(len(bits), 1000),
    )


class _Sample(NamedTuple):
    log_normalizer: float
    log_weights: np.ndarray
    origins: np.ndarray
    genotypes: np.ndarray
    bits: np.ndarray
    ess: np.ndarray

    def average(self, log_values: Any = 0.0) -> tuple[float, np.ndarray]:
        """The log of a weighted mean, and the share of it from each first particle's descendants.

        Those lines are nearly independent, so their spread gives the error (Chan and Lai 2013).
        """
        terms = self.log_weights + np.where(self.log_weights == -np.inf, 0, log_values)
        log_mean = float(np.logaddexp.reduce(terms))
        shares = np.exp(terms - log_mean) if np.isfinite(log_mean) else np.full(len(terms), np.nan)
        return log_mean, np.bincount(self.origins, shares, len(terms))


def _spread(shares: np.ndarray, reference: Any = None) -> float:
    return float(np.linalg.norm(shares - (1 / len(shares) if reference is None else reference)))


def _sample(
    key: jax.Array,
    pedigree: Pedigree,
    loci: list[tuple[float, np.ndarray, str]],
    rule: Rule,
    size: int,
) -> _Sample:
    positions, side = (
        np.array([locus[0] for locus in loci], float),
        max(locus[1].shape[1] for locus in loci),
    )
    # Each particle keeps two alleles and two meioses, as int16, for each person and locus.
    stored = size * len(loci) * len(pedigree.people) * 8
    checks.fits_in_memory(
        stored + _table_entries(pedigree, side) * jnp.result_type(float).itemsize,
        f"Peeling {side} alleles for {size:,} particles",
        "Use fewer particles, or merge alleles that nobody carries.",
    )
    evidence = np.array(
        [np.pad(locus[1], [(0, 0), *[(0, side - locus[1].shape[1])] * 2]) for locus in loci]
    )
    neighbours = _stacked(
        [_neighbours(position, positions[:step]) for step, position in enumerate(positions)]
    )
    final, ess, origins = _impute_loci(key, pedigree, evidence, neighbours, rule, size)
    if not np.isfinite(final.log_normalizer):
        raise ValueError(
            "No particle can explain "
            f"{loci[max(final.impossible_step, final.nan_step)][2]}: it needs a recombination "
            "between loci at one position. Move them apart, or check the data."
        )
    warn_of_collapse(ess, size)
    arrays = origins, *final.particles, ess
    return _Sample(
        float(final.log_normalizer), np.asarray(final.log_weights, float), *map(np.asarray, arrays)
    )


@entry_point
def linkage(
    key: jax.Array,
    pedigree: Any,
    markers: Sequence[Marker],
    *,
    disease: Disease | None = None,
    positions: Sequence[float] | None = None,
    disease_step: int | None = None,
    order: Sequence[int] | None = None,
    num_particles: int = 1000,
    resample_when: Rule | None = None,
) -> LinkageResult:
    """Impute a pedigree's inheritance one locus at a time, and score a disease locus along it.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        pedigree: Rows ``(person, father, mother)``, in a list or a DataFrame, with None for a
            founder's parents. It must have no loops.
        markers: A list of `Marker`.
        disease: A `Disease` to score along the markers, or None.
        positions: Where to score `disease`, in centimorgans; by default 41 over the markers and 10
            beyond each end.
        disease_step: How many markers are processed before the disease locus; by default all, so
            that one sample serves every position. Otherwise each interval between markers gets a
            sample with the locus at its middle, reweighted to the positions there. That is more
            precise where the disease tells much that the markers do not.
        order: The markers' positions in the list, in the order to process them.
        num_particles: The number of particles. The default is 1,000.
        resample_when: A rule from `jsmc.resampling`. The default is ``ess_below(0.5)``.

    Returns:
        A `LinkageResult`.

    References:
        Irwin, Cox and Kong (1994).
    """
    family, size = as_pedigree(pedigree), checks.positive_integer(num_particles, "num_particles")
    key, rule = random.as_key(key), checked_rule(resample_when, resampling.systematic)
    steps = list(range(len(markers)) if order is None else order)
    if not markers or sorted(steps) != list(range(len(markers))):
        raise ValueError(
            "markers must not be empty, and order must list each of their positions once."
        )
    loci = [
        (
            markers[k].position,
            _marker_evidence(family, markers[k], f"markers[{k}]"),
            f"markers[{k}]",
        )
        for k in steps
    ]
    for _, evidence, name in loci:
        _check_mendelian(family, evidence, name)
    plain = _sample(random.fold(key, 0), family, loci, rule, size)
    sites, plain_shares = np.array([locus[0] for locus in loci], float), plain.average()[1]
    places = lod = lod_error = None
    concentration = float(np.sum(plain_shares**2))
    if disease is not None:
        evidence = _disease_evidence(family, disease)
        log_unlinked = _check_mendelian(family, evidence, "The disease locus")
        places = (
            np.linspace(sites.min() - 10, sites.max() + 10, 41)
            if positions is None
            else np.array(positions, float, ndmin=1)
        )
        step = (
            len(loci)
            if disease_step is None
            else checks.positive_integer(disease_step, "disease_step", minimum=0)
        )
        edges = np.concatenate(
            [
                [min(places.min(), sites.min() - 2)],
                np.sort(sites),
                [max(places.max(), sites.max() + 2)],
            ]
        )
        intervals, curve = np.searchsorted(edges[1:-1], places), np.empty((len(places), 2))

        def score(bits: np.ndarray, position: float) -> np.ndarray:
            return np.asarray(
                _score_disease(family, evidence, bits, _neighbours(position, sites)), float
            )

        for interval in np.unique(intervals).tolist():
            sample, bits, log_anchored = plain, plain.bits, np.zeros(size)
            if step < len(loci):
                anchor = edges[interval : interval + 2].mean()
                anchored = [*loci[:step], (anchor, evidence, "the disease locus"), *loci[step:]]
                sample = _sample(random.fold(key, interval + 1), family, anchored, rule, size)
                bits = np.delete(sample.bits, step, axis=1)
                log_anchored = np.where(sample.log_weights == -np.inf, 0, score(bits, anchor))
            for index in np.flatnonzero(intervals == interval):
                log_mean, shares = sample.average(score(bits, places[index]) - log_anchored)
                concentration = max(concentration, float(np.sum(shares**2)))
                error = (
                    _spread(shares, plain_shares)
                    if sample is plain
                    else np.hypot(_spread(shares), _spread(plain_shares))
                )
                curve[index] = (
                    log_mean + sample.log_normalizer - plain.log_normalizer - log_unlinked,
                    error,
                )
        lod, lod_error = curve.T / np.log(10)
    reliable = bool(1 / concentration >= np.clip(_GOOD_SHARE * size, _FEWEST_LINES, _ENOUGH_LINES))
    if not reliable:
        checks.warn(
            f"An estimate rests on only about {1 / concentration:.0f} independent particles, so it "
            "may be off by far more than its error says. Use more particles, or fewer markers."
        )
    haplotypes, meioses = (
        np.moveaxis(x[:, np.argsort(steps)], 1, -1) for x in (plain.genotypes, plain.bits)
    )
    return LinkageResult(
        log_likelihood=plain.log_normalizer,
        log_likelihood_error=_spread(plain_shares),
        people=family.people,
        haplotypes=haplotypes,
        meioses=meioses,
        log_weights=plain.log_weights,
        ess=plain.ess,
        positions=places,
        lod=lod,
        lod_error=lod_error,
        reliable=reliable,
    )
