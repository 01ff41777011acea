"""Brute force on tiny models, written from the definitions and sharing no code with the package."""

import itertools

import numpy as np
from scipy.linalg import block_diag
from scipy.special import log_expit, logsumexp

import nelc_jax as nelc


def bit_table(size):
    """Every row of bits, with bit 0 changing fastest."""
    return np.array(list(itertools.product((0.0, 1.0), repeat=size)))[:, ::-1]


def random_params(seed, visible=8, hidden=3, decoder=1.0, encoder=1.0, tied=False):
    rng = np.random.default_rng(seed)
    w = decoder * rng.normal(size=(visible, hidden))
    w_bar = w.T if tied else encoder * rng.normal(size=(hidden, visible))
    a = rng.normal(size=visible) - w.sum(1) / 2
    fields = w, a, w_bar, rng.normal(size=hidden), rng.uniform(0.2, 0.8, visible)
    return nelc.Params(*(field.astype(np.float32) for field in fields))


def log_bernoulli(logits, bits):
    """[i, j]: the log-probability of bits[j] under logits[i]."""
    return log_expit(logits) @ bits.T + log_expit(-logits) @ (1 - bits).T


class Enumerated:
    """Every probability of a model, in float64."""

    def __init__(self, params):
        w, a, w_bar, a_bar, center = (np.asarray(field, np.float64) for field in params)
        self.x, self.z = bit_table(len(a)), bit_table(len(a_bar))
        self.log_decode = log_bernoulli(self.z @ w.T + a, self.x)
        self.log_encode = log_bernoulli((self.x - center) @ w_bar.T + a_bar, self.z)
        decode, encode = np.exp(self.log_decode), np.exp(self.log_encode)
        # Repeated squaring adds only positive terms, so it keeps the small entries.
        visible_chain = encode @ decode if len(self.x) < len(self.z) else None
        power = decode @ encode if visible_chain is None else visible_chain
        for _ in range(70):
            power = power @ power
            power /= power.sum(1, keepdims=True)
        self.law = power[0] if visible_chain is None else power[0] @ encode
        self.visible_law = self.law @ decode

    @property
    def log_matrix(self):
        return np.array([logsumexp(row[:, None] + self.log_encode, 0) for row in self.log_decode])

    @property
    def sigma(self):
        log_matrix = self.log_matrix
        return float(self.law @ (np.exp(log_matrix) * (log_matrix - log_matrix.T)).sum(1))

    @property
    def chain_sigma(self):
        """The mean of ln P(z, x, z') / P(z', x, z)."""
        path = np.log(self.law)[:, None, None] + self.log_decode[:, :, None] + self.log_encode
        return float((np.exp(path) * (path - path.transpose(2, 1, 0))).sum())

    def log_probs(self, rows):
        return np.log(self.visible_law[numbers(rows)])

    def draw(self, count, seed=0):
        chosen = np.random.default_rng(seed).choice(len(self.x), count, p=self.visible_law)
        return self.x[chosen].astype(np.uint8)


def numbers(rows):
    rows = np.asarray(rows)
    return (rows @ 2 ** np.arange(rows.shape[-1])).astype(int)


def with_idle_units(params, hidden):
    """The same law of x from a larger model, whose extra units are fair coins without effect."""
    extra = hidden - params.a_bar.size
    return params._replace(
        w=np.pad(params.w, ((0, 0), (0, extra))),
        w_bar=np.pad(params.w_bar, ((0, extra), (0, 0))),
        a_bar=np.pad(params.a_bar, (0, extra)),
    )


def side_by_side(parts):
    """Independent models as one, whose log-likelihood is the sum of theirs."""
    fields = zip(*parts, strict=True)
    joined = (block_diag(*each) if each[0].ndim == 2 else np.concatenate(each) for each in fields)
    return nelc.Params(*map(np.float32, joined))


def stack(members):
    return nelc.Params(*(np.stack(field) for field in zip(*members, strict=True)))


def ring(size, forward, backward):
    step = np.roll(np.eye(size), 1, axis=1)
    return forward * step + backward * step.T + (1 - forward - backward) * np.eye(size)


def three_patterns(rows=300):
    """Three blocks of 8 bits with 5% noise."""
    labels = np.arange(rows) % 3
    noise = np.random.default_rng(0).random((rows, 24)) < 0.05
    bits = np.repeat(np.eye(3, dtype=bool), 8, axis=1)[labels] ^ noise
    return nelc.load_data(bits.astype(np.uint8), labels=np.array(["a", "b", "c"])[labels])


def within_errors(estimates, truth, sigmas=4.5):
    """Whether the mean of independent estimates along axis 0 matches, by its standard error."""
    estimates = np.asarray(estimates, np.float64)
    error = estimates.std(0, ddof=1) / np.sqrt(len(estimates))
    return bool((np.abs(estimates.mean(0) - truth) <= sigmas * error + 1e-6).all())
