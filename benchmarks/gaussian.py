"""Three simulated Gaussian states on a million steps, beside hmmlearn."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import geohmm as gh
from benchmarks.common import markdown, timed


def simulated(size: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    states = np.cumsum((rng.random(size) < 0.1) * rng.integers(1, 3, size)) % 3
    return rng.normal(np.array([0.0, 2.0, 5.0])[states], np.array([1.0, 1.0, 1.5])[states])


def rivals(x: np.ndarray) -> dict[str, Any]:
    """From its own start hmmlearn ends far below the maximum, so it gets one near the truth."""
    from hmmlearn.hmm import GaussianHMM

    models = {}
    for name, kind in {"default recursions": "log", "optional `scaling` ones": "scaling"}.items():
        model = models[name] = GaussianHMM(3, n_iter=1000, implementation=kind, init_params="")
        model.startprob_, model.transmat_ = np.full(3, 1 / 3), 0.85 * np.eye(3) + 0.05
        model.means_, model.covars_ = np.quantile(x, [[1 / 6], [1 / 2], [5 / 6]]), np.ones((3, 1))
    return models


def run(quick: bool = False) -> list[str]:
    x, model = simulated(2000 if quick else 1_000_000), gh.Model(3, {"x": gh.Normal()})
    table = pd.DataFrame({"x": x})
    ours, result = timed(lambda: gh.fit(model, table), 3)
    rows = [["geohmm, with standard errors", f"{ours:.2f}", f"{result.log_likelihood:.1f}", ""]]
    for name, rival in rivals(x).items():
        with threadpool_limits(1):
            seconds, _ = timed(partial(rival.fit, x[:, None]))
        value = f"{rival.score(x[:, None]):.1f}"
        rows.append([f"hmmlearn, {name}", f"{seconds:.2f}", value, f"{seconds / ours:.1f}"])
    return markdown([f"{len(x):,} steps", "Seconds", "Log-likelihood", "Times slower"], rows)


if __name__ == "__main__":
    print("\n".join(run()))
