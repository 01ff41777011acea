"""The paper's training as one would first write it, in JAX and in NumPy, to time against.

Both follow the equations directly, and return the log-likelihood of each model's last batches.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.special import expit, logsumexp

HIDDEN, CHAIN, STEPS_PER_EPOCH, RATE, DECAY, EPS = 5, 40, 30, 0.1, 0.9, 1e-4
FIRST_BATCH, LAST_BATCH = 10, 50


def _batch_sizes(epochs: int) -> np.ndarray:
    return (
        np.linspace(FIRST_BATCH, LAST_BATCH, epochs)
        .round()
        .astype(np.int32)
        .repeat(STEPS_PER_EPOCH)
    )


def textbook_program(bits: np.ndarray, models: int, epochs: int) -> tuple[Any, tuple]:
    """jit(vmap(scan)) with `jax.random.bernoulli` in the chain, and its arguments."""
    visible = bits.shape[1]
    optimizer = optax.rmsprop(RATE, DECAY, EPS)

    def train(data: jax.Array, key: jax.Array) -> jax.Array:
        center = data.mean(0, keepdims=True)

        def step(carry: Any, inputs: Any) -> Any:
            (w, a, w_bar, a_bar), optimizer_state, x = carry
            key, size = inputs
            batch_key, chain_key = jax.random.split(key)

            def double_step(x: jax.Array, key: jax.Array) -> Any:
                z_key, x_key = jax.random.split(key)
                mean_z = jax.nn.sigmoid(w_bar @ (x - center[0]) + a_bar)
                z = jax.random.bernoulli(z_key, mean_z).astype(x.dtype)
                return jax.random.bernoulli(x_key, jax.nn.sigmoid(w @ z + a)).astype(x.dtype), (
                    x,
                    z,
                    mean_z,
                )

            x, (fantasies, z, mean_z) = jax.lax.scan(
                double_step, x, jax.random.split(chain_key, CHAIN)
            )
            batch = data[jax.random.randint(batch_key, (LAST_BATCH,), 0, len(data))]
            used = jnp.where(jnp.arange(LAST_BATCH) < size, 1 / size.astype(x.dtype), 0)
            logits = z @ w.T + a[None]
            log_probs = batch @ logits.T - jax.nn.softplus(logits).sum(1)[None]
            weights = jax.nn.softmax(log_probs) * used[:, None]
            errors = weights.T @ batch - weights.sum(0)[:, None] * jax.nn.sigmoid(logits)
            surprise = weights.sum(0)[:, None] * (z - mean_z)
            slopes = (
                -errors.T @ z,
                -errors.sum(0),
                -surprise.T @ (fantasies - center),
                -surprise.sum(0),
            )
            moves, optimizer_state = optimizer.update(slopes, optimizer_state)
            params = optax.apply_updates((w, a, w_bar, a_bar), moves)
            return (params, optimizer_state, x), used @ jax.nn.logsumexp(log_probs, 1)

        w_key, steps_key = jax.random.split(key)
        w = jax.random.normal(w_key, (visible, HIDDEN)) * 2 / (visible + HIDDEN) ** 0.5
        params = w, jnp.zeros(visible), jnp.zeros_like(w.T), jnp.zeros(HIDDEN)
        inputs = jax.random.split(steps_key, epochs * STEPS_PER_EPOCH), _batch_sizes(epochs)
        _, scores = jax.lax.scan(step, (params, optimizer.init(params), data[0]), inputs)
        return scores[-STEPS_PER_EPOCH:].mean() - jnp.log(float(CHAIN))

    arguments = jnp.asarray(bits, jnp.float32), jax.random.split(jax.random.key(0), models)
    return jax.jit(jax.vmap(train, (None, 0))), arguments


def textbook_jax(bits: np.ndarray, models: int, epochs: int) -> Callable[[], np.ndarray]:
    """Compiled, and ready to run."""
    program, arguments = textbook_program(bits, models, epochs)
    compiled = program.lower(*arguments).compile()
    return lambda: np.asarray(compiled(*arguments))


def plain_numpy(bits: np.ndarray, epochs: int, seed: int = 0) -> float:
    """One model, with a Python loop over the chain."""
    rng, data = np.random.default_rng(seed), bits.astype(np.float32)
    visible, center, x = data.shape[1], data.mean(0), data[0]
    w = rng.standard_normal((visible, HIDDEN), np.float32) * 2 / (visible + HIDDEN) ** 0.5
    a, w_bar, a_bar = (
        np.zeros(shape, np.float32) for shape in (visible, (HIDDEN, visible), HIDDEN)
    )
    squares = [np.zeros_like(field) for field in (w, a, w_bar, a_bar)]
    fantasies = np.empty((CHAIN, visible), np.float32)
    z, mean_z = np.empty((2, CHAIN, HIDDEN), np.float32)
    scores = []
    for size in _batch_sizes(epochs):
        for t in range(CHAIN):
            fantasies[t] = x - center
            mean_z[t] = expit(w_bar @ fantasies[t] + a_bar)
            z[t] = rng.random(HIDDEN) < mean_z[t]
            x = rng.random(visible, np.float32) < expit(w @ z[t] + a)
        batch, logits = data[rng.integers(len(data), size=size)], z @ w.T + a
        log_probs = batch @ logits.T - np.logaddexp(0, logits).sum(1)
        totals = logsumexp(log_probs, 1, keepdims=True)
        weights = np.exp(log_probs - totals) / len(batch)
        errors = weights.T @ batch - weights.sum(0)[:, None] * expit(logits)
        surprise = weights.sum(0)[:, None] * (z - mean_z)
        slopes = errors.T @ z, errors.sum(0), surprise.T @ fantasies, surprise.sum(0)
        for field, square, slope in zip((w, a, w_bar, a_bar), squares, slopes, strict=True):
            square += (1 - DECAY) * (slope**2 - square)
            field += RATE * slope / np.sqrt(square + EPS)
        scores.append(totals.mean() - np.log(CHAIN))
    return float(np.mean(scores[-STEPS_PER_EPOCH:]))
