"""Whole warm fits with standard errors, beside the processor time of the R packages."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median

import geohmm as gh
from benchmarks.common import (
    RELEASE,
    ROOT,
    markdown,
    reference_case,
    released_package,
    shared_folder,
    timed,
)

SEEDS = 5


def default_fits(name: str, seeds: int) -> tuple[float, float]:
    """The median seconds of a case with the defaults, and the least log-likelihood."""
    table, case = reference_case(name)
    model = gh.Model.from_dict(case["model"])
    timed(partial(gh.fit, model, table, restarts=0))  # it compiles
    runs = [timed(partial(gh.fit, model, table, seed=seed)) for seed in range(seeds)]
    return median(each[0] for each in runs), min(each[1].log_likelihood for each in runs)


def with_the_release(names: list[str]) -> list[str]:
    """The same fits by the release, whose figure on this machine tells how slow the machine is."""
    with tempfile.TemporaryDirectory() as folder:
        if not names or released_package(Path(folder)) is None:
            return []
        printed = subprocess.check_output(
            [sys.executable, "-m", "benchmarks.fits", *names],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(ROOT)},
        )
    cases, results = [reference_case(name)[1] for name in names], json.loads(printed)
    ratios, short = [], 0
    for case, (seconds, worst) in zip(cases, results, strict=True):
        ratios.append(case["peer_seconds"] / seconds)
        short += worst < case["log_likelihood"] - 0.01
    return [
        f"With its defaults, {RELEASE} gives {geometric_mean(ratios):,.0f} times in this run, and "
        f"at least {min(ratios):,.0f}; {short} of those cases miss the optimum on some seed.",
        "",
    ]


def plain_cases(quick: bool) -> list[str]:
    files = sorted((shared_folder() / "reference").glob("*.expected.csv.gz"))
    names = [path.name.partition(".")[0] for path in files if not path.name.startswith("ctcrw")]
    rows, single_ratios, default_ratios = [], [], {}
    for name in ["caracara"] if quick else names:
        table, case = reference_case(name)
        model, peer = gh.Model.from_dict(case["model"]), case["peer_seconds"]
        single, once = timed(lambda: gh.fit(model, table, restarts=0), 1 if quick else 5)  # noqa: B023
        default, worst = default_fits(name, 1 if quick else SEEDS)
        reaches = once.log_likelihood > case["log_likelihood"] - 0.01
        single_ratios += [peer / single] if reaches and peer >= 10 else []
        default_ratios |= {name: peer / default} if peer >= 10 else {}
        one_start = [f"{single:.3f}", f"{peer / single:,.0f}"] if reaches else ["lower optimum", ""]
        gain = f"{worst - case['log_likelihood']:+.3f}"
        rows.append(
            [
                f"`{name}`",
                f"{peer:,.1f}",
                *one_start,
                f"{default:.3f}",
                f"{peer / default:,.0f}",
                gain,
            ]
        )
    header = ["Case", "momentuHMM (s)", "`restarts=0` (s)", "Times faster", "Defaults (s)"]
    return [
        *markdown([*header, "Times faster", "Least log-likelihood gained"], rows),
        f"Over the cases that take the peer 10 s or more, the geometric mean is "
        f"{geometric_mean(single_ratios):,.0f} times with `restarts=0` (the {len(single_ratios)} "
        f"where one start is enough) and {geometric_mean(default_ratios.values()):,.0f} times with "
        f"the defaults; the least is {min(*single_ratios, *default_ratios.values()):,.0f}.",
        "",
        *with_the_release([] if quick else list(default_ratios)),
    ]


def penalised_cases() -> list[str]:
    table, case = reference_case("penalised_elephant_seal")
    base, rows = gh.Model(["slow", "fast"], {"step": gh.Gamma()}, initial="stationary"), []
    models = {
        "random_intercepts": base.replace(transitions="re(id)"),
        "smooth": base.replace(streams={"step": gh.Gamma(mean="s(months)")}),
    }
    for name, model in models.items():
        seconds, result = timed(lambda: gh.fit(model, table), 3)  # noqa: B023
        peer = case[name]
        if name == "smooth":
            curves = result.parameters({"months": peer["months"]})["estimate"].filter(like="mean")
            ratios = curves / [*peer["mean_step_slow"], *peer["mean_step_fast"]]
        else:
            ratios = result.penalised_terms["sd"] / list(peer["standard_deviations"].values())
        times = [peer["peer_seconds"], f"{seconds:.2f}", f"{peer['peer_seconds'] / seconds:.0f}"]
        rows.append([f"`{name}`", *times, f"{(ratios - 1).abs().max():.1%}"])
    return markdown(
        ["Case", "hmmTMB (s)", "geohmm (s)", "Times faster", "Largest difference"], rows
    )


def mixtures() -> list[str]:
    (table, case), rows = reference_case("pilot_whale"), []
    for count in (2, 3):
        model = gh.Model.from_dict(case["model"]).replace(mixtures=count)
        seconds, result = timed(lambda: gh.fit(model, table))  # noqa: B023
        rows.append([count, result.n_parameters, f"{result.log_likelihood:.2f}", f"{seconds:.1f}"])
    return markdown(["Pilot whale mixtures", "Parameters", "Log-likelihood", "Seconds"], rows)


def run(quick: bool = False) -> list[str]:
    return [*plain_cases(quick), *penalised_cases(), *([] if quick else mixtures())]


if __name__ == "__main__":
    cases = [default_fits(name, SEEDS) for name in sys.argv[1:]]
    print(json.dumps(cases) if cases else "\n".join(run()))
