"""A scikit-learn estimator that can stand where `BernoulliRBM` does. Needs the `sklearn` extra."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("The estimator needs scikit-learn: pip install scikit-learn") from error

from nelc_jax.analysis.likelihood.posterior_means import posterior_means
from nelc_jax.data import Dataset, load_data, load_new_rows
from nelc_jax.data.how_read import Cut, HowRead
from nelc_jax.data.new_rows import column_order
from nelc_jax.reports.measure import sample, score, steady_state_of
from nelc_jax.runs.run import Run, expected_rows
from nelc_jax.runs.train_and_resume import train
from nelc_jax.training.settings import Settings

__all__ = ["LatentCycleModel"]


def _column_names(X: Any) -> tuple[str, ...] | None:
    return tuple(map(str, X.columns)) if hasattr(X, "columns") else None


class LatentCycleModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """One nonequilibrium latent-variable model of binary data.

    Args:
        n_components: the number of hidden units.
        preset: the training recipe, as in `Settings`.
        n_iter: epochs of 30 gradient steps. Here and below, None takes the preset's value.
        learning_rate: RMSprop's rate at the start.
        batch_size: rows in a batch.
        gradient: the gradient rule.
        threshold: values above it are 1. None reads values as `load_data` does. New rows are
            cut as the training rows were, and a frame's columns are matched by name.
        random_state: fixes training, and the sequence of `sample` calls.

    Attributes:
        run_: the trained `Run`, for `analyze` and the plots.
        components_: the decoder's weights, of shape (n_components, n_features).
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
    ) -> None:
        self.n_components = n_components
        self.preset = preset
        self.n_iter = n_iter
        self.learning_rate = learning_rate
        self.batch_size = batch_size
        self.gradient = gradient
        self.threshold = threshold
        self.random_state = random_state

    def _training_rows(self, X: Any) -> Dataset:
        data = load_data(validate_data(self, X, accept_sparse="csr"), threshold=self.threshold)
        return replace(data, column_names=_column_names(X))

    def _new_rows(self, X: Any) -> Dataset:
        like = expected_rows(self.run_)
        if (order := column_order(_column_names(X), like, "X")) is not None:
            X = X.iloc[:, order] if hasattr(X, "iloc") else X[:, order]
        checked = validate_data(self, X, accept_sparse="csr", reset=False)
        # scikit-learn turns pandas' nullable true and false into numbers, which would be cut.
        if hasattr(X, "iloc") and all(isinstance(cell, bool | np.bool_) for cell in X.iloc[0]):
            checked = checked > 0
        return load_new_rows(checked, like)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train on the rows of X. `y` is ignored."""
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
        self.run_ = train(self._training_rows(X), settings)
        self.components_ = np.asarray(self.run_.member(0).w).T
        self._n_features_out = self.n_components
        self._sample_seeds = np.random.default_rng(random.randint(2**31))
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The posterior probability that each hidden unit was on, for each row."""
        check_is_fitted(self)
        bits = self._new_rows(X).bits
        return posterior_means(steady_state_of(self.run_, member=0, seed=0), bits)

    def score_samples(self, X: Any) -> np.ndarray:
        """ln p(x) of each row, in nats: the likelihood, not BernoulliRBM's pseudo-likelihood."""
        check_is_fitted(self)
        return score(self.run_, self._new_rows(X)).rows[0]

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`."""
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1) -> np.ndarray:
        """Rows from the stationary law, fresh at every call."""
        check_is_fitted(self)
        seed = int(self._sample_seeds.integers(2**32))
        return sample(self.run_, n_samples, seed=seed, independent=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # The first release kept the names, and all digits of the threshold, outside the run.
        if "_learned_threshold" in state and (data := self.run_.data):
            delattr(self, "_learned_threshold")
            names = tuple(getattr(self, "feature_names_in_", ())) or None
            how_read = data._how_read
            if self.threshold is not None:
                how_read = HowRead(Cut.given(self.threshold, None, whole=True))
            data = replace(data, column_names=names, _how_read=how_read)
            self.run_ = replace(self.run_, data=data)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        return replace(tags, input_tags=replace(tags.input_tags, sparse=True))
