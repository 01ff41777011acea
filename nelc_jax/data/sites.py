"""Matching the sites of a VCF file to a model's, by their positions and alleles."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.how_read import HowRead, RowFormat
from nelc_jax.errors import NelcError, warn_user
from nelc_jax.io.notes import quoted

_POSITION_IN_A_NAME = re.compile(r"([^:]+:\d+)(:[^:]+)?$")
_REVERSIBLE = ("0", "1"), ("0/0", "0/1", "1/1")
# Swapped, these could as well be the same alleles on the other strand.
_PALINDROMES = ("A", "T"), ("T", "A"), ("C", "G"), ("G", "C")


class _Site(NamedTuple):
    name: str
    position: str  # Empty in runs of format 2, unless the name tells it.
    alleles: tuple[str, ...]  # Empty if the rows were from no VCF file.

    def agrees_with(self, other: "_Site") -> bool:
        """A file may list fewer or more alleles at the end."""
        return all(now == then for now, then in zip(self.alleles, other.alleles, strict=False))


def _sites(names: Sequence[str], how_read: HowRead) -> list[_Site]:
    known = {}
    for at, site in enumerate(how_read.alleles):
        name, alleles = site.rsplit(" ", 1)
        in_name = _POSITION_IN_A_NAME.search(name)
        position = how_read.positions[at] if how_read.positions else in_name[1] if in_name else ""
        known[name] = _Site(name, position.removeprefix("chr"), tuple(alleles.upper().split(",")))
    return [known.get(name) or _Site(name, "", ()) for name in names]


def reversed_at(codes: np.ndarray, columns: list[int], sizes: Sequence[int]) -> np.ndarray:
    """With REF for ALT and ALT for REF in these columns, in category numbers or a bit's mean."""
    codes = codes.copy() if columns else codes
    for at in columns:
        codes[..., at] = np.where(
            codes[..., at] == MISSING, MISSING, sizes[at] - 1 - codes[..., at]
        )
    return codes


def at_the_models_sites(
    data: Dataset, expected: RowFormat, name: str
) -> tuple[Dataset, Dataset, list[int]]:
    """The rows as the user gets them back and as the model is to see them, and the swapped sites.

    A file from a sparser array lacks sites, which are the very ones to be imputed.
    """
    wanted = expected.column_names
    if not (wanted and data._how_read.alleles):
        return data, data, []
    given, own = _sites(data.column_names or (), data._how_read), _sites(wanted, expected.how_read)
    if given == own or not any(site.alleles for site in given):
        return data, data, []
    columns, swapped = _match_site(given, own, expected, name)
    shared = set(columns) - {-1}
    if not shared and not expected.how_read.alleles:
        return data, data, []
    if not shared:
        raise NelcError(f"{name} has none of the model's sites, by their positions and alleles.")
    if len(shared) == len(given) == len(own):  # The user's own order and names can stay.
        wanted = tuple(wanted[at] for at in np.argsort(columns))
        swapped = [columns[at] for at in swapped]
    else:
        warn_user(
            f"{name} lacks {columns.count(-1):,} of the model's {len(own):,} sites, which count as "
            f"missing. The model lacks {len(given) - len(shared):,} others, which are left out."
        )
        codes = data.bits.take(columns, axis=1)
        codes[:, np.less(columns, 0)] = MISSING
        categories = data.categories and tuple(data.categories[column] for column in columns)
        data = replace(data, bits=codes, column_names=wanted, categories=categories)
    if swapped:
        warn_user(f"{name}: {len(swapped):,} sites have REF and ALT swapped, and were recoded.")
    trained = expected.how_read
    how_read = data._how_read._replace(alleles=trained.alleles, positions=trained.positions)
    codes = reversed_at(data.bits, swapped, data._coding.sizes)
    return data, replace(data, bits=codes, column_names=wanted, _how_read=how_read), swapped


def _match_site(
    given: list[_Site], own: list[_Site], expected: RowFormat, name: str
) -> tuple[list[int], list[int]]:
    """The given column of each of the model's sites, or -1; and those sites that are swapped."""
    under = defaultdict(list)
    for column, site in enumerate(given):
        for key in {f"at {site.position}", site.name, site.name.split(":")[0]}:
            under[key].append(column)
    nearby = [under[f"at {site.position}" if site.position else site.name] for site in own]
    columns, swapped, taken = [], [], set[int]()
    for site, near in zip(own, nearby, strict=True):
        # A record without ALT speaks for every record at its position.
        free = (at for at in near if at not in taken or len(given[at].alleles) == 1)
        fitting = [at for at in free if given[at].agrees_with(site)]
        columns.append(min(fitting, key=lambda at: given[at].alleles != site.alleles, default=-1))
        taken.add(columns[-1])
    for at, site in enumerate(own):
        can_swap = len(site.alleles) == 2 and site.alleles not in _PALINDROMES
        can_swap &= not expected.categories or expected.categories[at] in _REVERSIBLE
        for column in nearby[at] if columns[at] < 0 and site.alleles else ():
            other, (ref, *alts) = given[column], site.alleles
            if can_swap and column not in taken and other.alleles[::-1] == site.alleles:
                columns[at] = column
                swapped.append(at)
                break
            overlaps = other.alleles[0] == ref and not set(alts).isdisjoint(other.alleles)
            is_foreign = other.alleles[0][:1] != ref[:1] and column not in taken
            if is_foreign or (overlaps and not other.agrees_with(site)):
                now, then = (quoted(",".join(one.alleles)) for one in (other, site))
                raise NelcError(
                    f"{name}: the site {quoted(other.name)} has the alleles {now}, but had {then} "
                    "in the training rows. Give both the same REF and ALT, as bcftools norm does."
                )
    return columns, swapped
