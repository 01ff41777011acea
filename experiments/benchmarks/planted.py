"""Recovering planted models with the exact and the two-step gradient, and the exact rule's bias.

python -m experiments.benchmarks.planted [--quick]
"""

import argparse
from functools import partial
from typing import Any

import jax
import numpy as np

import nelc_jax as nelc
from experiments.common import markdown, set_up
from experiments.enumeration import all_rows, visible_distribution
from experiments.intervals import median

VISIBLE, HIDDEN, ROWS = 12, 3, 50_000
RULES: dict[str, dict[str, Any]] = {
    "exact, best": {"preset": "best"},
    "two-step with T = 256, best": {"preset": "best", "gradient": "two-step"},
    "two-step with T = 40, best": {"preset": "best", "gradient": "two-step", "chain_length": 40},
    "two-step, paper": {},
}


def planted_model(rng: np.random.Generator) -> nelc.Params:
    w = 3 * rng.normal(size=(VISIBLE, HIDDEN))
    w_bar, center = rng.normal(size=(HIDDEN, VISIBLE)), np.full(VISIBLE, 0.5)
    fields: list[Any] = [w, -w.sum(1) / 2, w_bar, np.zeros(HIDDEN), center]
    return nelc.Params(*(field.astype(np.float32) for field in fields))


def gradient_bias(params: nelc.Params, rows: np.ndarray, repeats: int, **sizes: Any) -> float:
    """The distance of the rule's mean from its mean with many draws, over the latter's length."""
    batch = nelc.kernels.draw_batch(jax.random.key(0), jax.numpy.asarray(rows), 64)

    def mean_gradient(count: int, **sizes: Any) -> np.ndarray:
        rule = partial(nelc.kernels.exact_rule, params=params, chains=batch.x, batch=batch, **sizes)
        gradients = jax.jit(jax.vmap(rule))(jax.random.split(jax.random.key(1), count))[1].gradient
        return np.concatenate([np.mean(field, 0).ravel() for field in jax.device_get(gradients)])

    truth = mean_gradient(32, draws=repeats // 8, mixing=0)
    return float(np.linalg.norm(mean_gradient(repeats, **sizes) - truth) / np.linalg.norm(truth))


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny runs; the numbers mean nothing")
    quick = parser.parse_args(words).quick
    set_up()
    rng = np.random.default_rng(0)
    distributions = [visible_distribution(planted_model(rng)) for _ in range(1 if quick else 8)]
    samples = [
        all_rows(VISIBLE)[rng.choice(len(planted), ROWS, p=planted)].astype(np.uint8)
        for planted in distributions
    ]
    # Balancing would blur what the rules do by themselves.
    sizes: dict[str, Any] = {"hidden": HIDDEN, "models": 4, "monitor_every": 0, "balance": False}
    sizes |= {"epochs": 1} if quick else {}
    rows = []
    for name, given in list(RULES.items())[: 1 if quick else None]:
        runs = [nelc.train(sample, nelc.Settings(**given, **sizes)) for sample in samples]
        divergences = np.array(
            [
                [
                    planted @ np.log(planted / visible_distribution(run.member(index)))
                    for index in range(len(run))
                ]
                for planted, run in zip(distributions, runs, strict=True)
            ]
        )
        spreads = (
            median(each).text(".2g") for each in (np.median(divergences, 1), divergences.min(1))
        )
        rows.append((name, *spreads))
    print(
        markdown(
            ("KL from the planted distribution (nats)", "median of 4 members", "best of 4"), rows
        )
    )

    # Far from any optimum, so that the gradient is large beside the noise of this measurement.
    other, repeats = planted_model(rng), 64 if quick else 20_000
    cases = [(2, 1e-3)] if quick else [(2, 1e-3), (8, 1e-3), (32, 1e-3), (32, 0)]
    bias = partial(gradient_bias, other, samples[0], repeats)
    biases = [(draws, mixing, f"{bias(draws=draws, mixing=mixing):.1%}") for draws, mixing in cases]
    print(markdown(("draws", "mixing", "bias over the gradient's length"), biases))


if __name__ == "__main__":
    main()
