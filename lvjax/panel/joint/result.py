"""`JointFit`: the estimates of a joint fit, and their summary."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...dynamics.catalogue import model_name
from ...engine.parameters.scales import Memory
from ...fitting.batches import as_rows, counted_species, describe_failures, per_series
from ...fitting.result.diagnostics import if_few_counts
from ...fitting.result.estimation import Estimation
from ...fitting.result.fit import Maximum, spread
from ...fitting.result.quantities import UNLIMITED, Working, value_table, values_of
from ...fitting.result.undetermined import undetermined, without_errors
from ...fitting.setup import precision_for
from ...process.process import Process
from ...runtime.errors import InputError, listing, warn
from ...runtime.results import Summary, plain
from ..regressions.common_structure import skipped_blocks
from .cautions import shared_cautions, site_cautions
from .controls import ROLES, undetermined_alone
from .ridges import pooled
from .search import Fits
from .sharing import SiteProblem
from .site_stack import Joint, SiteStack


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class JointFit(Maximum):
    """The result of `joint_fit`.

    For batches, attributes gain a leading axis of replicates, in which a failed fit is NaN.

    Attributes:
        skipped: why sites were left out.
        warnings: what to beware of, in plain words.
    """

    _stack: SiteStack
    _fits: Fits
    _shared: Working
    skipped: Mapping[str, str]
    warnings: tuple[str, ...]

    @property
    def _replicates(self) -> int | None:
        return self._stack.series[0].replicates

    @property
    def _problem(self) -> SiteProblem:  # type: ignore[override]
        return self._stack.problem

    @property
    def _solution(self) -> Joint:
        return self._fits.joint

    def _each(self, values: np.ndarray) -> Any:
        return per_series(self._stack.series[0], values)

    @property
    def params(self) -> Any:
        """What the sites share, the fixed values among it too."""
        values = values_of(self._problem, self._solution.sites.point[:, 0], self._shared.names)
        values[np.isnan(self._solution.llf)] = np.nan
        return value_table(self._shared.names, self._each(values))

    @property
    def bse(self) -> Any:
        """Standard errors from the Fisher information: 0 if fixed, infinite if the data set no limit."""
        return self._standard_errors(self._shared)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, formed on the same scales as a `Fit`'s. In short series they are too narrow.

        Args:
            alpha: 0.05 gives 95% intervals.
        """
        return self._wald_intervals(self._shared, alpha)

    @property
    def controls(self) -> dict[str, str]:
        """The cultures that were taken as controls, each with its absent species: "prey" or "predator"."""
        return _lacking(self._stack, is_control=True)

    @property
    def sites(self) -> pd.DataFrame:
        """Each site's own parameters and `llf` in the joint fit, then (`_alone`) its separate fit.

        A separate fit has NaN for what it cannot estimate without one of the species.
        """
        stack, shared = self._stack, self._stack.problem.shared
        joint, apart = self._fits.joint.sites, self._fits.apart
        values = np.stack([one.values(joint.point[:, k]) for k, one in enumerate(stack.problems)], axis=1)
        leads = [np.flatnonzero(weights)[-1] for weights in shared.values()]
        own = {name: values[..., k] for k, name in enumerate(stack.problem.names) if k not in leads}
        own["llf"], lost = joint.llf, np.isnan(self._solution.llf)[:, None]
        columns = {name: np.where(lost, np.nan, column) for name, column in own.items()}
        alone = values_of(stack.problem, apart.point, shared)
        for k, name in enumerate(shared):
            if name not in stack.problem.fixed:
                unknown = [name in undetermined_alone(problem) for problem in stack.problems]
                columns[f"{name}_alone"] = np.where(unknown, np.nan, alone[..., k])
        columns["llf_alone"] = apart.llf
        index = pd.MultiIndex.from_product([stack.panels, stack.names], names=["replicate", "site"])
        table = pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index)
        return table if self._replicates else table.droplevel("replicate")

    @property
    def processes(self) -> dict[str, Process]:
        """Each site's process in the joint fit, with its origin at the site's first time.

        A process has both species, so the controls are not among them.
        """
        if self._replicates:
            raise InputError("processes needs the fit of one panel, and this is a batch.")
        sites = zip(self._stack.names, self._stack.problems, self._fits.joint.sites.point[0], strict=True)
        return {site: problem.process(point) for site, problem, point in sites if not problem.is_control}

    @property
    def nobs(self) -> Any:
        """The number of counts at all sites. The zeros of an absent species are not among them."""
        seen = [np.isfinite(as_rows(data)).sum(axis=(0, 2)) for data in self._stack.series]
        return self._each(np.sum(seen, axis=0))

    @property
    def df_model(self) -> int:
        """The number of estimated parameters, the noise's included."""
        own = sum(int(problem.tied.free.sum()) for problem in self._stack.problems)
        return len(self._stack.problem.sharing.names) + own

    def summary(self) -> Summary:
        stack = self._stack
        kind = stack.problem.curve.kind
        title = f"Joint fit of {len(stack.names)} sites ({model_name(kind)})"
        return Summary.of(title, "\n".join(kind.equations), describe_sharing(stack), *estimate_blocks(self))

    def to_dict(self) -> dict[str, Any]:
        shown = ["params", "bse", "llf", "aic", "nobs", "df_model", "converged", "status", "failures"]
        values = {name: getattr(self, name) for name in [*shown, "controls", "skipped", "warnings"]}
        values["sites"] = self.sites.reset_index() if self._replicates else self.sites
        return plain({"model": model_name(self._stack.problem.curve.kind)} | values)


def stack_of(fit: JointFit) -> SiteStack:
    """The only way from outside to the sites that a joint fit is made of."""
    return fit._stack


def site_fits(fit: JointFit) -> dict[str, Estimation]:
    """Each site's part in the joint fit."""
    return fit._stack.estimations(fit._fits.joint.sites)


def _lacking(stack: SiteStack, is_control: bool) -> dict[str, str]:
    return {
        site: ROLES[problem.hidden]
        for site, problem in zip(stack.names, stack.problems, strict=True)
        if problem.hidden is not None and problem.is_control == is_control
    }


def describe_sharing(stack: SiteStack) -> str:
    problem = stack.problem
    sentences = [f"The sites share {listing(problem.shared)}."]
    if problem.shares_all:
        sentences = ["The sites share every rate and the noise. Each has its own initial state."]
    elif problem.rescaling is not None:
        sentences += ["Each has its own scale for each species, initial state and noise."]
    else:
        sentences += [
            "Each has its own initial state and noise, but no scales, so all must count in the same units.",
            "Scales need the units of every parameter, and no signed one.",
        ]
    fixed = [f"{name} = {value:g}" for name, value in stack.problems[stack.whole[0]].fixed.items()]
    controls, hidden = (_lacking(stack, is_control).items() for is_control in (True, False))
    for heading, items in (
        ("Fixed at every site", fixed),
        ("Taken as controls", [f"{site} (no {role})" for site, role in controls]),
        ("Present but never counted", [f"the {role} at {site}" for site, role in hidden]),
    ):
        sentences += [f"{heading}: {', '.join(items)}."] * bool(items)
    return " ".join(sentences)


def estimate_blocks(fit: JointFit) -> list[str | pd.DataFrame]:
    """The part of a summary that the fit and the test have in common."""
    if fit._replicates:
        failures = describe_failures(fit.failures, fit._replicates, "fits")
        return [spread(fit.params[fit.converged]), failures, *skipped_blocks(fit.skipped)]
    sites, stack = fit.sites, fit._stack
    apart = 2 * stack.free_apart - 2 * sites["llf_alone"].sum(skipna=False)
    alone = [name for name in sites if name.endswith("_alone")]
    return [
        pd.DataFrame({"estimate": fit.params, "std_error": fit.bse}).join(fit.conf_int()),
        f"95% Wald intervals. Log-likelihood {fit.llf:.4f}, AIC {fit.aic:.2f} ({fit.df_model} parameters, "
        f"{fit.nobs} counts)" + ("." if np.isnan(apart) else f"; separate fits have AIC {apart:.2f}."),
        if_few_counts(fit.nobs, fit.df_model, "the intervals are too narrow, above all those of the noise."),
        sites.drop(columns=alone),
        sites[alone],
        *(f"Warning: {warning}" for warning in fit.warnings),
        *skipped_blocks(fit.skipped),
    ]


def _working(stack: SiteStack, fits: Fits) -> Working:
    """The shared values on the scales of their intervals."""
    problem, joint = stack.problem, pooled(stack, fits.joint.sites, precision_for(stack.series[0]))
    # What every site leaves undetermined, even with the errors of the joint fit.
    doubts = [undetermined(fitted) for fitted in stack.estimations(joint).values()]
    covariance, columns = joint.covariance[:, 0], []
    lost = np.isnan(fits.joint.llf + covariance[:, 0, 0])
    for name, weights in problem.shared.items():
        scale, coordinate = problem.scale(name), joint.point[:, 0] @ weights
        estimate, along = scale.working(coordinate, problem.spacing), weights[problem.stepped]
        error = np.sqrt(np.abs(along @ covariance @ along)) * scale.working_slope(coordinate, problem.spacing)
        if name in problem.sharing.names:
            if isinstance(scale, Memory) and any((one.gaps != 1).any() for one in stack.problems):
                usual = sum(counted_species(data).sum() for data in stack.series) ** -0.5  # as in a `Fit`
                error = np.maximum(error, np.where(estimate <= usual, usual, 0))
            unknown = np.array([doubt.get(name, False) for doubt in doubts]).all(axis=0)
            unknown = unknown | (name in ("phi", "rho") and without_errors(problem, joint.take(np.s_[:, 0])))
            error = np.where(unknown, np.inf, error)
        # Each site brings a ridge of its own.
        error = np.where(scale.logged & (error > UNLIMITED / np.sqrt(len(stack.names))), np.inf, error)
        columns.append((np.where(np.isnan(fits.joint.llf), np.nan, estimate), np.where(lost, np.nan, error)))
    return Working(list(problem.shared), *np.transpose(columns, (1, 2, 0)))


def joint_result(stack: SiteStack, fits: Fits, skipped: Mapping[str, str]) -> JointFit:
    """Warns of what the result holds in `warnings`."""
    shared, cautions = _working(stack, fits), []
    if not stack.series[0].replicates:
        cautions = [*shared_cautions(stack.problem, fits, shared), *site_cautions(stack, fits)]
    for message in cautions:
        warn(message)
    return JointFit(stack, fits, shared, skipped, tuple(cautions))
