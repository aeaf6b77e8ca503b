"""Pedigrees without loops, and the peeling of one locus on them."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jsmc._fast import random
from jsmc.distributions import Categorical


class Family(NamedTuple):
    father: int
    mother: int
    children: tuple[int, ...]
    pivot: int  # the member who joins it to the part of the pedigree that is peeled later


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Pedigree:
    """People by position. Each family comes before the one that holds its pivot."""

    people: tuple[Hashable, ...]
    founders: frozenset[int]
    families: tuple[Family, ...]
    roots: tuple[int, ...]


def _is_blank(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or value != value


def _couples(rows: list[Any]) -> dict[tuple[int, int], list[int]]:
    positions: dict[Hashable, int] = {}
    for position, (person, *_) in enumerate(rows):
        if positions.setdefault(person, position) != position:
            raise ValueError(f"Person {person!r} is in pedigree twice. Give each one row.")
    couples: dict[tuple[int, int], list[int]] = {}
    for person, *parents in rows:
        if all(
            parent not in positions and (_is_blank(parent) or parent in (0, "0", ""))
            for parent in parents
        ):
            continue
        for parent in parents:
            if parent not in positions:
                raise ValueError(
                    f"Person {person!r} has the unknown parent {parent!r}. Add that parent to "
                    "pedigree, untyped if need be, or give None for both parents."
                )
        couples.setdefault((positions[parents[0]], positions[parents[1]]), []).append(
            positions[person]
        )
    return couples


def as_pedigree(table: Any) -> Pedigree:
    rows = [
        tuple(entry) for entry in (table.to_numpy(object) if hasattr(table, "to_numpy") else table)
    ]
    if not rows or any(len(entry) != 3 for entry in rows):
        raise ValueError("pedigree must have a row (person, father, mother) for each person.")
    people, waiting = tuple(entry[0] for entry in rows), _couples(rows)
    founders = frozenset(range(len(rows))).difference(*waiting.values())
    families, roots, seen = [], [], set()
    for root in range(len(rows)):
        if root in seen:
            continue
        roots.append(root)
        seen.add(root)
        reached = [root]
        for pivot in reached:
            for couple in [pair for pair, young in waiting.items() if pivot in (*pair, *young)]:
                families.append(Family(*couple, tuple(waiting.pop(couple)), pivot))
                others = [*couple, *families[-1].children]
                others.remove(pivot)
                for member in others:
                    if member in seen:
                        raise ValueError(
                            f"pedigree has a loop through person {people[member]!r}, which peeling "
                            "cannot handle. Break it by entering that person twice, "
                            "under two names."
                        )
                    seen.add(member)
                    reached.append(member)
    return Pedigree(people, founders, tuple(reversed(families)), tuple(roots))


class Peeled(NamedTuple):
    """A genotype is a pair (paternal, maternal) of alleles; a couple's table has four axes."""

    log_likelihood: jax.Array
    beliefs: list[jax.Array]  # each person's evidence from the side away from their pivot
    tables: list[jax.Array]
    masses: jax.Array  # each family's normaliser, which is 0 where the data contradict


def _shares(chance: jax.Array) -> jax.Array:
    return jnp.stack([1 - chance, chance])


def _from_child(belief: jax.Array, chances: jax.Array) -> jax.Array:
    father, mother = _shares(chances[0]), _shares(chances[1])
    given_father = father[0] * belief[:, None] + father[1] * belief[None]
    return mother[0] * given_father[..., None] + mother[1] * given_father[:, :, None]


def _to_child(table: jax.Array, chances: jax.Array) -> jax.Array:
    father, mother = _shares(chances[0]), _shares(chances[1])
    paternal = father[0] * table.sum(axis=1) + father[1] * table.sum(axis=0)
    return mother[0] * paternal.sum(axis=2) + mother[1] * paternal.sum(axis=1)


def peel(pedigree: Pedigree, evidence: jax.Array, chances: jax.Array) -> Peeled:
    """Sum one locus's genotypes out (Elston and Stewart 1971).

    Args:
        evidence: For each person and genotype, the probability of their data, times for a
            founder that of the genotype.
        chances: For each person's two meioses, the probability that the parent passed on
            their maternal allele.
    """
    beliefs, tables, masses, log_likelihood = list(evidence), [], [], jnp.zeros(())
    for father, mother, children, pivot in pedigree.families:
        table = beliefs[father][:, :, None, None] * beliefs[mother] if pivot in children else None
        if table is None:
            spouse = (
                beliefs[mother][None, None]
                if pivot == father
                else beliefs[father][:, :, None, None]
            )
            table = jnp.broadcast_to(spouse, evidence.shape[1:] * 2)
        for number, child in enumerate(child for child in children if child != pivot):
            table *= _from_child(beliefs[child], chances[child])
            if number % 6 == 5:  # a large sibship would underflow
                peak = jnp.where(table.max() > 0, table.max(), 1)
                table, log_likelihood = table / peak, log_likelihood + jnp.log(peak)
        if pivot in children:
            message = _to_child(table, chances[pivot])
        else:
            message = table.sum(axis=(2, 3) if pivot == father else (0, 1))
        joined = beliefs[pivot] * message
        masses.append(joined.sum())
        beliefs[pivot] = joined / jnp.where(masses[-1] > 0, masses[-1], 1)
        tables.append(table)
    totals = jnp.stack([*masses, *(beliefs[root].sum() for root in pedigree.roots)])
    return Peeled(log_likelihood + jnp.log(totals).sum(), beliefs, tables, totals[: len(masses)])


def _draw_pair(key: jax.Array, masses: jax.Array) -> jax.Array:
    """A row and a column. Where nothing is possible the particle is dead, and any will do."""
    flat = jnp.where(masses.sum() > 0, masses, 1).ravel()
    return jnp.stack(jnp.divmod(Categorical(jnp.log(flat)).sample(key), masses.shape[1]))


def draw_locus(
    key: jax.Array, pedigree: Pedigree, peeled: Peeled, chances: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Everyone's genotype and meiosis bits, from their joint law given the locus's data."""
    alleles = jnp.arange(len(peeled.beliefs[0]))
    genotypes = {
        root: _draw_pair(random.substream(key, 2 * root), peeled.beliefs[root])
        for root in pedigree.roots
    }
    bits = dict.fromkeys(pedigree.founders, jnp.zeros(2, jnp.int32))
    for family, table in zip(reversed(pedigree.families), reversed(peeled.tables), strict=True):
        father, mother, children, pivot = family
        beliefs = {child: peeled.beliefs[child] for child in children}
        if pivot in children:
            paternal, maternal = (alleles == allele for allele in genotypes[pivot])
            beliefs[pivot] = (paternal[:, None] & maternal).astype(table.dtype)
            table = table * _from_child(beliefs[pivot], chances[pivot])
            genotypes[father] = _draw_pair(
                random.substream(key, 2 * father), table.sum(axis=(2, 3))
            )
        if pivot == mother:
            genotypes[father] = _draw_pair(
                random.substream(key, 2 * father), table[:, :, *genotypes[mother]]
            )
        else:
            genotypes[mother] = _draw_pair(
                random.substream(key, 2 * mother), table[*genotypes[father]]
            )
        for child in children:
            options = beliefs[child][genotypes[father][:, None], genotypes[mother]]
            options *= _shares(chances[child, 0])[:, None] * _shares(chances[child, 1])
            bits[child] = _draw_pair(random.substream(key, 2 * child + 1), options)
            genotypes[child] = jnp.stack(
                [genotypes[father][bits[child][0]], genotypes[mother][bits[child][1]]]
            )
    everyone = range(len(pedigree.people))
    return jnp.stack([genotypes[k] for k in everyone]), jnp.stack([bits[k] for k in everyone])
