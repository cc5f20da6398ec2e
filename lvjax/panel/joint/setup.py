"""From the arguments of `joint_fit` and `joint_test` to the sites that can be fitted, and their fits."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ...data.panel import Panel
from ...data.series import Series
from ...engine.solution import CAUSES
from ...errors import InputError, listing, warn
from ...fitting.batches import log_rows
from ...fitting.paths import log_paths
from ...fitting.periods import equilibria
from ...fitting.setup import ModelChoice, Start, pose, precision_for, refuse_unusable, starting_points
from ...process import Process
from ..regressions.autoregression import left_out
from .search import Fits, highest_fits, site_peaks
from .sharing import SiteProblem
from .site_stack import SiteStack

Sites: TypeAlias = Panel | Mapping[Any, Series] | pd.DataFrame | str | os.PathLike[str]
Starts = Start | Mapping[Any, Start]


class FittedPanel(NamedTuple):
    stack: SiteStack
    fits: Fits
    skipped: dict[str, str]


def fit_panel(
    panel: Sites,
    model: ModelChoice,
    start: Starts,
    independent: bool,
    sigma_per_species: bool | None,
    process_noise: bool | None,
) -> FittedPanel:
    """Fit every site that can be fitted, apart and jointly. Warns of the others."""
    sites, unread = _sites_of(panel)
    starts = _starts_by_site(start, sites)
    processes = [one for one in starts.values() if isinstance(one, Process)]
    if process_noise is None:
        process_noise = any(process.process_noise is not None for process in processes)
    if sigma_per_species is None:
        sigma_per_species = any(np.ndim(process.noise.sigma) for process in processes)
    options: dict[str, Any] = {"independent": independent, "sigma_per_species": sigma_per_species}
    options["process_noise"] = process_noise

    problems, skipped = {}, {}
    for site, data in sites.items():
        if len(data.times) < 3:
            skipped[site] = f"Too few points to fit: it has only {len(data.times)} times."
            continue
        problem = SiteProblem.of(pose(data, model=model, start=starts[site], **options)[0])
        try:
            refuse_unusable(problem, data)
            problems[site] = problem
        except InputError as error:
            skipped[site] = str(error)
    _need_two(list(problems), unread | skipped)
    stack = SiteStack(list(problems), list(problems.values()), [sites[site] for site in problems])
    _check_model(stack)

    precision = precision_for(stack.series[0])
    points = [] if start is None else _starting_points(stack, [starts[site] for site in stack.names])
    peaks = site_peaks(stack, points, precision)
    # In a batch, a site that fails now and then makes only those replicates fail.
    usable = peaks[0].converged.any(axis=0)
    usable |= stack.series[0].replicates is not None and usable.sum() < 2
    for k in np.flatnonzero(~usable).tolist():
        skipped[stack.names[k]] = f"Its own fit failed: {CAUSES[peaks[0].status[0, k]]}."
    _need_two([site for site in stack.names if site not in skipped], unread | skipped)
    if skipped:  # the reader has warned of its own
        warn(left_out(skipped).strip())
    stack, peaks = stack.only(np.flatnonzero(usable)), [peak.take(np.s_[:, usable]) for peak in peaks]
    return FittedPanel(stack, highest_fits(stack, peaks, start is None, precision), unread | skipped)


def _sites_of(panel: Any) -> tuple[dict[str, Series], dict[str, str]]:
    if isinstance(panel, Mapping):
        batches = {site: data for site, data in panel.items() if isinstance(data, Series) and data.replicates}
        # A Panel checks the names and the types, but holds no batches.
        names = Panel({**panel, **{site: data[0] for site, data in batches.items()}}).sites
        sites = dict(zip(names, panel.values(), strict=True))
        if len({data.replicates for data in sites.values()}) > 1:
            counts = (f"{site!r} has {data.replicates or 'none'}" for site, data in sites.items())
            raise InputError(f"All sites need the same number of replicates, but {listing(counts)}.")
        skipped = {}
    else:
        if not isinstance(panel, Panel | pd.DataFrame | str | os.PathLike):
            raise InputError(
                f"Expected a Panel, a mapping from sites to Series, or a table, not {type(panel).__name__}."
            )
        if not isinstance(panel, Panel):
            from ...data.reader import read_panel

            panel = read_panel(panel)
        sites, skipped = dict(panel.sites), dict(panel.skipped)
    if all(np.isnan(data.predator).all() for data in sites.values()):
        raise InputError("A joint fit needs counts of prey and predator, and this panel has one species.")
    return sites, skipped


def _starts_by_site(start: Any, sites: Mapping[str, Series]) -> dict[str, Any]:
    if not isinstance(start, Mapping):
        return dict.fromkeys(sites, start)
    named = {str(site): value for site, value in start.items()}
    if missing := [site for site in sites if named.get(site) is None]:
        raise InputError(f"start has nothing for {listing(map(repr, missing))}.")
    return {site: named[site] for site in sites}


def _need_two(usable: list[str], skipped: dict[str, str]) -> None:
    if len(usable) < 2:
        found = f"only {listing(usable)} is" if usable else "none is"
        raise InputError(f"Two usable sites are needed, but {found} usable.{left_out(skipped)}")


def _check_model(stack: SiteStack) -> None:
    for site, problem in zip(stack.names, stack.problems, strict=True):
        if problem.curve != stack.problem.curve:
            raise InputError(f"The starts of {stack.names[0]!r} and {site!r} hold different models.")
    if not stack.problem.sharing.names:
        raise InputError("The model has no parameter left to share once each site has its own scales.")


def _starting_points(stack: SiteStack, starts: list[Any]) -> list[np.ndarray]:
    """Each site from its first counts; a process, which may be out of phase, also from its own state."""
    sites = list(zip(stack.problems, stack.series, starts, strict=True))
    variants = [[_from_first_counts(*site) for site in sites]]
    if any(isinstance(start, Process) for start in starts):
        own = (_from_process if isinstance(start, Process) else _from_first_counts for start in starts)
        variants.insert(0, [make(*site) for make, site in zip(own, sites, strict=True)])
    return [np.stack(points, axis=1) for points in variants]


def _from_first_counts(problem: SiteProblem, data: Series, start: Any) -> np.ndarray:
    """In units that put the model's equilibrium at the mean counts."""
    points = starting_points(problem, data, start.model if isinstance(start, Process) else start)
    if (rescaling := problem.sharing.rescaling) is not None:
        shift = np.log(_observed_mean(np.exp(log_rows(data, slice(None)))) / equilibria(problem, points))
        points[:, problem.curve.model_part] += np.nan_to_num(shift) @ rescaling[:, problem.curve.model_part]
    return points


def _from_process(problem: SiteProblem, data: Series, start: Process) -> np.ndarray:
    """In units that put the path level with the counts."""
    points = problem.point(start)[None].repeat(data.replicates or 1, axis=0)
    if (rescaling := problem.sharing.rescaling) is not None:
        shift = _observed_mean(log_rows(data, slice(None)) - log_paths(problem, points[:1]).swapaxes(1, 2))
        points[:, problem.theta] += np.nan_to_num(shift) @ rescaling
    return points


def _observed_mean(values: np.ndarray) -> np.ndarray:
    """Like `nanmean` over time, but silent about a replicate with no counts."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=-1) / np.count_nonzero(values == values, axis=-1)
