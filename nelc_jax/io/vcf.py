"""The calls in a VCF file, through cyvcf2, as haplotypes or as unphased genotypes."""

import ctypes
import math
import re
import string
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from itertools import combinations_with_replacement
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from nelc_jax.coding import MOST_CATEGORIES
from nelc_jax.io.contents import library
from nelc_jax.io.notes import note, quoted, ragged_row, refusal, warn
from nelc_jax.io.table import TEXT, Hints, Table, Words, check_size, table_of_columns
from nelc_jax.process_settings import temporarily

START = re.compile(
    r'\s*+("?##fileformat=VCF|(##.*+\s*+)*+#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\t)'
)
_FIXED_COLUMNS = 9
_HTSLIB_SILENT = 0
_HTSLIB_DEFAULT = 3
_UNCALLED = -1  # As htslib marks a dot,
_NO_COPY = -2  # and the lack of a second chromosome.


class _Site(NamedTuple):
    name: str
    position: str
    alleles: tuple[str, ...]
    calls: np.ndarray  # (people, copies) of allele numbers


class _Phase:
    """What the calls so far tell about the phase."""

    def __init__(self, people: list[str]) -> None:
        self.people = people
        self.is_marked = False  # Some call is phased.
        self.doubt = ""  # About the first call whose phase is unknown, where that matters.
        self._sets: dict[int, str] = {}

    def add(self, site: _Site, record: Any, is_phased: np.ndarray) -> None:
        calls = site.calls
        if calls.shape[1] == 1 or (self.doubt and self.is_marked):
            return
        set_key = next((key for key in ("PS", "PSL") if key in record.FORMAT), None)
        if set_key or calls.shape[1] > 2:
            cells = [cell.split(":") for cell in str(record).rstrip().split("\t")[_FIXED_COLUMNS:]]
            # htslib tells the phase by one mark of a call, though it may be phased only in part.
            is_phased = is_phased & ["/" not in cell[record.FORMAT.index("GT")] for cell in cells]
        differ = ((calls[:, 1:] != calls[:, :1]) & (calls[:, 1:] != _NO_COPY)).any(1)
        self.is_marked |= bool(
            (is_phased & (calls[:, 1] != _NO_COPY) & (calls.max(1) > _UNCALLED)).any()
        )
        if (unknown := differ & ~is_phased).any() and not self.doubt:
            self.doubt = f"the call of {self.people[unknown.argmax()]} at {site.name} has no phase"
        at = record.FORMAT.index(set_key or "GT")
        for person in np.flatnonzero(differ).tolist() if set_key and not self.doubt else ():
            own = cells[person][at]
            if self._sets.setdefault(person, own) != own:
                self.doubt = f"{self.people[person]} begins another phase set at {site.name}"
                break


def read_vcf(lines: Iterator[str], hints: Hints) -> Table:
    cyvcf2 = library("cyvcf2", "vcf", "VCF")
    if hints.values == "numbers" or (hints.letters and not hints.calls):
        raise refusal("a VCF file lists its alleles, so it takes no threshold and no alphabet.")
    with silenced(cyvcf2.cyvcf2), TemporaryDirectory() as folder:
        chromosomes = _write_plainly(lines, path := Path(folder, "calls.vcf"))
        with closing(cyvcf2.VCF(str(path))) as records:
            # cyvcf2 overlooks any error in a line whose chromosome is new to it, and then crashes.
            for name in chromosomes:
                records.add_to_header(f"##contig=<ID={name}>")
            phase = _Phase(records.samples)
            sites = _sites(records, phase)
    if _are_haplotypes(sites, phase, hints):
        note("A row is a haplotype, with 0 for a site's REF allele and 1, 2, ... for ALT.")
        table = _haplotypes(sites, phase.people)
    else:
        note("A row is a person, with categories such as 0/0, 0/1 and 1/1.")
        columns, categories = zip(*map(_genotypes, sites), strict=True)
        table = replace(
            table_of_columns(columns),
            row_names=tuple(phase.people),
            categories=dict(enumerate(categories)),
        )
    names = _site_names(sites)
    alleles = (f"{name} {','.join(site.alleles)}" for name, site in zip(names, sites, strict=True))
    about = {"alleles": tuple(alleles), "positions": tuple(site.position for site in sites)}
    return replace(table, column_names=names, sites=about, is_all_data=True)


def _write_plainly(lines: Iterator[str], path: Path) -> set[str]:
    """Write UTF-8 without blank lines or comments, as htslib needs, and return the chromosomes."""
    chromosomes, header, tabs = set(), "", 0
    with path.open("w", encoding="utf-8", newline="\n") as file:
        print("##fileformat=VCFv4.4", file=file)
        for number, line in enumerate(map(str.strip, lines), 1):
            if line.startswith("#CHROM") and line != header:
                if header:
                    raise refusal("files of different people were joined here.", f"line {number}")
                print(header := line, file=file)
                tabs = header.count("\t")
            elif line.lstrip('"')[:1] not in "#":
                if line.count("\t") != tabs:  # htslib would drop surplus calls in silence.
                    raise ragged_row(line.count("\t") + 1, tabs + 1, "cells", f"line {number}")
                # VCF 4.4 allows a phase mark in front of a call, and htslib does not.
                print(line.replace("\t|", "\t").replace("\t/", "\t"), file=file)
                chromosomes.add(line.partition("\t")[0])
    return chromosomes


def silenced(extension: Any) -> AbstractContextManager[None]:
    """Silence htslib's log for a while. Only htslib itself can tell the level to restore."""
    level = getattr(ctypes.CDLL(extension.__file__), "hts_get_log_level", lambda: _HTSLIB_DEFAULT)
    return temporarily(level, extension.set_htslib_log_level, _HTSLIB_SILENT)


def _sites(records: Any, phase: _Phase) -> list[_Site]:
    if not phase.people:
        raise refusal("it lists sites, but no people and no genotypes.")
    sites: list[_Site] = []
    for record in records:
        position, alleles = f"{record.CHROM}:{record.POS}", (record.REF, *record.ALT)
        if "GT" not in record.FORMAT:
            warn("Left out the sites that have no genotypes (GT).")
            continue
        if record.FILTER:
            note("Sites that did not pass the file's filters are kept.")
        if len(alleles) > MOST_CATEGORIES:
            advice = f"Leave out such sites: bcftools view --max-alleles {MOST_CATEGORIES}."
            raise refusal(f"it has over {MOST_CATEGORIES} alleles. {advice}", f"site {position}")
        calls = record.genotype.array()
        if calls[:, :-1].max() >= len(alleles) or calls.min() < _NO_COPY:
            raise refusal(
                "a genotype has an allele that the site does not list.", f"site {position}"
            )
        sites.append(_Site(record.ID or position, position, alleles, calls[:, :-1].astype(np.int8)))
        phase.add(sites[-1], record, calls[:, -1] > 0)
        check_size((len(phase.people), len(sites)))
    if not sites:
        raise refusal("there are no sites with genotypes (GT).")
    return sites


def _site_names(sites: list[_Site]) -> tuple[str, ...]:
    """The ID or else the position, and the alleles too where that is not enough."""
    counts = Counter(site.name for site in sites)
    return tuple(
        site.name
        if counts[site.name] == 1
        else ":".join([*dict.fromkeys((site.name, site.position)), "/".join(site.alleles)])
        for site in sites
    )


def _are_haplotypes(sites: list[_Site], phase: _Phase, hints: Hints) -> bool:
    """Whether the phase is known wherever it matters, and the model is not one of genotypes."""
    if hints.calls == "haplotypes" and phase.doubt:
        advice = "Phase the file whole, or set such calls to missing."
        raise refusal(f"the model's rows are haplotypes, but {phase.doubt}. {advice}")
    if hints.calls:
        return hints.calls == "haplotypes"
    if phase.doubt and phase.is_marked:
        warn(f"All calls were read as unphased genotypes, since {phase.doubt}.")
    return all(site.calls.shape[1] == 1 for site in sites) or (phase.is_marked and not phase.doubt)


def _haplotypes(sites: list[_Site], people: list[str]) -> Table:
    most = max(site.calls.shape[1] for site in sites)
    if most > len(string.ascii_uppercase):
        raise refusal(f"a genotype has {most:,} alleles, over the limit of 26.")
    check_size((len(people) * most, len(sites)))
    calls = np.full((len(sites), len(people), most), _NO_COPY, np.int8)
    for row, site in zip(calls, sites, strict=True):
        row[:, : site.calls.shape[1]] = site.calls
    exists = calls.max(0) > _NO_COPY
    # One who has no call at all, written as a single dot, is no haploid.
    exists[calls.max((0, 2)) == _UNCALLED] = exists.any(0)
    names = tuple(
        f"{people[person]}_{string.ascii_uppercase[copy]}" if most > 1 else people[person]
        for person, copy in np.argwhere(exists).tolist()
    )
    calls -= _NO_COPY
    counts = [max(len(site.alleles), 2) for site in sites]
    symbols = tuple(map(str, range(max(counts))))
    return Table(
        calls[:, exists].view(np.uint8).T,
        np.array(["", "", *symbols], TEXT),
        is_text=True,
        row_names=names,
        categories={at: symbols[:count] for at, count in enumerate(counts) if len(symbols) > 2},
    )


def _genotypes(site: _Site) -> tuple[Words, tuple[str, ...]]:
    """A column and its categories: all that the alleles allow or, if too many, those that occur."""
    calls = np.ascontiguousarray(np.sort(site.calls, axis=1))
    keys = calls.view(f"V{calls.shape[1]}")[:, 0]
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    kinds = [tuple(allele for allele in row if allele != _NO_COPY) for row in calls[first].tolist()]
    possible = {kind for kind in kinds if _UNCALLED not in kind}
    count, ploidies = max(len(site.alleles), 2), set(map(len, possible)) or {2}
    if sum(math.comb(count + copies - 1, copies) for copies in ploidies) <= MOST_CATEGORIES:
        possible.update(
            *(combinations_with_replacement(range(count), copies) for copies in ploidies)
        )
    if len(possible) > MOST_CATEGORIES:
        raise refusal(f"the site {quoted(site.name)} has over {MOST_CATEGORIES} genotypes.")
    ordered = sorted(possible or {(0, 0)}, key=lambda kind: (len(kind), kind[::-1]))
    symbols = {kind: "/".join(map(str, kind)) for kind in ordered}
    column = Words(
        [symbols.get(kind, "") for kind in kinds], index.astype(np.min_scalar_type(len(kinds)))
    )
    return column, tuple(symbols.values())
