"""Brute force on tiny models, written from the definitions and sharing no code with the package."""

import itertools

import numpy as np
from scipy.linalg import block_diag
from scipy.special import log_expit, log_softmax, logsumexp

import nelc_jax as nelc
from nelc_jax.models.params import with_categories  # It only attaches the sizes.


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


def category_table(sizes):
    """Every row of categories, and its units: one for a bit, and otherwise one a category."""
    codes = np.array(list(itertools.product(*map(range, sizes))))
    units = [
        np.eye(size)[column][:, int(size == 2) :]
        for size, column in zip(sizes, codes.T, strict=True)
    ]
    return codes, np.hstack(units)


def categorical_params(seed, sizes, *others, **options):
    units = category_table(sizes)[1].shape[1]
    return with_categories(random_params(seed, units, *others, **options), sizes)


def with_holes(rows, share=0.3, seed=0):
    return np.where(np.random.default_rng(seed).random(np.shape(rows)) < share, np.nan, rows)


def log_bernoulli(logits, bits):
    """[i, j]: the log-probability of bits[j] under logits[i]."""
    return log_expit(logits) @ bits.T + log_expit(-logits) @ (1 - bits).T


class Enumerated:
    """Every probability of a model, in float64."""

    def __init__(self, params):
        w, a, w_bar, a_bar, center = (np.asarray(field, np.float64) for field in params)
        self.z = bit_table(len(a_bar))
        if getattr(params, "categories", None) is None:
            self.codes = self.x = bit_table(len(a))
            self.log_decode = log_bernoulli(self.z @ w.T + a, self.x)
        else:
            self.codes, self.x = category_table(params.categories)
            self.log_decode = log_softmax((self.z @ w.T + a) @ self.x.T, axis=1)
        self.log_encode = log_bernoulli((self.x - center) @ w_bar.T + a_bar, self.z)
        decode, encode = np.exp(self.log_decode), np.exp(self.log_encode)
        # Repeated squaring adds only positive terms, so it keeps the small entries.
        visible_chain = encode @ decode if len(self.x) < len(self.z) else None
        power = decode @ encode if visible_chain is None else visible_chain
        for _ in range(70):
            power = power @ power
            power /= power.sum(1, keepdims=True)
        self.law = power[0] if visible_chain is None else power[0] @ encode
        self.visible_distribution = self.law @ decode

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

    def completions(self, rows):
        """[i, j]: whether the table's row j agrees with rows[i] wherever that is not NaN."""
        rows = np.asarray(rows, float)[:, None]
        return ((rows == self.codes) | np.isnan(rows)).all(2)

    def log_probs(self, rows):
        distinct, index = np.unique(
            np.nan_to_num(np.float64(rows), nan=-1), axis=0, return_inverse=True
        )
        return np.log(
            self.completions(np.where(distinct < 0, np.nan, distinct)) @ self.visible_distribution
        )[index.ravel()]

    def features(self, rows):
        joint = self.completions(rows) @ np.exp(self.log_decode).T * self.law
        return joint @ self.z / joint.sum(1, keepdims=True)

    def conditional_law(self, rows):
        joint = self.completions(rows) * self.visible_distribution
        return joint / joint.sum(1, keepdims=True)

    def probabilities(self, rows):
        """Of each row, column and category."""
        one_hot = self.codes[..., None] == np.arange(self.codes.max() + 1)
        return np.tensordot(self.conditional_law(rows), one_hot, 1)

    def draw(self, count, seed=0):
        chosen = np.random.default_rng(seed).choice(len(self.x), count, p=self.visible_distribution)
        return self.codes[chosen].astype(np.uint8)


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


def with_idle_columns(params, visible):
    """The same model with more columns, which are always off. Models of one size share programs."""
    extra = visible - params.a.size
    return params._replace(
        w=np.pad(params.w, ((0, extra), (0, 0))),
        a=np.pad(params.a, (0, extra), constant_values=-30),
        w_bar=np.pad(params.w_bar, ((0, 0), (0, extra))),
        center=np.pad(params.center, (0, extra)),
    )


def side_by_side(parts):
    """Independent models as one, whose log-likelihood is the sum of theirs."""
    fields = zip(*parts, strict=True)
    joined = (block_diag(*each) if each[0].ndim == 2 else np.concatenate(each) for each in fields)
    sizes = sum((part.categories or () for part in parts), ()) or None
    return with_categories(nelc.Params(*map(np.float32, joined)), sizes)


def stack(members):
    fields = (np.stack(field) for field in zip(*members, strict=True))
    return with_categories(nelc.Params(*fields), members[0].categories)


def cycling_model(decoder=8.0, encoder=3.0, period=3):
    """One-hot states that each light a block of 4 bits, which excites the next state."""
    blocks = np.repeat(np.eye(period), 4, axis=0)
    w_bar, zeros = encoder * (2 * np.roll(blocks.T, 1, axis=0) - 1), np.zeros(4 * period)
    fields = 2 * decoder * blocks, zeros - decoder, w_bar, np.zeros(period), zeros
    return nelc.Params(*map(np.float32, fields))


def ring(size, forward, backward):
    step = np.roll(np.eye(size), 1, axis=1)
    return forward * step + backward * step.T + (1 - forward - backward) * np.eye(size)


def survey(rows=300):
    """Three kinds of answers to a mixed table, with 5% noise and 10% of the entries missing."""
    rng, kind = np.random.default_rng(0), np.arange(rows) % 3
    symbols = {
        "colour": ["red", "dark green", "=blue"],
        "size": ["10", "2", "33", "4", "5"],
        "vote": ["y", "n"],
        "flag": ["0", "1"],
        "sign": ["#", "-", "@x"],
    }
    table = {}
    for name, choices in symbols.items():
        codes = np.where(rng.random(rows) < 0.05, rng.integers(len(choices), size=rows), kind)
        table[name] = np.array(choices, object)[codes % len(choices)]
        table[name][rng.random(rows) < 0.1] = None
    return table | {"kind": np.array(["a", "b", "c"], object)[kind]}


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


def step_matrix(params):
    """[i, j]: the probability that row j of `Enumerated.codes` follows row i."""
    model = Enumerated(params)
    return np.exp(model.log_encode) @ np.exp(model.log_decode)


def walk(matrix, steps, rng, chains=()):
    """State numbers of stationary chains, along the last axis."""
    law, ends = np.linalg.matrix_power(matrix, 2**12)[0], matrix.cumsum(1)
    path = [rng.choice(len(law), chains, p=law / law.sum())]
    for level in rng.random((steps - 1, *chains)):
        path.append((ends[path[-1], :-1] < level[..., None]).sum(-1))
    return np.moveaxis(path, 0, -1)


def noisy_ring(steps=1500, forward=0.5, backward=0.05, seed=0):
    """Three blocks of 4 bits with 5% noise, which light in turn. Also each row's block."""
    rng = np.random.default_rng(seed)
    states = walk(ring(3, forward, backward), steps, rng)
    return np.repeat(np.eye(3, dtype=bool), 4, 1)[states] ^ (rng.random((steps, 12)) < 0.05), states
