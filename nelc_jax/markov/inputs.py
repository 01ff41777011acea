"""A user's matrix and values of its states, checked and lined up by their labels."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse
from scipy.special import logsumexp

from nelc_jax.errors import NelcError, warn_user

# The methods are dense: at this size one copy of the matrix takes 0.8 GB.
_MOST_STATES = 10_000
_ROW_SUM_TOLERANCE = 1e-5
# What 1 - p - q can leave on the diagonal in float32, and a solver elsewhere in float64.
_DIAGONAL_ROUNDING = 1e-6
_OTHER_ROUNDING = 1e-12


class GivenMatrix(NamedTuple):
    """`labels` names the states in the order of the rows, if the matrix came with any."""

    log_matrix: np.ndarray
    labels: list[Any] | None


def is_gap(value: Any) -> bool:
    """None, NaN, NaT, pandas' NA, or a masked entry."""
    if value is None or value is np.ma.masked:
        return True
    try:
        return bool(value != value)
    except TypeError:  # pandas' NA has no truth value.
        return True


def read_matrix(matrix: Any, log: bool) -> GivenMatrix:
    """Check a matrix that is an array, nested lists, a sparse matrix or a data frame."""
    absent, labels = -np.inf if log else 0.0, None
    values = _dense(matrix, absent) if issparse(matrix) else _real(matrix, "The matrix")
    if hasattr(matrix, "columns") and hasattr(matrix, "index"):
        values, labels = _columns_in_order_of_rows(matrix, values, absent)
    if values.ndim != 2 or values.shape[0] != values.shape[1] or not values.size:
        raise NelcError(f"A transition matrix must be square, not of shape {values.shape}.")
    if (unusable := np.isnan(values) | (values == np.inf)).any():
        row, column = np.argwhere(unusable)[0]
        raise NelcError(f"Entry [{row}, {column}] of the matrix is missing, NaN or infinite.")
    with np.errstate(divide="ignore", over="ignore"):
        probabilities = np.exp(values) if log else _without_rounding_below_zero(values)
        _check_stochastic(probabilities, labels)
        log_matrix = values if log else np.log(probabilities)
    # Added in sorted order, so that not even the last bit depends on the states' numbering.
    log_sums = logsumexp(np.sort(np.ascontiguousarray(log_matrix)), axis=1, keepdims=True)
    return GivenMatrix(log_matrix - log_sums, labels)


def _real(given: Any, what: str) -> np.ndarray:
    try:
        values = np.ma.asarray(given)
        if values.dtype.kind == "c":
            raise TypeError("it is complex")
        return np.ma.filled(values.astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise NelcError(f"{what} must be an array of real numbers: {error}.") from None


def _dense(matrix: Any, absent: float) -> np.ndarray:
    if max(matrix.shape) > _MOST_STATES:
        raise NelcError(
            f"The sparse matrix has {max(matrix.shape):,} states. These functions make a dense "
            f"copy, and take up to {_MOST_STATES:,}."
        )
    stored = matrix.tocoo(copy=True)
    stored.sum_duplicates()
    values = np.full(matrix.shape, absent)
    values[stored.coords] = _real(stored.data, "The matrix")
    return values


def _comparable(*axes: Iterable[Any]) -> list[list[str]]:
    """Turn labels into text. A header from a file may have "01" where the index has 1.0."""

    def by_value(text: str) -> str:
        try:
            return repr(float(text)).removesuffix(".0")
        except ValueError:
            return text

    texts = [list(map(str, axis)) for axis in axes]
    values = [list(map(by_value, axis)) for axis in texts]
    merges = any(len(set(new)) < len(set(old)) for new, old in zip(values, texts, strict=True))
    return texts if merges else values


def _is_unlabelled(axis: Any) -> bool:
    return type(axis).__name__ == "RangeIndex" and axis.start == 0 and axis.name is None


def _columns_in_order_of_rows(
    frame: Any, values: np.ndarray, absent: float
) -> tuple[np.ndarray, list[Any] | None]:
    rows, columns = _comparable(frame.index, frame.columns)
    if rows == columns:
        return values, None if _is_unlabelled(frame.index) else list(frame.index)
    row_of = {key: row for row, key in enumerate(rows)}
    strangers = [key for key in columns if key not in row_of]
    if strangers and len(rows) == len(columns):
        for axis, other in ((frame.index, frame.columns), (frame.columns, frame.index)):
            if _is_unlabelled(axis):
                return values, list(other)
        if len(strangers) == len(columns):
            warn_user("The matrix's rows and columns share no label, so they are paired in order.")
            return values, list(frame.index)
    if strangers:
        raise NelcError(
            f"The state {strangers[0]!r} has a column in the matrix but no row, so where the chain "
            "goes from it is unknown."
        )
    if len(row_of) < len(rows) or len(set(columns)) < len(columns):
        raise NelcError("The matrix repeats a label, so its rows and columns cannot be paired.")
    # A table of counted steps has no column for a state that is never entered.
    square = np.full((len(rows), len(rows)), absent)
    square[:, [row_of[key] for key in columns]] = values
    return square, list(frame.index)


def _without_rounding_below_zero(values: np.ndarray) -> np.ndarray:
    diagonal = np.eye(len(values), dtype=bool)
    rounded = (values < 0) & (values >= -np.where(diagonal, _DIAGONAL_ROUNDING, _OTHER_ROUNDING))
    if (rounded & ~diagonal).any():
        warn_user("Entries that rounding left just below zero were taken as impossible steps.")
    return np.where(rounded, 0, values)


def _check_stochastic(probabilities: np.ndarray, labels: Sequence[Any] | None) -> None:
    errors = np.abs(probabilities.sum(1) - 1)
    is_negative = (probabilities < 0).any(1)
    if not is_negative.any() and errors.max() <= _ROW_SUM_TOLERANCE:
        return
    row = int(is_negative.argmax() if is_negative.any() else errors.argmax())
    total = probabilities[row].sum()
    problem = "has a negative entry" if is_negative.any() else f"sums to {total:.6g}, not 1"
    raise NelcError(
        f"Row {labels[row] if labels else row!r} of the matrix {problem}. Entry [i, j] must be "
        "the probability of a step from i to j, or with log=True its logarithm. Divide each row "
        "of counts or of rounded values by its sum, transpose a matrix whose columns sum to 1, "
        "and turn a rate matrix Q into scipy.linalg.expm(Q * dt)."
    )


def _in_order_of_states(given: Any, matrix: GivenMatrix, what: str) -> Any:
    """Look a series or dict up by the states' labels. Anything else is in their order."""
    size = len(matrix.log_matrix)
    is_series = hasattr(given, "iloc") and given.ndim == 1
    if isinstance(given, Mapping) or is_series:
        states, keys = _comparable(matrix.labels or range(size), given.keys())
        items = [item for _, item in given.items()]
        item_of = dict(zip(keys, items, strict=True))
        absent = [state for state in states if state not in item_of]
        unlabelled = is_series and (matrix.labels is None or _is_unlabelled(given.index))
        if keys == states or (absent and unlabelled):
            given = items
        elif absent:
            raise NelcError(f"{what} has no entry for the state {absent[0]!r}.")
        elif len(item_of) < len(keys):
            raise NelcError(f"{what} repeats a label, so it cannot be paired with the states.")
        else:
            if unlabelled:
                warn_user(f"{what} was paired with the states by its index, not by its order.")
            given = [item_of[state] for state in states]
    if np.ma.asarray(given, object).shape != (size,):
        raise NelcError(f"{what} must be {size} entries, one for each state.")
    return given


def read_values(values: Any, matrix: GivenMatrix) -> np.ndarray:
    """A finite number for each state."""
    numbers = _real(_in_order_of_states(values, matrix, "values"), "values")
    if not np.isfinite(numbers).all():
        raise NelcError(f"values[{np.isfinite(numbers).argmin()}] is missing, NaN or infinite.")
    return numbers


def read_classes(classes: Any, matrix: GivenMatrix) -> np.ndarray:
    """Each state's class number. Integers from 0 are their own; other labels count in order."""
    given = list(_in_order_of_states(classes, matrix, "classes"))
    if any(gaps := list(map(is_gap, given))):
        raise NelcError(f"classes[{gaps.index(True)}] is missing: every state needs a class.")
    labels = np.array(given)
    if labels.dtype.kind in "iu" and labels.min() >= 0:
        return labels
    sortable = labels.astype(str) if labels.dtype == object else labels
    return np.unique(sortable, return_inverse=True)[1]
