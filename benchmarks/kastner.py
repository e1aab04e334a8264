"""Kastner's model grids on DAX and FTSE: no model may score below one that it contains.

Run as `python -m benchmarks.kastner [ccc] [dvec] [bekk] [--quick]`. It prints a table for each
grid, and exits with status 1 if a model falls short or does not converge.
"""

import argparse
import sys
import time

import mgarchjax as mg

TOLERANCE = 0.01
MEAN = mg.VAR(1, diagonal=True)
FORMS = ["scalar", "vector", "matrix"]
ORDERS = {"p": [1, 2, 3], "q": [0, 1, 2, 3]}
GRIDS = {
    "ccc": ("Table 4.3", mg.CCC(mean=MEAN), ORDERS | {"dist": ["normal", "t"]}),
    "dvec": (
        "Table 4.7",
        mg.DVEC(mean=MEAN, dist="t"),
        {"p": [1, 2], "q": [1, 2], "arch": FORMS, "garch": FORMS},
    ),
    "bekk": ("Table 4.9", mg.BEKK(mean=MEAN, dist="t"), ORDERS),
}


def generality(model):
    """Within a grid, a model contains each one that is no higher in any of these."""
    lagged = getattr(model, "margins", model)
    forms = [FORMS.index(getattr(model, part, "matrix")) for part in ("arch", "garch")]
    return (lagged.p, lagged.q, model.dist == "t", *forms)


def lead_over_contained(fit, fits):
    """The log-likelihood less the highest of the models that it contains, if there are any."""
    own = generality(fit.model)
    leads = [
        fit.loglik - other.loglik
        for other in fits
        if other is not fit
        and all(a <= b for a, b in zip(generality(other.model), own, strict=True))
    ]
    return min(leads, default=None)


def run(name, returns, quick):
    """Print one grid's table, and return the number of faults."""
    title, model, grid = GRIDS[name]
    if quick:
        grid = {"p": [1, 2]}
    began = time.perf_counter()
    table = mg.select(model, returns, grid=grid)
    seconds = time.perf_counter() - began
    fits = list(table.fits.values())
    leads = [lead_over_contained(fit, fits) for fit in fits]
    print(f"\n## {title}\n")
    print("| model | parameters | log-likelihood | AIC | BIC | lead | converged |")
    print("|---|--:|--:|--:|--:|--:|---|")
    for fit, lead in zip(fits, leads, strict=True):
        text = repr(fit.model).replace(f"mean={MEAN!r}", "…")
        print(
            f"| `{text}` | {fit.num_params} | {fit.loglik:.3f} | {fit.aic:.2f} | {fit.bic:.2f} | "
            f"{'' if lead is None else f'{lead:.4f}'} | {'yes' if fit.converged else 'no'} |"
        )
    known = [lead for lead in leads if lead is not None]
    short = sum(not lead >= -TOLERANCE for lead in known)
    unconverged = sum(not fit.converged for fit in fits)
    print(
        f"\n{len(fits)} models in {seconds:.0f} s, compilation included. {short} score more than "
        f"{TOLERANCE} below a model that they contain, and the least lead is {min(known):.2g}. "
        f"{unconverged} did not converge.",
        flush=True,
    )
    return short + unconverged


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", nargs="*", help=f"any of {', '.join(GRIDS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="two models from each grid")
    arguments = parser.parse_args()
    if unknown := set(arguments.grids) - set(GRIDS):
        parser.error(f"there is no grid {unknown.pop()!r}")
    returns = mg.datasets.load("eustocks")[["DAX", "FTSE"]]
    faults = sum(run(name, returns, arguments.quick) for name in arguments.grids or GRIDS)
    sys.exit(1 if faults else 0)


if __name__ == "__main__":
    main()
