"""What `fit_joint` costs: to converge on 3,000 simulated steps, and for ten times as many."""

import resource
from typing import Any

import geohmm as gh
from benchmarks.common import markdown, timed
from benchmarks.joint import ROWS, STEPS, simulated

MODEL = gh.Model(3, {"step": gh.Gamma(), "angle": gh.VonMises()})
BRIEF = {"chains": 2, "max_iterations": 150, "draws": 10}
TRACKS = 3  # how long the chains need differs from one to another


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _fit(count: int, seed: int = 0, **options: Any) -> tuple[float, gh.PooledFit]:
    fixes = simulated(next(iter(ROWS)), count, seed)[0]
    settings = {"interval": "1h", "error": 10, "max_gap": "9D", "progress": False}
    return timed(lambda: gh.fit_joint(MODEL, fixes, **settings, **options))


def run(quick: bool = False) -> list[str]:
    """Memory is the rise of the process's peak, so run this alone; the sizes ascend for it."""
    sizes = [60] if quick else [60, STEPS, 10 * STEPS]  # the first compiles
    costs = [(count, _fit(count, **BRIEF)[0], _peak()) for count in sizes]
    rows = [
        [f"{count:,}", "2 of 150", f"{seconds:.1f}", f"{peak - costs[0][2]:.0f}"]
        for count, seconds, peak in costs[not quick :]
    ]
    for seed in range(0 if quick else TRACKS):
        seconds, result = _fit(STEPS, seed)
        reached = "to convergence" if result.converged else "not converged"
        rows.append([f"{STEPS:,}", f"3, {reached}", f"{seconds:.1f}", ""])
    return markdown(["Steps", "Chains and iterations", "Processor seconds", "More MB"], rows)


if __name__ == "__main__":
    print("\n".join(run()))
