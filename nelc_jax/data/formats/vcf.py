"""The calls in a VCF file, through cyvcf2."""

import ctypes
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from nelc_jax.coding import MOST_CATEGORIES
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.formats.genotypes import UNCALLED, Site, genotype_table
from nelc_jax.data.formats.opening import library
from nelc_jax.data.reading import Reading, quoted
from nelc_jax.data.text.lines import Line, filled_lines
from nelc_jax.process_settings import temporarily

_FIXED = ("#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT")
_BATCH_SIZE = 2**23
_HTSLIB_SILENT, _HTSLIB_DEFAULT = 0, 3


def read_vcf(blocks: Iterable[Line], reading: Reading) -> Dataset:
    """htslib is given checked lines, since it can crash on others, and names no line."""
    cyvcf2 = library("cyvcf2", "vcf", "VCF", reading)
    if reading.threshold is not None or reading.alphabet:
        raise reading.error(
            "a VCF file lists its alleles, so it takes no threshold and no alphabet."
        )
    lines = (line for line in filled_lines(blocks) if not line.text.lstrip('"').startswith("##"))
    people = _people(next(lines, Line(1, "")), reading)
    sites: list[Site] = []
    with _silenced(cyvcf2.cyvcf2), tempfile.TemporaryDirectory() as folder:
        for batch in _batches(lines, len(people), reading):
            reading.check_size((len(people), len(sites) + len(batch)))
            sites += _parsed(batch, len(people), Path(folder, "batch.vcf"), cyvcf2, reading)
    if not sites:
        raise reading.error("there are no sites with genotypes (GT).")
    return genotype_table(sites, people, reading)


def _silenced(extension: Any) -> AbstractContextManager[None]:
    """cyvcf2 can set htslib's level of logging, but only htslib itself tells what it was."""
    level = getattr(ctypes.CDLL(extension.__file__), "hts_get_log_level", lambda: _HTSLIB_DEFAULT)
    return temporarily(level, extension.set_htslib_log_level, _HTSLIB_SILENT)


def _people(header: Line, reading: Reading) -> list[str]:
    cells = [cell.strip() for cell in header.text.split("\t")]
    if tuple(cells[:8]) != _FIXED[:8]:
        raise reading.error(
            f"expected the line {' '.join(_FIXED[:3])} ... with tabs between its names, and found "
            f"{quoted(header.text)}.",
            f"line {header.number}",
        )
    if len(cells) <= len(_FIXED):
        raise reading.error("it lists sites, but no people and no genotypes.")
    return cells[len(_FIXED) :]


def _batches(lines: Iterable[Line], people: int, reading: Reading) -> Iterator[list[Line]]:
    batch, size = [], 0
    for line in lines:
        if line.text.startswith("#"):
            continue
        if (count := line.text.count("\t") + 1) != len(_FIXED) + people:
            raise reading.error(
                f"it has {count:,} cells between tabs, and the header {len(_FIXED) + people:,}.",
                f"line {line.number}",
            )
        *_, passed, _, keys, _ = line.text.split("\t", len(_FIXED))
        if "GT" not in keys.split(":"):
            reading.warn("Left out the sites that have no genotypes (GT).")
            continue
        if "PS" in keys.split(":"):
            reading.warn("The calls have phase sets (PS), between which the phase is not known.")
        if passed not in ("PASS", "."):
            reading.note("Sites that did not pass the file's filters are kept.")
        batch.append(line)
        size += len(line.text)
        if size > _BATCH_SIZE:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _parsed(
    batch: list[Line], people: int, path: Path, cyvcf2: Any, reading: Reading
) -> list[Site]:
    # Under a header of our own, a fault in a field that is not used does no harm. All lines get
    # one chromosome, since cyvcf2 overlooks any error in a line whose chromosome is new to it.
    header = "\t".join((*_FIXED, *map(str, range(people))))
    parts = [line.text.partition("\t") for line in batch]
    with path.open("w", encoding="utf-8", newline="\n") as file:
        print("##fileformat=VCFv4.3", "##contig=<ID=any>", header, sep="\n", file=file)
        file.writelines(f"any\t{rest}\n" for _, _, rest in parts)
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
                raise reading.error(
                    "a position or a genotype is not written as VCF demands.", f"line {number}"
                ) from None
            sites.append(_site(record, chromosome.strip(), calls, f"line {number}", reading))
    finally:
        records.close()
    return sites


def _site(record: Any, chromosome: str, calls: np.ndarray, place: str, reading: Reading) -> Site:
    alleles, numbers = (record.REF, *record.ALT), calls[:, :-1]
    if len(alleles) > MOST_CATEGORIES:
        raise reading.error(
            f"the site has over {MOST_CATEGORIES} alleles. Leave out such sites: bcftools view "
            f"--max-alleles {MOST_CATEGORIES}.",
            place,
        )
    if numbers.max() >= len(alleles) or numbers.min() < UNCALLED - 1:
        raise reading.error("a genotype has an allele that the site does not list.", place)
    position = f"{chromosome}:{record.POS}"
    return Site(record.ID or position, position, alleles, numbers.astype(np.int8), calls[:, -1] > 0)
