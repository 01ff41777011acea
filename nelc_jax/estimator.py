"""A scikit-learn estimator that can stand where `BernoulliRBM` does. Needs the `sklearn` extra."""

from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("The estimator needs scikit-learn: pip install scikit-learn") from error

from nelc_jax import migrations
from nelc_jax.answers.asking import features, sample
from nelc_jax.data import Dataset, distinct_rows, load_data, load_new_rows
from nelc_jax.data.load import read
from nelc_jax.data.new_rows import column_order
from nelc_jax.data.options import Options
from nelc_jax.errors import NelcError, advising
from nelc_jax.io.memory import without_masked_cells
from nelc_jax.io.spelling import is_missing, parse_value
from nelc_jax.reports.analyze import score
from nelc_jax.runs.run import Run, expected_rows, provenance_of
from nelc_jax.runs.train import train
from nelc_jax.training.settings import Settings

__all__ = ["LatentCycleModel"]


def _column_names(X: Any) -> tuple[str, ...] | None:
    return tuple(map(str, X.columns)) if hasattr(X, "columns") else None


def _has_words(table: Any) -> bool:
    """Whether a table has text that is neither a value nor a missing one."""
    if hasattr(table, "iloc") and table.ndim == 2:
        columns = [column.to_numpy() for _, column in table.items() if column.dtype.kind == "O"]
    else:
        columns = [np.asarray(table, object if isinstance(table, list) else None).ravel()]
    cells = (cell for column in columns if column.dtype.kind in "OU" for cell in column)
    texts = {cell for cell in cells if isinstance(cell, str)}
    return any(parse_value(text) is None and not is_missing(text) for text in texts)


def _with_weights(data: Dataset, sample_weight: Any, survey: bool | None = None) -> Dataset:
    if sample_weight is None:
        return data
    if isinstance(sample_weight, Real):
        sample_weight = np.full(data.rows, sample_weight)
    weights = np.asarray(sample_weight)
    if survey is None and weights.dtype.kind in "biuf" and not (weights % 1).any():
        survey = False  # scikit-learn requires that a whole weight repeats its row.
    return load_data(data, weights=weights, survey=survey)


def _tally_rows(data: Dataset) -> Dataset:
    """Each distinct row once, with its total weight, so that repeats and weights fit alike."""
    weighty = data if data.weights is None else data.take(data.weights > 0)
    distinct, index = distinct_rows(weighty.bits)
    totals = np.bincount(index, weighty.weights).astype(np.float64)
    # As counts, whose sum is the rows' effective sample size.
    counts = totals * (data.effective_rows / totals.sum())
    return replace(
        data, bits=distinct, weights=counts, _how_read=data._how_read._replace(survey=False)
    )


class LatentCycleModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """One nonequilibrium latent-variable model of binary or categorical data.

    NaN and other missing entries are summed over.

    Args:
        n_components: the number of hidden units.
        preset: the training recipe, as in `Settings`.
        n_iter: epochs of 30 gradient steps. Here and below, None takes the preset's value.
        learning_rate: RMSprop's rate at the start.
        batch_size: rows in a batch.
        gradient: the gradient rule.
        threshold: values above it are 1. None reads values as `load_data` does. New rows are
            thresholded as the training rows were, and a frame's columns are matched by name.
        random_state: fixes training, and the sequence of `sample` calls.
        categorical: each column's different values are its categories. A table with words, or a
            data frame with pandas' categorical type, is read so anyway.
        keep_rows: whether `run_`, and so a pickle, holds the training rows and their names.
            Without them, `analyze` needs data and `run_.save` writes only parameters.

    Attributes:
        run_: the trained `Run`, for `analyze` and the plots.
        components_: the decoder's weights, of shape (n_components, visible units). A column of
            two values is one unit. Any other has a unit for each category, in the order of
            the columns and then of their categories.

    Example:
        >>> rows = np.eye(3).repeat(8, axis=1).repeat(20, axis=0)
        >>> LatentCycleModel(3, n_iter=5, random_state=0).fit_transform(rows).shape
        (60, 3)
    """

    run_: Run

    def __init__(
        self,
        n_components: int = 16,
        *,
        preset: str = "best",
        n_iter: int | None = None,
        learning_rate: float | None = None,
        batch_size: int | None = None,
        gradient: str | None = None,
        threshold: float | None = None,
        random_state: Any = None,
        categorical: bool = False,
        keep_rows: bool = False,
    ) -> None:
        self.n_components = n_components
        self.preset = preset
        self.n_iter = n_iter
        self.learning_rate = learning_rate
        self.batch_size = batch_size
        self.gradient = gradient
        self.threshold = threshold
        self.random_state = random_state
        self.categorical = categorical
        self.keep_rows = keep_rows

    def _validate(self, X: Any, categorical: bool, reset: bool) -> Any:
        if isinstance(X, Dataset):
            raise NelcError(
                "The estimator takes a table of independent rows, and no Dataset. For one, and for "
                "any recording, use nelc_jax.train."
            )
        # scikit-learn would turn symbols and truth values into numbers, and drop a mask.
        is_masked = np.ma.is_masked(X)
        X = X if is_masked else without_masked_cells(X)
        if categorical or is_masked or (hasattr(X, "iloc") and X.ndim == 2):
            if np.ndim(X) != 2:
                raise NelcError(f"X must be a table of rows, and has {np.ndim(X)} dimensions.")
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(
            self, X, accept_sparse="csr", ensure_all_finite="allow-nan", reset=reset
        )

    def _new_rows(self, X: Any, sample_weight: Any = None) -> Dataset:
        check_is_fitted(self)
        expected = expected_rows(self.run_)
        if (order := column_order(_column_names(X), expected, "X")) is not None:
            X = X.iloc[:, order] if hasattr(X, "iloc") else X[:, order]
        data = load_new_rows(
            self._validate(X, expected.categories is not None, reset=False), expected
        )
        # A mean is the same for either kind of weights.
        return _with_weights(data, sample_weight, survey=True)

    @advising("estimator")
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Train on the rows of X, with weights as `load_data` takes them. `y` is ignored."""
        random = check_random_state(self.random_state)
        chosen: dict[str, Any] = {
            "preset": self.preset,
            "hidden": self.n_components,
            "epochs": self.n_iter,
            "learning_rate": self.learning_rate,
            "batch_size": self.batch_size,
            "gradient": self.gradient,
            "seed": random.randint(2**31),
        }
        given = {name: value for name, value in chosen.items() if value is not None}
        settings = Settings(**given, models=1, monitor_every=0)
        categorical = self.categorical or _has_words(X)
        rows = self._validate(X, categorical, reset=True)
        options = Options(
            threshold=self.threshold,
            categorical=categorical,
            transpose=False,
            index_column=False,
            may_be_constant=True,  # scikit-learn's checks require that such data are fitted.
        )
        data = read(rows, options)
        data = replace(_with_weights(data, sample_weight), column_names=_column_names(X))
        run = train(_tally_rows(data), settings)
        self.run_ = replace(run, data=data)
        if not self.keep_rows:
            known = provenance_of(run).anonymous()
            self.run_ = replace(run, data=None, _checkpoint=None, _provenance=known)
        self.components_ = np.asarray(self.run_.member(0).w).T
        self._n_features_out = self.n_components
        self._sample_seeds = np.random.default_rng(random.randint(2**31))
        return self

    @advising("estimator")
    def transform(self, X: Any) -> np.ndarray:
        """Return for each row the posterior probability that each hidden unit was on."""
        rows = self._new_rows(X)
        return features(self.run_, rows)

    @advising("estimator")
    def score_samples(self, X: Any) -> np.ndarray:
        """Return ln p(x) of each row in nats: the likelihood, and not a pseudo-likelihood."""
        rows = self._new_rows(X)
        return score(self.run_, rows).rows[0]

    @advising("estimator")
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the weighted mean of `score_samples`."""
        rows = self._new_rows(X, sample_weight)
        return float(score(self.run_, rows).values("log_likelihood")[0])

    def sample(self, n_samples: int = 1) -> np.ndarray:
        """Draw rows from the stationary distribution, fresh at every call."""
        check_is_fitted(self)
        seed = int(self._sample_seeds.integers(2**32))
        return sample(self.run_, n_samples, seed=seed)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrations.upgrade_estimator(state))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        return replace(tags, input_tags=replace(tags.input_tags, sparse=True, allow_nan=True))
