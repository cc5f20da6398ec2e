"""`JointFit`: the estimates of a joint fit, and what to beware of in them."""

import dataclasses
import statistics
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...dynamics.catalogue import model_name
from ...dynamics.model import is_searchable
from ...errors import InputError, check_probability, listing
from ...fitting.batches import as_rows, causes, count_failures, describe_failures, per_series
from ...fitting.paths import log_paths
from ...fitting.periods import natural_period
from ...fitting.result.diagnostics import VAGUE, chance_evidence, cycle_evidence
from ...fitting.result.estimation import Estimation
from ...fitting.result.outliers import error_cautions
from ...fitting.result.quantities import UNLIMITED, interval_table
from ...fitting.result.undetermined import undetermined_cautions
from ...fitting.sampling import stray_time_cautions
from ...fitting.setup import precision_for
from ...process import Process
from ...results import Result, Summary, plain
from ..regressions.autoregression import LEAST_OVERLAP, synchrony_note
from ..regressions.common_structure import skipped_blocks
from .ascent import inverse, slopes_at
from .search import Fits
from .setup import FittedPanel
from .site_stack import SiteStack


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class JointFit(Result):
    """The result of `joint_fit`.

    For batches, attributes gain a leading axis of replicates, in which a failed fit is NaN.

    Attributes:
        skipped: why sites were left out.
        warnings: what to beware of, in plain words.
    """

    _stack: SiteStack
    _fits: Fits
    _errors: np.ndarray  # of the shared coordinates
    skipped: Mapping[str, str]
    warnings: tuple[str, ...]

    @property
    def _replicates(self) -> int | None:
        return self._stack.series[0].replicates

    @property
    def _shared(self) -> np.ndarray:
        values = self._stack.problem.sharing.values(self._fits.joint.sites.point[:, 0])
        return np.where(np.isnan(self._fits.joint.llf)[:, None], np.nan, values)

    def _each(self, values: np.ndarray) -> Any:
        return per_series(self._stack.series[0], values)

    def _table(self, values: np.ndarray) -> Any:
        table = pd.DataFrame(values, columns=self._stack.problem.sharing.names).rename_axis("replicate")
        return table if self._replicates else table.iloc[0].rename(None)

    @property
    def params(self) -> Any:
        """What the sites share."""
        return self._table(self._stack.problem.shared_values(self._shared))

    @property
    def bse(self) -> Any:
        """Standard errors from the Fisher information; infinite if the data set no limit."""
        problem = self._stack.problem
        scale = np.where(problem.shared_logged, problem.shared_values(self._shared), 1)
        return self._table(self._errors * scale)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, formed on the log scale. In short series they are too narrow."""
        quantile = statistics.NormalDist().inv_cdf(1 - check_probability("alpha", alpha) / 2)
        problem = self._stack.problem
        ends = (problem.shared_values(self._shared + z * self._errors) for z in (-quantile, quantile))
        return interval_table(problem.sharing.names, *map(self._each, ends))

    @property
    def sites(self) -> pd.DataFrame:
        """Each site's own parameters and `llf` in the joint fit, then (`_alone`) its separate fit."""
        stack, sharing = self._stack, self._stack.problem.sharing
        joint, apart = self._fits.joint.sites, self._fits.apart
        values = np.stack([one.values(joint.point[:, k]) for k, one in enumerate(stack.problems)], axis=1)
        own = {name: values[..., k] for k, name in enumerate(stack.problem.names) if k not in sharing.leads}
        lost = np.isnan(self._fits.joint.llf)[:, None]
        columns = {
            name: np.where(lost, np.nan, column) for name, column in (own | {"llf": joint.llf}).items()
        }
        alone = stack.problem.shared_values(sharing.values(apart.point))
        columns |= {f"{name}_alone": alone[..., k] for k, name in enumerate(sharing.names)}
        columns["llf_alone"] = apart.llf
        index = pd.MultiIndex.from_product([stack.panels, stack.names], names=["replicate", "site"])
        table = pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index)
        return table if self._replicates else table.droplevel("replicate")

    @property
    def processes(self) -> dict[str, Process]:
        """Each site's process in the joint fit, with its origin at the site's first time."""
        if self._replicates:
            raise InputError("processes needs the fit of one panel, and this is a batch.")
        sites = zip(self._stack.names, self._stack.problems, self._fits.joint.sites.point[0], strict=True)
        return {site: problem.process(point) for site, problem, point in sites}

    @property
    def llf(self) -> Any:
        """The log-likelihood of all sites' log counts, constants included."""
        return self._each(self._fits.joint.llf)

    @property
    def nobs(self) -> Any:
        """The number of observed counts, all sites and both species together."""
        seen = [np.isfinite(as_rows(data)).sum(axis=(0, 2)) for data in self._stack.series]
        return self._each(np.sum(seen, axis=0))

    @property
    def df_model(self) -> int:
        """The number of estimated parameters, the noise's included."""
        problem = self._stack.problem
        return len(problem.sharing.names) + len(self._stack.names) * int(problem.tied.free.sum())

    @property
    def aic(self) -> Any:
        return 2 * self.df_model - 2 * self.llf

    @property
    def converged(self) -> Any:
        return self._each(self._fits.joint.status == 0)

    @property
    def status(self) -> Any:
        """The word "converged", or the cause of failure."""
        return self._each(causes(self._fits.joint.status))

    @property
    def failures(self) -> dict[str, int]:
        """The number of failed fits, by cause."""
        return count_failures(self._fits.joint.status)

    def summary(self) -> Summary:
        stack = self._stack
        kind = stack.problem.curve.kind
        title = f"Joint fit of {len(stack.names)} sites ({model_name(kind)})"
        return Summary.of(title, "\n".join(kind.equations), describe_sharing(stack), *estimate_blocks(self))

    def to_dict(self) -> dict[str, Any]:
        shown = ["params", "bse", "llf", "aic", "nobs", "df_model", "converged", "status", "failures"]
        values = {name: getattr(self, name) for name in [*shown, "skipped", "warnings"]}
        values["sites"] = self.sites.reset_index() if self._replicates else self.sites
        return plain({"model": model_name(self._stack.problem.curve.kind)} | values)


def stack_of(fit: JointFit) -> SiteStack:
    """The only way from outside to the sites that a joint fit is made of."""
    return fit._stack


def describe_sharing(stack: SiteStack) -> str:
    sharing = stack.problem.sharing
    shared = f"The sites share {listing(sharing.names)}."
    if sharing.rescaling is not None:
        return f"{shared} Each has its own scale for each species, initial state and noise."
    return (
        f"{shared} Each has its own initial state and noise, but no scales, so all must count in the same "
        "units. Scales need the units of every parameter, and no unit of a species on a signed one."
    )


def estimate_blocks(fit: JointFit) -> list[str | pd.DataFrame]:
    """The part of a summary that the fit and the test have in common."""
    if fit._replicates:
        fitted = fit.params[fit.converged]
        spread = pd.DataFrame({"mean": fitted.mean(), "sd": fitted.std(), "median": fitted.median()})
        return [
            spread,
            describe_failures(fit.failures, fit._replicates, "fits"),
            *skipped_blocks(fit.skipped),
        ]
    sites, stack = fit.sites, fit._stack
    apart = 2 * len(stack.names) * stack.problem.free.sum() - 2 * sites["llf_alone"].sum()
    alone = [name for name in sites if name.endswith("_alone")]
    return [
        pd.DataFrame({"estimate": fit.params, "std_error": fit.bse}).join(fit.conf_int()),
        f"95% Wald intervals. Log-likelihood {fit.llf:.4f}, AIC {fit.aic:.2f} ({fit.df_model} parameters, "
        f"{fit.nobs} counts); separate fits have AIC {apart:.2f}.",
        sites.drop(columns=alone),
        sites[alone],
        *(f"Warning: {warning}" for warning in fit.warnings),
        *skipped_blocks(fit.skipped),
    ]


def _standard_errors(stack: SiteStack, fits: Fits) -> np.ndarray:
    slopes, ridge = slopes_at(stack, stack.panels, fits.joint.sites, precision_for(stack.series[0]))
    errors = np.sqrt(np.einsum("rss->rs", inverse(ridge.information.sum(axis=1))))
    # Each site brings a ridge of its own.
    unlimited = (errors > UNLIMITED / np.sqrt(len(stack.names))) & stack.problem.shared_logged
    return np.where(np.isnan(slopes).any(axis=(1, 2))[:, None], np.nan, np.where(unlimited, np.inf, errors))


def _cautions(stack: SiteStack, fits: Fits, errors: np.ndarray) -> Iterator[str]:
    """For the fit of one panel."""
    if fits.joint.status[0]:
        yield "The joint fit did not converge: these are the best values found, not a maximum."
    vague = np.array(stack.problem.sharing.names)[(errors > VAGUE) & stack.problem.shared_logged]
    if len(vague):
        yield (
            f"Some shared values are poorly determined: {listing(vague)}. Their 95% intervals span more "
            "than a factor of seven."
        )
    exact, weak, aliased, residuals = [], [], [], {}
    for k, (site, problem, data) in enumerate(zip(stack.names, stack.problems, stack.series, strict=True)):
        apart = fits.apart.take(np.s_[:, k])
        fitted = Estimation(problem, data, apart)
        if fitted.is_exact[0]:
            exact.append(site)
            continue
        starts = None if is_searchable(problem.curve.kind) else apart.point
        for message in (
            *stray_time_cautions(data),
            *error_cautions(fitted, starts),
            *undetermined_cautions(fitted),
        ):
            yield f"Site {site}, fitted alone: {message}"
        if cycle_evidence(fitted)[0] < chance_evidence(len(data.times)):
            weak.append(site)
        both = np.vstack([apart.point, fits.joint.sites.point[:, k]])
        if (natural_period(problem, both) < 2 * problem.gap).any():
            aliased.append(site)
        white = fitted.innovations(log_paths(problem, apart.point))[0]
        residuals[site] = pd.Series(white.ravel(), pd.MultiIndex.from_product([data.times, (0, 1)]))
    if exact:
        yield f"The path meets the counts exactly at {listing(exact)}, so likelihoods there mean nothing."
    if weak:
        yield (
            f"No cycle stands out from the noise at {listing(weak)}. Rates there may describe chance "
            "wiggles, and a test's p-value may be too small."
        )
    if aliased:
        yield f"The period at {listing(aliased)} is under two sampling gaps: it may be an alias."
    correlation = pd.DataFrame(residuals).corr(min_periods=2 * LEAST_OVERLAP).to_numpy()
    if note := synchrony_note(correlation[np.triu_indices(len(residuals), 1)]):
        yield f"{note} The standard errors are too small."


def joint_result(fitted: FittedPanel) -> JointFit:
    stack, fits, skipped = fitted
    errors = _standard_errors(stack, fits)
    cautions = () if stack.series[0].replicates else tuple(_cautions(stack, fits, errors[0]))
    return JointFit(stack, fits, errors, skipped, cautions)
