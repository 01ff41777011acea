"""An RBM trained by DsysDML's `rbms` package, with the batches and chains of our own RBM."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from rbms.bernoulli_bernoulli.classes import BBRBM
from rbms.training.pcd import fit_batch_pcd

import nelc_jax as nelc

_UPDATES, _BATCH, _GIBBS_STEPS = 9000, 64, 10


def train_with_rbms(bits: np.ndarray, hidden: int, rate: float) -> nelc.Params:
    """Its centred, normalised gradient at a constant rate, as in its own training loop."""
    torch.manual_seed(0)
    torch.set_num_threads(1)
    data = torch.from_numpy(bits).float()
    model = BBRBM.init_parameters(hidden, SimpleNamespace(data=data), "cpu", torch.float32)
    model.init_grad()
    optimizer = torch.optim.SGD(model.parameters(), lr=rate, maximize=True)
    chains = model.init_chains(_BATCH)
    with torch.no_grad():
        for _ in range(_UPDATES):
            batch = data[torch.randint(len(data), (_BATCH,))], torch.ones(_BATCH)
            chains, _ = fit_batch_pcd(batch, chains, model, _GIBBS_STEPS, beta=1.0)
            optimizer.step()
    w, a, bias = (item.numpy() for item in (model.weight_matrix, model.vbias, model.hbias))
    center = bits.mean(0, dtype=np.float32)
    fields: list[Any] = [w, a, w.T, bias + center @ w, center]
    return nelc.Params(*(field[None] for field in fields))
