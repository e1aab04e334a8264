"""Confidence intervals and tests from refits on blocks of consecutive rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from mgarchjax.analysis.subsampling_result import Blocks, Subsampling
from mgarchjax.core.contract import Model
from mgarchjax.data.panel import Table
from mgarchjax.data.regressors import ByAsset
from mgarchjax.declarations.description import check_count
from mgarchjax.errors import ConvergenceWarning, DataError, ModelError, warn
from mgarchjax.estimation.estimator import estimate
from mgarchjax.estimation.schedule import Schedule
from mgarchjax.estimation.windows import Batch, Chains, padded_length
from mgarchjax.methods.options import Estimated, Labelled, Method
from mgarchjax.results.fit import Fit
from mgarchjax.runs.fitting import fit

if TYPE_CHECKING:
    from optax import GradientTransformation

# By default a block starts at about this many places in the sample.
_PLACES = 128


@dataclass(frozen=True)
class _BlockSchedule(Schedule):
    """Blocks of every size are padded to the longest, so that they make one batch."""

    longest: int = field(kw_only=True)

    @property
    def length(self) -> int:
        return padded_length(self.longest)


def subsample(
    model: Model,
    returns: Table,
    *,
    block: int | None = None,
    sizes: Iterable[int] | None = None,
    step: int | None = None,
    rate: float | None = None,
    method: Method = None,
    optimizer: "GradientTransformation | None" = None,
    start: Estimated | Labelled | None = None,
    starts: int | None = None,
    fixed: Labelled | None = None,
    exog: Table | None = None,
    variance_exog: ByAsset | None = None,
    correlation_exog: Table | None = None,
) -> Subsampling:
    """Fit all n observations, then every block of b observations, for inference that assumes no
    limit distribution or rate.

    The distribution of n^β (θ̂ − θ) is estimated by that of b^β (θ̂_block − θ̂) / √(1 − b/n) over
    the blocks. The arguments from `method` on are those of `fit`.

    Args:
        block: The b behind the intervals and tests. `None` is 1.5 n^(2/3).
        sizes: Other block sizes, from which with `block` the rate is estimated. `None` is half
            and twice `block`.
        step: The observations between the starts of two blocks. `None` is n/128.
        rate: β, if it is known: 0.5 for the usual √n. `None` estimates it for each parameter.
    """
    _check_options(block, step, rate, sizes)
    whole = fit(
        model,
        returns,
        method=method,
        optimizer=optimizer,
        start=start,
        starts=starts,
        fixed=fixed,
        exog=exog,
        variance_exog=variance_exog,
        correlation_exog=correlation_exog,
    )
    rows = whole.nobs
    block = min(round(1.5 * rows ** (2 / 3)), rows // 4) if block is None else block
    if sizes is None:
        sizes = [block // 2, min(2 * block, rows // 2)] if rate is None else []
    chosen = _checked_sizes(whole, [block, *sizes], estimates_rate=rate is None)
    blocks = _refit(whole, chosen, step or max(1, rows // _PLACES))
    result = Subsampling(whole, int(block), rate, blocks)
    _report_failures(result)
    return result


def _check_options(block: object, step: object, rate: object, sizes: object) -> None:
    for name, value in (("block", block), ("step", step)):
        if value is not None:
            check_count(name, value, least=1)
    if sizes is not None and not isinstance(sizes, Iterable):
        raise ModelError(f"sizes must be a list of block sizes, such as [100, 400], not {sizes!r}.")
    if rate is not None and (
        isinstance(rate, bool) or not (isinstance(rate, Real) and 0 < float(rate) <= 1)
    ):
        raise ModelError(f"rate is the β of n^β and must lie in (0, 1], not {rate!r}.")


def _checked_sizes(whole: Fit, sizes: Sequence[int], estimates_rate: bool) -> list[int]:
    for size in sizes:
        check_count("Each of sizes", size, least=1)
    chosen = sorted({int(size) for size in sizes})
    fewest, most = whole._plan.fewest_rows, whole.nobs // 2
    for size in chosen:
        if not fewest <= size <= most:
            raise DataError(
                f"Blocks of {size} observations cannot be used: {whole.model!r} needs at least "
                f"{fewest}, and a block may hold at most half of the {whole.nobs} observations. "
                "Choose block and sizes between these, or use more observations."
            )
    if estimates_rate and chosen[-1] < 1.5 * chosen[0]:
        raise ModelError(
            f"The rate cannot be estimated from block sizes {chosen}: the largest must be at least "
            "1.5 times the smallest. Spread sizes further, or pass rate."
        )
    return chosen


def _refit(whole: Fit, sizes: list[int], step: int) -> Blocks:
    # A schedule keeps its last row to forecast, so it is told of one more than there is.
    schedules = [
        _BlockSchedule(whole.nobs + 1, size, step, 1, False, longest=sizes[-1]) for size in sizes
    ]
    if len(schedules[-1].ends) < Subsampling.FEWEST_BLOCKS:
        raise ModelError(
            f"step={step} leaves {len(schedules[-1].ends)} blocks of {sizes[-1]} observations, "
            f"and at least {Subsampling.FEWEST_BLOCKS} are needed. Use a smaller step."
        )
    data = (whole._panel.values, whole._exog.values)
    pieces = [each.cut(*data, range(each.refits)) for each in schedules]
    chains = Chains(*map(np.concatenate, zip(*pieces, strict=True)))
    estimates = estimate(whole._plan, Batch(chains, schedules[0].length))
    used = chains.counts > 0
    ends = np.concatenate([each.ends for each in schedules])
    return Blocks(chains.counts[used], ends, estimates.at(used))


def _report_failures(result: Subsampling) -> None:
    failures = result.failures
    if not len(failures):
        return
    size, end = failures.index[0]
    story = (
        f"{len(failures)} of {len(result.estimates)} blocks failed. The first, of {size} "
        f"observations ending at {end}, is {failures.iloc[0]}."
    )
    usable = result.converged.groupby(level="size").sum()
    if usable.min() < Subsampling.FEWEST_BLOCKS:
        raise DataError(
            f"{story} Too few of {usable.idxmin()} observations are left. Use longer blocks."
        )
    warn(f"{story} They are left out; see .failures.", ConvergenceWarning)
