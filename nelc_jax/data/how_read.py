"""What reading some rows decided, so that later rows can be read in the same way."""

from typing import Any, NamedTuple, Self

from nelc_jax.coding import Coding

# Whole numbers with a higher threshold are intensities, of which no row holds only 0 and 1.
_LARGEST_COUNT = 10
_LATER_FIELDS = "convention", "ordered", "longest_sequence"  # Older files lack them.

SECOND = "second"

Convention = str  # "binary", "spin", "boolean", or the words for 0 and 1, such as "no/yes".
BIT_SYMBOLS = {"binary": ("0", "1"), "spin": ("-1", "1"), "boolean": ("False", "True")}
Categories = tuple[tuple[str, ...], ...]  # The symbols of each column.


def bit_symbols(convention: Convention) -> tuple[str, str]:
    """How 0 and 1 are written."""
    off, _, on = convention.partition("/")
    return BIT_SYMBOLS.get(convention, (off, on))


def is_in_words(convention: Convention) -> bool:
    return "/" in convention


def categories_from_json(content: list[list[str]] | None) -> Categories | None:
    return None if content is None else tuple(map(tuple, content))


class Cut(NamedTuple):
    """How numbers became bits: those above `threshold` are 1."""

    threshold: float
    is_grey: bool = False  # The threshold is half of a scale that the values showed.
    span: tuple[float, float] | None = None  # Of that scale, or else of the values.
    of_counts: bool = False  # Small whole numbers, so a quiet row may hold only 0 and 1.
    of_bytes: bool = False  # They came as uint8, the type that bits have too.

    @classmethod
    def given(cls, threshold: float, span: tuple[float, float] | None, whole: bool) -> Self:
        return cls(threshold, False, span, whole and abs(threshold) < _LARGEST_COUNT)

    @classmethod
    def grey(cls, top: float) -> Self:
        return cls(top / 2, True, (0, top))

    def keeps(self, off: int) -> bool:
        """Whether bits that are written as `off` and 1 come through the cut unchanged."""
        return off <= self.threshold < 1

    def confuses(self, off: int) -> bool:
        """Whether bits that are written as `off` and 1 would be taken for values, and changed."""
        return self.of_counts and not self.keeps(off)


class HowRead(NamedTuple):
    """The cut, if the values were not bits, and the names of the columns that were set aside."""

    cut: Cut | None = None
    label_column: str | None = None
    index_column: str | None = None
    weight_column: str | None = None
    missing: tuple[str, ...] = ()  # Marks of a missing entry, beside the usual ones.
    reweight: float | None = None  # The identity that the weights come from.
    # Where such a column stood, not counting the index and what was dropped.
    label_position: int | None = None
    weight_position: int | None = None
    dropped: tuple[str | int, ...] = ()  # By name, or without a header by position.
    dropped_samples: tuple[str, ...] = ()  # The file's own columns, if it was transposed.
    transpose: bool | None = None
    column_axis: int | None = None
    alleles: tuple[str, ...] = ()  # Of each site of a VCF file, after its name: "rs1 G,A".
    survey: bool | None = None  # Whether the weights are a survey's, and do not count rows.
    positions: tuple[str, ...] = ()  # Of the sites in `alleles`: "7:1042".
    sequence_column: str | None = None  # These two were written up to format 3, before `keys`.
    sequence_position: int | None = None
    lag: int = 1  # The rows in a step of a recording.
    # The columns that ordered the rows, each after its option: ("sequences", "trial").
    keys: tuple[tuple[str, str], ...] = ()
    time_axis: int | None = None
    by_time: bool = False  # The rows' times order them, wherever they lie.
    ignores_time: bool = False  # No clock was looked for.
    consecutive: bool = False  # The clock's gaps were closed.
    interval: float | None = None  # From one row to the next, or the width of a bin of events.
    time_unit: str | None = None  # `SECOND`, or the name of a clock of plain numbers.
    crowded_bins: float | None = None  # Of the bins in which a unit had events, those with several.
    levels: int | None = None
    # For each column the values above which its later levels begin, or None if it is not real.
    edges: tuple[tuple[float, ...] | None, ...] = ()

    @property
    def step_duration(self) -> float | None:
        return self.interval and self.interval * self.lag

    @property
    def order_keys(self) -> tuple[tuple[str, str], ...]:
        return (("sequences", self.sequence_column),) if self.sequence_column else self.keys

    def without_clock(self) -> Self:
        return self._replace(by_time=False, interval=None, time_unit=None)

    def to_json(self) -> dict[str, Any]:
        return self._asdict() | {"cut": self.cut and self.cut._asdict()}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Self:
        cut = content["cut"]
        if cut is not None:
            cut = Cut(**cut | {"span": cut["span"] and tuple(cut["span"])})
        return cls(**{key: _as_tuples(value) for key, value in content.items()} | {"cut": cut})


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


class RowFormat(NamedTuple):
    """What a model expects of new rows."""

    columns: int
    column_names: tuple[str, ...] | None = None
    image_shape: tuple[int, int] | None = None
    how_read: HowRead = HowRead()
    is_known: bool = True  # False for bare parameters, which tell the number of columns alone.
    categories: Categories | None = None
    convention: Convention = "binary"
    ordered: bool = False
    longest_sequence: int | None = None  # In rows, if there were several sequences.

    @property
    def coding(self) -> Coding:
        if self.categories is None:
            return Coding.of_bits(self.columns)
        return Coding(tuple(map(len, self.categories)))

    def to_json(self) -> dict[str, Any]:
        return self._asdict() | {"how_read": self.how_read.to_json()}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Self:
        return cls(
            content["columns"],
            content["column_names"] and tuple(content["column_names"]),
            content["image_shape"] and tuple(content["image_shape"]),
            HowRead.from_json(content["how_read"]),
            content["is_known"],
            categories_from_json(content.get("categories")),
            **{key: content[key] for key in _LATER_FIELDS if key in content},
        )
