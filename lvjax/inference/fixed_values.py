"""The likelihood-ratio test of any fixed parameter values."""

from collections.abc import Mapping
from typing import Any

from ..data.concrete import in_64_bit
from ..data.series import Series
from ..engine.likelihoods.filtered import TAUS, with_both_taus
from ..engine.parameters.scales import Variance
from ..fitting.path_counts import with_path_counts
from ..fitting.setup import check_options, pose
from ..runtime.errors import InputError, check_choice
from .hypothesis import HypothesisTest
from .nested import METHODS, Nesting
from .resampling import Calibration


@in_64_bit
@with_path_counts
def likelihood_ratio_test(
    data: Series,
    null: Mapping[str, float],
    *,
    method: str = "bootstrap",
    replicates: int = 999,
    seed: int = 0,
    first_replicate: int = 0,
    progress: bool = False,
    **options: Any,
) -> HypothesisTest:
    """Test that parameters have given values, with all the others estimated.

    Args:
        data: one series or a batch.
        null: values by name, as in `fit(fixed=...)`. `{"tau": 0}` tests whether there is any process noise.
        method: "bootstrap" resamples the null fit. "likelihood-ratio" uses the chi-square law, which
            rejects too often in short series, and too seldom for phi = 0.
        replicates, seed, first_replicate, progress, options: as in `efficiency_test`.

    >>> import lvjax as lv
    >>> lv.likelihood_ratio_test(lv.example("hare_lynx"), {"phi": 0}, replicates=199).pvalue < 0.05
    True
    """
    if not isinstance(null, Mapping) or not null:
        raise InputError('null must give at least one value by name, as in null={"death": 0.8}.')
    check_choice("method", method, METHODS)
    how = Calibration(replicates, seed, first_replicate, progress).checked()
    problem, starts = pose(data, **check_options(options))
    null = with_both_taus(null, problem.curve.names)
    if any(name in null and name not in problem.curve.names for name in TAUS):
        if options.get("process_noise") is None:
            options["process_noise"] = True
            problem, starts = pose(data, **options)
        if not problem.likelihood.random_path:
            raise InputError("A test of tau needs process noise in the fit. Leave out process_noise=False.")
    if "omega" in null and "omega" not in problem.names:
        raise InputError("omega is a parameter only where several counts share a time, or start has one.")
    for name in (name for name in null if isinstance(problem.scale(name), Variance) and null[name] == 0):
        at_zero: dict[str, Any] = {"fixed": {name: 0}}
        pose(data, **options | at_zero)  # which refuses an omega that the counts cannot do without
        if method != "bootstrap":
            raise InputError(
                f"{name} = 0 is a boundary, where the chi-square law does not hold. Use the bootstrap."
            )
    return HypothesisTest(
        title="Test of parameter values",
        hypothesis=f"Null: {', '.join(f'{name} = {value:g}' for name, value in null.items())}.",
        **Nesting.fixing(problem, null).ratio_test(data, starts, list(null), method, how),
    )
