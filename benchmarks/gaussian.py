"""Three simulated Gaussian states on a million steps, beside hmmlearn."""

import numpy as np
import pandas as pd

import geohmm as gh
from benchmarks.common import markdown, timed


def simulated(size: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    states = np.cumsum((rng.random(size) < 0.1) * rng.integers(1, 3, size)) % 3
    return rng.normal(np.array([0.0, 2.0, 5.0])[states], np.array([1.0, 1.0, 1.5])[states])


def run(quick: bool = False) -> list[str]:
    from hmmlearn.hmm import GaussianHMM
    from threadpoolctl import threadpool_limits

    x, model = simulated(5000 if quick else 1_000_000), gh.Model(3, {"x": gh.Normal()})
    table = pd.DataFrame({"x": x})
    timed(lambda: gh.fit(model, table[:1000]))
    ours, result = timed(lambda: gh.fit(model, table))
    # hmmlearn gets its faster recursions, one thread, and a sticky start near the truth.
    rival = GaussianHMM(3, implementation="scaling", n_iter=1000, tol=1e-2, init_params="")
    rival.startprob_, rival.transmat_ = np.full(3, 1 / 3), 0.85 * np.eye(3) + 0.05
    rival.means_, rival.covars_ = np.quantile(x, [[1 / 6], [1 / 2], [5 / 6]]), np.ones((3, 1))
    with threadpool_limits(1):
        theirs, _ = timed(lambda: rival.fit(x[:, None]))
    rows = [
        [
            "geohmm, defaults, with standard errors",
            f"{ours:.2f}",
            f"{result.log_likelihood:.2f}",
            "",
        ],
        ["hmmlearn", f"{theirs:.2f}", f"{rival.score(x[:, None]):.2f}", f"{theirs / ours:.1f}"],
    ]
    return markdown([f"{len(x):,} steps", "Seconds", "Log-likelihood", "Times slower"], rows)


if __name__ == "__main__":
    print("\n".join(run()))
