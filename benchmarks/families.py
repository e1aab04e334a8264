"""Rolling EGARCH, APARCH and skew-t GJR, beside arch, and GO-GARCH beside multiarch.

python -m benchmarks.families [--quick]

The windows are 1000 rows of the DAX. arch starts each from the estimates of the one before, and
runs on one core. Both sides start the recursion from the window's variance.
"""

import argparse

import numpy as np

from benchmarks import jobs
from benchmarks.data import panel
from benchmarks.harness import best_warm, duration, print_table

CASES = {
    "EGARCH(init='presample')": {"vol": "EGARCH", "o": 1},
    "APARCH(init='presample')": {"vol": "APARCH", "o": 1},
    "GARCH(o=1, dist='skew-t', init='presample')": {"o": 1, "dist": "skewt"},
}


def arch_rolling(options: dict, refits: int):
    from arch import arch_model

    returns = panel(1, jobs.WINDOW + refits)[:, 0]

    def run():
        logliks, previous = [], None
        for first in range(refits):
            rows = returns[first : first + jobs.WINDOW]
            fit = arch_model(rows, **options).fit(
                disp="off", starting_values=previous, backcast=rows.var(), show_warning=False
            )
            fit.forecast(horizon=1)
            logliks.append(fit.loglikelihood)
            previous = fit.params
        return {"loglik": logliks}

    run.warmed = True
    return run


def row(model: str, refits: int, rounds: int) -> list[str]:
    sides = [(jobs.our_rolling, model, 1, refits), (arch_rolling, CASES[model], refits)]
    ours, theirs = best_warm(sides, rounds)
    gaps = np.subtract(ours.result["loglik"], theirs.result["loglik"])
    return [
        f"`{model}`",
        f"{refits / ours.warm:,.0f}",
        f"{refits / theirs.warm:,.1f}",
        f"{theirs.warm / ours.warm:.0f}",
        f"{ours.result['converged']:.1%}",
        f"{np.mean(gaps > 0.5):.0%} / {np.mean(gaps < -0.5):.0%}",
    ]


def multiarch_fit(columns: int, rows: int | None):
    from multiarch import GOGARCH

    model = GOGARCH(panel(columns, rows), mean="zero", convention="rmgarch")
    return lambda: {"loglik": model.fit(compute_cov=False).loglik}


def gogarch_row(columns: int, rows: int | None) -> list[str]:
    sides = [(jobs.our_fit, "GOGARCH(mean='zero')", columns, rows), (multiarch_fit, columns, rows)]
    timings = best_warm(sides, 1)
    logliks = (f"{each.result['loglik']:.2f}" for each in timings)
    return [str(columns), *logliks, *(duration(each.warm) for each in timings)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer windows")
    refits, rounds = (128, 1) if parser.parse_args().quick else (859, 2)
    heading = ["model", "ours a second", "arch's", "ratio", "converged", "ahead / behind by 0.5"]
    rows = (row(model, refits, rounds) for model in CASES)
    print_table(f"{refits} rolling refits, warm.", heading, rows)
    heading = ["d", "our log-likelihood", "multiarch's", "our time", "multiarch's"]
    print_table("One GO-GARCH fit, warm.", heading, map(gogarch_row, (4, 10), (None, 2000)))


if __name__ == "__main__":
    main()
