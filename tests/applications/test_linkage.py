import functools
import itertools

import jax
import numpy as np
import pytest

from jsmc import resampling
from jsmc._fast import thresholds
from jsmc.applications import Disease, Marker, linkage, multilocus
from tests.support import KEY, assert_mean

# The first person is a grandchild, so that peeling runs towards children and both parents.
PEOPLE = [
    ("kid", "dad", "mum"),
    ("sib", "dad", "mum"),
    ("dad", "pa", "ma"),
    ("half", "other", "mum"),
] + [(name, None, None) for name in ("mum", "pa", "ma", "other")]
FOUNDERS, CHILDREN = ["mum", "pa", "ma", "other"], [PEOPLE[k] for k in (2, 0, 1, 3)]
THREE, TWO = {"a": 0.5, "b": 0.3, "c": 0.2}, {1: 0.6, 2: 0.4}
MARKERS = [
    Marker(0, THREE, {"kid": "ab", "sib": "bc", "mum": "bc", "pa": "aa", "half": "cc"}),
    Marker(25, TWO, {"kid": (1, 2), "sib": (2, 2), "dad": (1, 2), "ma": (2, 2), "half": (1, 1)}),
    Marker(10, THREE, {"kid": "ac", "sib": "ab", "dad": "bc", "mum": "ab", "pa": "ac"}),
]
DISEASE = Disease(
    0.1,
    (0.02, 0.9, 0.95),
    {"kid": True, "sib": False, "dad": True, "pa": True, "ma": False, "half": False},
)
BITS = np.array(list(itertools.product((0, 1), repeat=8)))


def emissions(frequencies, likelihood):
    """The probability of a locus's data under each pattern of bits, over all founder alleles."""
    alleles = np.array(list(itertools.product(range(len(frequencies)), repeat=8)))
    genotypes = {
        name: np.broadcast_to(alleles[:, 2 * k : 2 * k + 2], (256, len(alleles), 2))
        for k, name in enumerate(FOUNDERS)
    }
    for k, (child, *parents) in enumerate(CHILDREN):
        genotypes[child] = np.stack(
            [genotypes[p][np.arange(256), :, BITS[:, 2 * k + j]] for j, p in enumerate(parents)], -1
        )
    terms = np.prod([likelihood(name, pair) for name, pair in genotypes.items()], axis=0)
    return terms @ np.asarray(frequencies)[alleles].prod(axis=1)


@functools.cache
def loci():
    def typed(marker):
        def likelihood(name, pair):
            if name not in marker.genotypes:
                return np.ones(pair.shape[:2])
            return (
                np.sort(pair) == sorted(map(list(marker.frequencies).index, marker.genotypes[name]))
            ).all(-1)

        return marker.position, emissions(list(marker.frequencies.values()), likelihood)

    def status(name, pair):
        risk = np.array(DISEASE.penetrances)[pair.sum(-1)]
        return {True: risk, False: 1 - risk, None: 1 + 0 * risk}[DISEASE.affected.get(name)]

    return [typed(marker) for marker in MARKERS], emissions([0.9, 0.1], status)


def enumerated(chain):
    chain, flips = sorted(chain, key=lambda locus: locus[0]), (BITS[:, None] != BITS).sum(-1)
    belief = chain[0][1] / 256
    for (before, _), (position, emission) in itertools.pairwise(chain):
        fraction = (1 - np.exp(-2 * (position - before) / 100)) / 2
        belief = belief @ (fraction**flips * (1 - fraction) ** (8 - flips)) * emission
    return belief


@pytest.mark.parametrize(
    "options", [{}, {"disease_step": 0, "order": [2, 1, 0]}], ids=["disease last", "disease first"]
)
@pytest.mark.slow
def test_likelihood_and_lod_match_enumeration_with_honest_errors(options):
    markers, disease = loci()
    positions, plain = [-8, 5, 14, 25], enumerated(markers).sum()
    exact = [
        np.log10(enumerated([*markers, (x, disease)]).sum() / plain / disease.mean())
        for x in positions
    ]
    runs = [
        linkage(key, PEOPLE, MARKERS, disease=DISEASE, positions=positions, **options)
        for key in jax.random.split(KEY, 30)
    ]
    assert_mean([run.log_likelihood for run in runs], np.log(plain), within=0.03, bias=0.001)
    assert_mean([run.lod for run in runs], exact, within=0.03, bias=0.001)
    scores = np.array([(run.lod - exact) / run.lod_error for run in runs])
    assert 0.55 < scores.std() < 1.5 and all(run.reliable for run in runs)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_peeling_in_batches_changes_nothing(monkeypatch):
    whole = linkage(KEY, PEOPLE, MARKERS, resample_when=resampling.never)
    monkeypatch.setattr(thresholds, "MOST_PEELED_ENTRIES", 150_000)
    jax.clear_caches()
    batched = linkage(KEY, PEOPLE, MARKERS, resample_when=resampling.never)
    jax.clear_caches()
    assert np.mean(batched.haplotypes == whole.haplotypes) > 0.999
    assert batched.log_likelihood == pytest.approx(whole.log_likelihood, abs=0.005)


def test_more_particles_than_memory_holds_are_refused():
    with pytest.raises((MemoryError, ValueError), match="Use fewer particles"):
        linkage(KEY, PEOPLE, MARKERS * 30, num_particles=2 * 10**9)


@pytest.mark.slow
def test_too_few_particles_for_an_honest_error_are_warned_of():
    with pytest.warns(UserWarning, match="rests on only about"):
        assert not linkage(KEY, PEOPLE, MARKERS[:1], num_particles=10).reliable


def test_heavy_tailed_weights_need_more_lines_of_descent(monkeypatch):
    """Fifty even lines vouch for a run of 200 particles, but not for one of 1,000."""

    def with_fifty_lines(key, pedigree, loci, rule, size):
        log_weights = np.where(np.arange(size) < 50, -np.log(50), -np.inf)
        blank = np.zeros((size, 1, len(PEOPLE), 2))
        return multilocus._Sample(0.0, log_weights, np.arange(size), blank, blank, np.ones(1))

    monkeypatch.setattr(multilocus, "_sample", with_fifty_lines)
    assert linkage(KEY, PEOPLE, MARKERS[:1], num_particles=200).reliable
    with pytest.warns(UserWarning, match="rests on only about 50 "):
        assert not linkage(KEY, PEOPLE, MARKERS[:1], num_particles=1000).reliable


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_haplotypes_fit_the_data_and_the_meioses():
    found = linkage(KEY, PEOPLE, MARKERS, num_particles=1000)
    kid, dad = (found.people.index(name) for name in ("kid", "dad"))
    assert (np.sort(found.haplotypes[:, kid, :, 2]) == [0, 2]).all()
    passed = np.take_along_axis(found.haplotypes[:, dad], found.meioses[:, kid, :1], axis=1)
    np.testing.assert_array_equal(passed[:, 0], found.haplotypes[:, kid, 0])
    belief = enumerated(loci()[0])
    assert np.exp(found.log_weights) @ found.meioses[:, kid, 0, 1] == pytest.approx(
        belief @ BITS[:, 2] / belief.sum(), abs=0.07
    )


@pytest.mark.parametrize(
    "people, marker, message",
    [
        (
            PEOPLE,
            Marker(0, THREE, {"kid": "aa", "mum": "bc"}),
            r"markers\[0\] has a Mendelian inconsistency.*'mum'",
        ),
        ([*PEOPLE, ("inbred", "kid", "sib")], MARKERS[0], "loop through person"),
        (
            [*PEOPLE, ("stray", "nobody", "mum")],
            MARKERS[0],
            "'stray' has the unknown parent 'nobody'",
        ),
        (PEOPLE, Marker(0, THREE, {"kid": "az"}), r"'kid' has the genotype 'az' at markers\[0\]"),
        (PEOPLE, Marker(0, THREE, {"who": "aa"}), "'who', who is not in pedigree"),
    ],
)
def test_bad_data_is_named(people, marker, message):
    with pytest.raises(ValueError, match=message):
        linkage(KEY, people, [marker])
