"""Rolling refits a second under the installed JAX. Run it in each environment to compare them.

python -m benchmarks.rates
"""

from importlib.metadata import version

from benchmarks import jobs
from benchmarks.harness import best_warm, print_table

REFITS = 859
CASES = {"GARCH(1,1)": ("GARCH(mean='zero')", 1), "DCC, d = 4": ("DCC(mean='zero')", 4)}

if __name__ == "__main__":
    timings = best_warm([(jobs.our_rolling, *case, REFITS) for case in CASES.values()], 2)
    row = [version("jax"), *(f"{REFITS / each.warm:,.0f}" for each in timings)]
    print_table("Refits a second, warm.", ["JAX", *CASES], [row])
