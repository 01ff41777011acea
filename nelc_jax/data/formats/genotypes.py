"""From the calls at each site to a table of haplotypes, or of unphased genotypes."""

import math
import string
from collections import Counter
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from nelc_jax.coding import MISSING, MOST_CATEGORIES
from nelc_jax.data.dataset import Dataset, distinct_rows
from nelc_jax.data.how_read import HowRead
from nelc_jax.data.reading import Reading, listing, quoted

UNCALLED, _NO_COPY = -1, -2  # As htslib marks a dot, and the lack of a second chromosome.


class Site(NamedTuple):
    name: str
    position: str
    alleles: tuple[str, ...]
    calls: np.ndarray  # (people, copies) of allele numbers
    is_phased: np.ndarray  # for each person


def genotype_table(sites: list[Site], people: list[str], reading: Reading) -> Dataset:
    names = _site_names(sites)
    alleles = tuple(
        f"{name} {','.join(site.alleles)}" for name, site in zip(names, sites, strict=True)
    )
    if reading.like is not None:
        _refuse_other_alleles(alleles, reading.like.how_read.alleles, reading)
    if _as_haplotypes(sites, people, reading):
        codes, row_names = _haplotypes(sites, people, reading)
        counts = [max(len(site.alleles), 2) for site in sites]
        symbols = {count: tuple(map(str, range(count))) for count in set(counts)}
        categories = tuple(map(symbols.__getitem__, counts)) if max(counts) > 2 else None
        reading.note("A row is a haplotype, with 0 for a site's REF allele and 1, 2, ... for ALT.")
    else:
        columns, categories = zip(*(_genotypes(site, reading) for site in sites), strict=True)
        codes, row_names = np.stack(columns, axis=1), tuple(people)
        reading.note("A row is a person, with categories such as 0/0, 0/1 and 1/1.")
    return Dataset(
        codes,
        column_names=names,
        categories=categories,
        row_names=row_names,
        _how_read=HowRead(alleles=alleles),
    )


def at_the_models_sites(data: Dataset, reading: Reading) -> Dataset:
    """A file from a sparser array lacks sites, which are the very ones to be imputed."""
    like = reading.like
    wanted, given = (like and like.column_names) or (), data.column_names or ()
    column_of = {name: column for column, name in enumerate(given)}
    if like is None or set(wanted) == column_of.keys() or column_of.keys().isdisjoint(wanted):
        return data
    columns = np.array([column_of.get(name, -1) for name in wanted])
    shared, codes = int((columns >= 0).sum()), data.bits.take(columns, axis=1)
    codes[:, columns < 0] = MISSING
    reading.warn(
        f"It has {shared:,} of the model's {len(wanted):,} sites; the others are missing. "
        f"{len(given) - shared:,} sites that the model lacks were left out."
    )
    categories = data.categories and tuple(data.categories[column] for column in columns)
    return replace(data, bits=codes, column_names=wanted, categories=categories)


def _site_names(sites: list[Site]) -> tuple[str, ...]:
    """The ID or else the position, and the alleles too where that is not enough."""
    counts = Counter(site.name for site in sites)
    return tuple(
        site.name
        if counts[site.name] == 1
        else ":".join([*dict.fromkeys((site.name, site.position)), "/".join(site.alleles)])
        for site in sites
    )


def _refuse_other_alleles(
    given: tuple[str, ...], trained: tuple[str, ...], reading: Reading
) -> None:
    """Allele numbers would mean something else. A file may list fewer or more at the end."""
    before = dict(site.rsplit(" ", 1) for site in trained)
    for name, alleles in (site.rsplit(" ", 1) for site in given):
        pairs = zip(alleles.split(","), before.get(name, alleles).split(","), strict=False)
        if any(now.upper() != then.upper() for now, then in pairs):
            raise reading.error(
                f"the site {quoted(name)} has the alleles {quoted(alleles)}, but had "
                f"{quoted(before[name])} in the training rows. Give both the same REF and ALT."
            )


def _as_haplotypes(sites: list[Site], people: list[str], reading: Reading) -> bool:
    """Whether the phase is known wherever it matters, and the model is not one of genotypes."""
    phased, doubtful, count = False, [], 0
    for site in sites:
        if site.calls.shape[1] > 1:
            others = site.calls[:, 1:]
            has_two = others[:, 0] != _NO_COPY
            differ = ((others != site.calls[:, :1]) & (others != _NO_COPY)).any(1)
            phased |= bool((has_two & site.is_phased & (site.calls.max(1) > UNCALLED)).any())
            if (unknown := differ & ~site.is_phased).any():
                doubtful.append(f"{people[unknown.argmax()]} at {site.name}")
                count += int(unknown.sum())
    like = reading.like
    if like is not None and like.is_known:
        if any("/" in symbol for symbols in set(like.categories or ()) for symbol in symbols):
            return False
        if doubtful:
            raise reading.error(
                f"the model's rows are haplotypes, but {count:,} calls have no phase, such as that "
                f"of {doubtful[0]}. Phase them, or set them to missing."
            )
        return True
    if doubtful and phased:
        reading.warn(
            f"{count:,} calls have no phase ({listing(doubtful, 3)}), so that of the others was "
            "ignored too. For haplotypes, phase those calls or set them to missing."
        )
    is_haploid = all(site.calls.shape[1] == 1 for site in sites)
    return is_haploid or (phased and not doubtful)


def _haplotypes(
    sites: list[Site], people: list[str], reading: Reading
) -> tuple[np.ndarray, tuple[str, ...]]:
    most = max(site.calls.shape[1] for site in sites)
    if most > len(string.ascii_uppercase):
        raise reading.error(f"a genotype has {most:,} alleles, over the limit of 26.")
    reading.check_size((len(people) * most, len(sites)))
    calls = np.full((len(sites), len(people), most), _NO_COPY, np.int8)
    for row, site in zip(calls, sites, strict=True):
        row[:, : site.calls.shape[1]] = site.calls
    exists = calls.max(0) > _NO_COPY
    # One who has no call at all, written as a single dot, is no haploid.
    exists[calls.max((0, 2)) == UNCALLED] = exists.any(0)
    names = tuple(
        f"{people[person]}_{string.ascii_uppercase[copy]}" if most > 1 else people[person]
        for person, copy in np.argwhere(exists).tolist()
    )
    codes = np.ascontiguousarray(calls[:, exists].T)
    return np.maximum(codes, UNCALLED, out=codes).view(np.uint8), names


def _genotypes(site: Site, reading: Reading) -> tuple[np.ndarray, tuple[str, ...]]:
    """All that the alleles allow, in VCF's order, or if those are too many the ones that occur."""
    calls = np.ascontiguousarray(np.sort(site.calls, axis=1))
    distinct, index = distinct_rows(calls.view(np.uint8))
    rows = distinct.view(calls.dtype).tolist()
    kinds = [tuple(allele for allele in row if allele != _NO_COPY) for row in rows]
    possible = {kind for kind in kinds if UNCALLED not in kind}
    count, ploidies = max(len(site.alleles), 2), set(map(len, possible)) or {2}
    if sum(math.comb(count + copies - 1, copies) for copies in ploidies) <= MOST_CATEGORIES:
        possible.update(*(combinations_with_replacement(range(count), of) for of in ploidies))
    if len(possible) > MOST_CATEGORIES:
        raise reading.error(f"the site {quoted(site.name)} has over {MOST_CATEGORIES} genotypes.")
    ordered = sorted(possible or {(0, 0)}, key=lambda kind: (len(kind), kind[::-1]))
    codes = np.array([ordered.index(kind) if kind in possible else MISSING for kind in kinds])
    return codes.astype(np.uint8)[index], tuple("/".join(map(str, kind)) for kind in ordered)
