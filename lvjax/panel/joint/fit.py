"""One differential-equation model for several sites, and the test of it against separate fits."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...data.concrete import in_64_bit
from ...data.series import Series
from ...dynamics.pace import Pace
from ...engine.solution import CAUSES
from ...fitting.batches import describe_failures
from ...fitting.path_counts import with_path_counts
from ...fitting.setup import ModelChoice, posing_options
from ...inference.hypothesis import HypothesisTest, Resampled, outcome
from ...inference.nested import METHODS
from ...inference.resampling import Calibration, Source, null_distribution
from ...process.observation import Observation
from ...runtime.errors import InputError, check_choice, warn
from .result import JointFit, describe_sharing, estimate_blocks, joint_result
from .search import Fits, fits_near, with_matched_noise
from .setup import Sites, Starts, fit_panel
from .site_stack import SiteStack


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class JointTest(HypothesisTest):
    """The result of `joint_test`. Its `estimate` holds the shared values.

    Attributes:
        fit: the joint fit.
    """

    fit: JointFit

    def _details(self) -> list[str | pd.DataFrame]:
        return estimate_blocks(self.fit)


@in_64_bit
def joint_fit(
    panel: Sites,
    model: ModelChoice = None,
    *,
    share: str = "scale-free",
    start: Starts = None,
    fixed: Mapping[str, float] | None = None,
    independent: bool = False,
    sigma_per_species: bool | None = None,
    process_noise: bool | None = None,
    observation: Observation = None,
    pace: Pace | None = None,
    estimate_pace: bool = False,
) -> JointFit:
    """Fit one model to all sites by maximum likelihood, with shared rates.

    Each site has its own initial state. A site that cannot be fitted is named and left out.

    Args:
        panel: a Panel, a file or table for `read_panel`, or site name -> Series. Those Series may be
            batches of one size, which give a result for each replicate.
        share: with "scale-free", each site has its own noise and its own scale for each species, and the
            sites share whatever a change of those scales leaves alone: in Lotka-Volterra, growth and death.
            A model that states no units gets no scales. With "all", replicate cultures share every rate and
            the noise. A culture where one species is always zero is then a control.
        start: a process or a model with its values, or site name -> one of these. As in `fit`, a model is
            searched around. It is rescaled to the counts of a site that has its own scales.
        model, fixed, independent, sigma_per_species, process_noise, observation, pace, estimate_pace: as in
            `fit`, for all sites alike. The sites' disturbances are independent, and their pace is shared.

    >>> import lvjax as lv
    >>> model = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)
    >>> north, south = (lv.Process(model, state, lv.OUNoise(sigma=0.1)) for state in [(33, 6), (60, 20)])
    >>> sites = {"north": north.simulate(range(24), seed=1), "south": south.simulate(range(24), seed=2)}
    >>> list(lv.joint_fit(sites).params.index)
    ['growth', 'death']
    """
    stack, fits, skipped = fit_panel(panel, share, testing=False, **posing_options(locals()))
    replicates = stack.series[0].replicates
    if replicates is None and np.isnan(fits.joint.llf[0]):
        raise InputError(f"The joint fit failed: {CAUSES[fits.joint.status[0]]}.")
    fit = joint_result(stack, fits, skipped)
    if replicates and fit.failures:
        warn(describe_failures(fit.failures, replicates, "joint fits"))
    return fit


@in_64_bit
@with_path_counts
def joint_test(
    panel: Sites,
    model: ModelChoice = None,
    *,
    share: str = "scale-free",
    start: Starts = None,
    fixed: Mapping[str, float] | None = None,
    independent: bool = False,
    sigma_per_species: bool | None = None,
    process_noise: bool | None = None,
    observation: Observation = None,
    pace: Pace | None = None,
    estimate_pace: bool = False,
    method: str = "bootstrap",
    replicates: int = 999,
    seed: int = 0,
    first_replicate: int = 0,
    progress: bool = False,
) -> JointTest:
    """Test that the sites share their rates: the likelihood ratio of separate fits to `joint_fit`.

    Args:
        method: "bootstrap" draws panels of independent sites from the joint fit. "likelihood-ratio" uses
            the chi-square law, which rejects too often in short series.
        replicates: how many panels are drawn.
        first_replicate: where the batches are part of larger ones, the number of their first replicate.
        seed: of the resamples.
        progress: show a bar on standard error.
        panel, model, share, start, fixed, independent, sigma_per_species: as in `joint_fit`.
        process_noise, observation, pace, estimate_pace: as in `joint_fit`.

    The test leaves out a culture that has too few counts to be fitted alone.
    """
    check_choice("method", method, METHODS)
    how = Calibration(replicates, seed, first_replicate, progress).checked()
    stack, fits, skipped = fit_panel(panel, share, testing=True, **posing_options(locals()))
    data = stack.series[0]
    if data.replicates is None and fits.status[0]:
        which = "joint fit" if fits.joint.status[0] else "separate fits"
        raise InputError(f"The test needs the {which}, which failed: {CAUSES[fits.status[0]]}.")
    fit = joint_result(stack, fits, skipped)
    law = _resampled_ratios(stack, fits, how) if method == "bootstrap" else stack.free_apart - fit.df_model
    shared = "rates and noise" if stack.problem.shares_all else "rates"
    return JointTest(
        title=f"Test of shared {shared} at {len(stack.names)} sites",
        hypothesis=f"Null: {describe_sharing(stack)}",
        method=method,
        estimate=fit.params,
        fit=fit,
        **outcome(data, fits.ratio, fits.status, "greater", law),
    )


def _resampled_ratios(stack: SiteStack, fits: Fits, how: Calibration) -> Resampled:
    """The statistic of panels drawn from each joint fit."""
    points = fits.joint.sites.point
    sites = zip(stack.names, stack.problems, stack.series, points.swapaxes(0, 1), strict=True)
    sources = [
        Source.at(problem, data, own, _site_seed(how.seed, name)) for name, problem, data, own in sites
    ]

    def ratio(rows: np.ndarray, *batches: Series) -> np.ndarray:
        return fits_near(dataclasses.replace(stack, series=batches), points[rows]).ratio

    def match(rows: np.ndarray, *batches: Series) -> np.ndarray:
        return with_matched_noise(dataclasses.replace(stack, series=batches), points[rows])

    matching = match if stack.problem.shares_all else None
    return Resampled(null_distribution(sources, fits.status == 0, ratio, how, matching), how.seed)


def _site_seed(seed: int, site: str) -> int:
    """Sites get independent draws, which follow their names and not their order."""
    key = tuple(site.encode(errors="backslashreplace"))
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)[0] >> np.uint64(1))
