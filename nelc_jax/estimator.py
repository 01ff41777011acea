"""A scikit-learn estimator that can stand where `BernoulliRBM` does. Needs the `sklearn` extra."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.sparse import issparse

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("The estimator needs scikit-learn: pip install scikit-learn") from error

from nelc_jax.analysis.likelihood.posterior_means import posterior_means
from nelc_jax.data import Dataset, load_data
from nelc_jax.reports.measure import sample, score, steady_state_of
from nelc_jax.runs.run import Run
from nelc_jax.runs.train_and_resume import train
from nelc_jax.training.settings import Settings

__all__ = ["LatentCycleModel"]


class LatentCycleModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """One nonequilibrium latent-variable model of binary data.

    Args:
        n_components: the number of hidden units.
        preset: the training recipe, as in `Settings`.
        n_iter: epochs of 30 gradient steps. Here and below, None takes the preset's value.
        learning_rate: RMSprop's rate at the start.
        batch_size: rows in a batch.
        gradient: the gradient rule.
        threshold: values above it are 1. None reads values as `load_data` does.
        random_state: fixes training, and the sequence of `sample` calls.

    Attributes:
        run_: the trained `Run`, for `analyze` and the plots.
        components_: the decoder's weights, of shape (n_components, n_features).
    """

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

    def _read(self, X: Any, reset: bool) -> Dataset:
        X = validate_data(self, X, accept_sparse="csr", reset=reset)
        if not reset and self.threshold is None and self._learned_threshold is not None:
            # A few rows cannot show their own grey scale, so the training rows' scale is kept.
            return load_data(X, threshold=self._learned_threshold)
        data = load_data(X, threshold=self.threshold)
        if reset:
            values = X.data if issparse(X) else X
            grey = not np.isin(values, (-1, 0, 1)).all()
            self._learned_threshold: float | None = (
                (127.5 if values.max() > 1 else 0.5) if grey else None
            )
        return data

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
        self.run_: Run = train(self._read(X, reset=True), settings)
        self.components_ = np.asarray(self.run_.member(0).w).T
        self._n_features_out = self.n_components
        self._sample_seeds = np.random.default_rng(random.randint(2**31))
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The posterior probability that each hidden unit was on, for each row."""
        check_is_fitted(self)
        bits = self._read(X, reset=False).bits
        return posterior_means(steady_state_of(self.run_, member=0, seed=0), bits)

    def score_samples(self, X: Any) -> np.ndarray:
        """ln p(x) of each row, in nats: the likelihood, not BernoulliRBM's pseudo-likelihood."""
        check_is_fitted(self)
        return score(self.run_, self._read(X, reset=False)).rows[0]

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`."""
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1) -> np.ndarray:
        """Rows from the stationary law, fresh at every call."""
        check_is_fitted(self)
        seed = int(self._sample_seeds.integers(2**32))
        return sample(self.run_, n_samples, seed=seed, independent=True)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        return replace(tags, input_tags=replace(tags.input_tags, sparse=True))
