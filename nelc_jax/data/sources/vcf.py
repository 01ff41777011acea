"""The calls in a VCF file, through cyvcf2, as haplotypes or as unphased genotypes."""

import ctypes
import math
import re
import string
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nelc_jax.coding import MISSING, MOST_CATEGORIES
from nelc_jax.data.dataset import distinct_rows
from nelc_jax.data.grid import Grid, coded_grid
from nelc_jax.data.how_read import HowRead, RowFormat
from nelc_jax.data.limits import check_size
from nelc_jax.data.notes import fault, listing, note, quoted, warn
from nelc_jax.data.options import Options
from nelc_jax.data.sources.lines import Line, filled_lines, read_blocks
from nelc_jax.data.sources.opening import File, library, text_format
from nelc_jax.process_settings import temporarily

_START = rb'\s*+("?##fileformat=VCF|(##[^\r\n]*+\s*+)*+#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\t)'
_PARTLY_PHASED = re.compile(r"\t[\d.]+(/[\d./]+\||\|[\d.|]+/)[\d.|/]+")
_FIXED = ("#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT")
_BATCH_SIZE = 2**23
_HTSLIB_SILENT, _HTSLIB_DEFAULT = 0, 3
UNCALLED, _NO_COPY = -1, -2  # As htslib marks a dot, and the lack of a second chromosome.


class Site(NamedTuple):
    name: str
    position: str
    alleles: tuple[str, ...]
    calls: np.ndarray  # (people, copies) of allele numbers
    is_phased: np.ndarray  # for each person


def _read(file: File, options: Options) -> Grid:
    """htslib is given checked lines, since it can crash on others, and names no line."""
    cyvcf2 = library("cyvcf2", "vcf", "VCF")
    if options.threshold is not None or options.alphabet:
        raise fault("a VCF file lists its alleles, so it takes no threshold and no alphabet.")
    lines = filled_lines(read_blocks(file, options.encoding, has_names=True))
    lines = (line for line in lines if not line.text.lstrip('"').startswith("##"))
    people = _people(next(lines, Line(1, "")))
    sites: list[Site] = []
    with _silenced(cyvcf2.cyvcf2), tempfile.TemporaryDirectory() as folder:
        for batch in _batches(lines, len(people)):
            check_size((len(people), len(sites) + len(batch)))
            sites += _parsed(batch, len(people), Path(folder, "batch.vcf"), cyvcf2)
    if not sites:
        raise fault("there are no sites with genotypes (GT).")
    return _grid(sites, people, options.like)


def _silenced(extension: Any) -> AbstractContextManager[None]:
    """cyvcf2 can set htslib's level of logging, but only htslib itself tells what it was."""
    level = getattr(ctypes.CDLL(extension.__file__), "hts_get_log_level", lambda: _HTSLIB_DEFAULT)
    return temporarily(level, extension.set_htslib_log_level, _HTSLIB_SILENT)


def _people(header: Line) -> list[str]:
    cells = [cell.strip() for cell in header.text.split("\t")]
    if tuple(cells[:8]) != _FIXED[:8]:
        raise fault(
            f"expected the line {' '.join(_FIXED[:3])} ... with tabs between its names, and found "
            f"{quoted(header.text)}.",
            f"line {header.number}",
        )
    if len(cells) <= len(_FIXED):
        raise fault("it lists sites, but no people and no genotypes.")
    return cells[len(_FIXED) :]


def _batches(lines: Iterable[Line], people: int) -> Iterator[list[Line]]:
    batch, size = [], 0
    for line in lines:
        if line.text.startswith("#"):
            continue
        if (count := line.text.count("\t") + 1) != len(_FIXED) + people:
            raise fault(
                f"it has {count:,} cells between tabs, and the header {len(_FIXED) + people:,}.",
                f"line {line.number}",
            )
        *_, passed, _, keys, _ = line.text.split("\t", len(_FIXED))
        if "GT" not in keys.split(":"):
            warn("Left out the sites that have no genotypes (GT).")
            continue
        if {"PS", "PSL"} & {*keys.split(":")}:
            warn("The calls have phase sets (PS or PSL), between which the phase is not known.")
        if passed not in ("PASS", "."):
            note("Sites that did not pass the file's filters are kept.")
        batch.append(line)
        size += len(line.text)
        if size > _BATCH_SIZE:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _parsed(batch: list[Line], people: int, path: Path, cyvcf2: Any) -> list[Site]:
    # Under a header of our own, a fault in a field that is not used does no harm. All lines get
    # one chromosome, since cyvcf2 overlooks any error in a line whose chromosome is new to it.
    header = "\t".join((*_FIXED, *map(str, range(people))))
    parts = [line.text.partition("\t") for line in batch]
    with path.open("w", encoding="utf-8", newline="\n") as file:
        print("##fileformat=VCFv4.3", "##contig=<ID=any>", header, sep="\n", file=file)
        file.writelines(f"any\t{_plainly_phased(rest)}\n" for _, _, rest in parts)
    sites = []
    records = cyvcf2.VCF(str(path))
    try:
        for (number, _), (chromosome, _, _) in zip(batch, parts, strict=True):
            try:
                record = next(records)
                calls = record.genotype.array()
            except MemoryError:
                raise
            except Exception:  # cyvcf2 has no errors of its own.
                raise fault(
                    "a position or a genotype is not written as VCF demands.", f"line {number}"
                ) from None
            sites.append(_site(record, chromosome.strip(), calls, f"line {number}"))
    finally:
        records.close()
    return sites


def _plainly_phased(text: str) -> str:
    """htslib tells the phase by one mark of a call, so a call that is phased in part loses all."""
    text = text.replace("\t|", "\t").replace("\t/", "\t")  # VCF 4.4 allows a mark in front.
    if "/" not in text or "|" not in text:
        return text
    return _PARTLY_PHASED.sub(lambda call: call[0].replace("|", "/"), text)


def _site(record: Any, chromosome: str, calls: np.ndarray, place: str) -> Site:
    alleles, numbers = (record.REF, *record.ALT), calls[:, :-1]
    if len(alleles) > MOST_CATEGORIES:
        raise fault(
            f"the site has over {MOST_CATEGORIES} alleles. Leave out such sites: bcftools view "
            f"--max-alleles {MOST_CATEGORIES}.",
            place,
        )
    if numbers.max() >= len(alleles) or numbers.min() < UNCALLED - 1:
        raise fault("a genotype has an allele that the site does not list.", place)
    position = f"{chromosome}:{record.POS}"
    return Site(record.ID or position, position, alleles, numbers.astype(np.int8), calls[:, -1] > 0)


def _grid(sites: list[Site], people: list[str], like: RowFormat | None) -> Grid:
    if _as_haplotypes(sites, people, like):
        codes, row_names = _haplotypes(sites, people)
        counts = [max(len(site.alleles), 2) for site in sites]
        symbols = {count: tuple(map(str, range(count))) for count in set(counts)}
        categories = tuple(map(symbols.__getitem__, counts)) if max(counts) > 2 else ()
        note("A row is a haplotype, with 0 for a site's REF allele and 1, 2, ... for ALT.")
    else:
        columns, categories = zip(*(_genotypes(site) for site in sites), strict=True)
        codes, row_names = np.stack(columns, axis=1), tuple(people)
        note("A row is a person, with categories such as 0/0, 0/1 and 1/1.")
    names = _site_names(sites)
    alleles = (f"{name} {','.join(site.alleles)}" for name, site in zip(names, sites, strict=True))
    how_read = HowRead(alleles=tuple(alleles), positions=tuple(site.position for site in sites))
    return coded_grid(codes, categories, column_names=names, row_names=row_names, how_read=how_read)


def _site_names(sites: list[Site]) -> tuple[str, ...]:
    """The ID or else the position, and the alleles too where that is not enough."""
    counts = Counter(site.name for site in sites)
    return tuple(
        site.name
        if counts[site.name] == 1
        else ":".join([*dict.fromkeys((site.name, site.position)), "/".join(site.alleles)])
        for site in sites
    )


def _as_haplotypes(sites: list[Site], people: list[str], like: RowFormat | None) -> bool:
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
    if like is not None and like.is_known:
        if any("/" in symbol for symbols in set(like.categories or ()) for symbol in symbols):
            return False
        if doubtful:
            raise fault(
                f"the model's rows are haplotypes, but {count:,} calls have no phase, such as that "
                f"of {doubtful[0]}. Phase them, or set them to missing."
            )
        return True
    if doubtful and phased:
        warn(
            f"{count:,} calls have no phase ({listing(doubtful, 3)}), so that of the others was "
            "ignored too. For haplotypes, phase those calls or set them to missing."
        )
    is_haploid = all(site.calls.shape[1] == 1 for site in sites)
    return is_haploid or (phased and not doubtful)


def _haplotypes(sites: list[Site], people: list[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    most = max(site.calls.shape[1] for site in sites)
    if most > len(string.ascii_uppercase):
        raise fault(f"a genotype has {most:,} alleles, over the limit of 26.")
    check_size((len(people) * most, len(sites)))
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


def _genotypes(site: Site) -> tuple[np.ndarray, tuple[str, ...]]:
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
        raise fault(f"the site {quoted(site.name)} has over {MOST_CATEGORIES} genotypes.")
    ordered = sorted(possible or {(0, 0)}, key=lambda kind: (len(kind), kind[::-1]))
    codes = np.array([ordered.index(kind) if kind in possible else MISSING for kind in kinds])
    return codes.astype(np.uint8)[index], tuple("/".join(map(str, kind)) for kind in ordered)


FORMATS = [text_format("VCF", lambda file: file.begins_as(_START), _read)]
