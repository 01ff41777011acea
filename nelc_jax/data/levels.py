"""Real values as categories: each column is cut at its own quantiles into equally filled levels."""

from dataclasses import replace

import numpy as np

from nelc_jax.coding import MISSING, MOST_CATEGORIES
from nelc_jax.data.columns import Head, Roles
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.encoding import encode_categories
from nelc_jax.data.how_read import HowRead, RowFormat
from nelc_jax.data.options import Options
from nelc_jax.data.values import Values, is_no_bit
from nelc_jax.io.notes import counted, note
from nelc_jax.io.spelling import parse_number, plain_text, symbol_of
from nelc_jax.io.table import Table

_MOST_CODES = 12  # Beside more different numbers, words are slips and no categories.

_Edges = tuple[float, ...]


def encode_levels(table: Table, roles: Roles, options: Options) -> Dataset:
    """Cut the real columns among the data. Bits, text and declared categories stay as they are."""

    def only(columns: list[int]) -> tuple[Table, Roles, Options]:
        others = {*roles.data} - {roles.data[min(at, len(roles.data) - 1)] for at in columns}
        return table.select(columns), replace(roles, dropped=roles.dropped | others), options

    reals, real = np.full(table.cells.shape, np.nan, order="F"), _numeric_columns(table, options)
    for rows, values in Values(*only(real)).blocks() if real else ():
        reals[rows, real] = values
    if not options.trained.edges:
        real = [at for at in real if _is_real(reals[:, at], options.categorical)]
    codes, categories = np.empty(reals.shape, np.uint8), dict[int, tuple[str, ...]]()
    if others := sorted(set(range(table.width)) - set(real)):
        part = encode_categories(*only(others))
        codes[:, others], reals[:, others] = part.bits, np.nan
        categories = dict(zip(others, part.categories or (), strict=True))
    note(
        f"Cut {counted(len(real), 'real column')} into up to {options.level_count} levels, at the "
        "training rows' quantiles."
    )
    edges = tuple(None if at in categories else () for at in range(table.width))
    data = Dataset(
        codes,
        categories=tuple(categories.get(at, ()) for at in range(table.width)),
        _how_read=HowRead(levels=options.level_count, edges=edges),
        _reals=reals,
    )
    return cut_at_quantiles(data)


def _numeric_columns(table: Table, options: Options) -> list[int]:
    """Those that were real in training, or else those of plain numbers."""
    if (edges := options.trained.edges) and options.expected:
        names = list(map(plain_text, options.expected.column_names or ()))
        own = list(map(plain_text, table.column_names or ()))
        by_name = dict(zip(names, edges, strict=False))
        in_order = map(by_name.get, own) if by_name.keys() & own else edges[: table.width]
        return [at for at, found in enumerate(in_order) if found is not None]
    head = Head(table, options.spelling)

    def is_numeric(at: int) -> bool:
        cells = set(head.cells(at))
        if at in table.categories or any(map(options.spelling.is_boolean, cells)):
            return False
        numbers = [cell for cell in cells if parse_number(cell) is not None]
        return not head.is_text(at) or len(numbers) > _MOST_CODES

    return list(filter(is_numeric, range(table.width)))


def _is_real(values: np.ndarray, whole_are_categories: bool) -> bool:
    if whole_are_categories and not (values % 1 > 0).any():
        return len(np.unique(values[~np.isnan(values)])) > MOST_CATEGORIES
    return bool(is_no_bit(values).any())


def cut_at_quantiles(data: Dataset) -> Dataset:
    """Cut the real columns anew, by the values and weights of these rows."""
    how_read = data._how_read
    if data._reals is None or not how_read.levels:
        return data
    edges, categories = list(how_read.edges), list(data.categories or ())
    for at in (at for at, own in enumerate(edges) if own is not None):
        edges[at], categories[at] = _levels_of(data._reals[:, at], data.weights, how_read.levels)
    own = RowFormat(
        data.columns, how_read=how_read._replace(edges=tuple(edges)), categories=tuple(categories)
    )
    return cut_like(data, own)


def cut_like(data: Dataset, expected: RowFormat) -> Dataset:
    """Cut the real columns at the training rows' edges. The columns are matched already."""
    trained = expected.how_read.edges
    if data._reals is None or not (trained and expected.categories):
        return data
    codes, edges, categories = (
        data.bits.copy(),
        list(data._how_read.edges),
        list(data.categories or ()),
    )
    for at, found in enumerate(trained):
        if found is not None and edges[at] is not None:
            values = data._reals[:, at]
            codes[:, at] = np.where(np.isnan(values), MISSING, np.searchsorted(found, values))
            edges[at], categories[at] = found, expected.categories[at]
    how_read = data._how_read._replace(edges=tuple(edges))
    return replace(data, bits=codes, categories=tuple(categories), _how_read=how_read)


def _levels_of(
    values: np.ndarray, weights: np.ndarray | None, count: int
) -> tuple[_Edges, tuple[str, ...]]:
    """The edges between a column's levels, and their symbols. Equal values share a level."""
    is_seen = ~np.isnan(values) & (True if weights is None else weights > 0)
    if not is_seen.any():
        return (), ("0",)
    if weights is None:
        distinct, masses = np.unique(values[is_seen], return_counts=True)
    else:
        distinct, index = np.unique(values[is_seen], return_inverse=True)
        masses = np.bincount(index, weights[is_seen])
    # A level may end after any value but the last. Those nearest to the quantiles are taken.
    shares, ends = np.cumsum(masses)[:-1] / masses.sum(), np.arange(len(distinct) - 1)
    if len(distinct) > count:
        ends = np.unique(
            np.searchsorted((shares[1:] + shares[:-1]) / 2, np.arange(1, count) / count)
        )
    edges = tuple((distinct[ends] / 2 + distinct[ends + 1] / 2).tolist())
    parts = zip(np.split(distinct, ends + 1), np.split(masses, ends + 1), strict=True)
    return edges, tuple(_typical(*part) for part in parts)


def _typical(values: np.ndarray, masses: np.ndarray) -> str:
    """A level's mean, in as few digits as keep it within the level. So samples can be read back."""
    mean = np.clip(values @ (masses / masses.sum()), values[0], values[-1])
    mean = mean if (values % 1).any() else round(mean)
    rounded = (float(f"{mean:.{digits}g}") for digits in range(3, 18))
    return symbol_of(next(one for one in rounded if values[0] <= one <= values[-1]))
