"""From the arguments of `joint_fit` and `joint_test` to the sites that can be fitted, and their fits."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ...data.checks import Zeros
from ...data.panel import Panel
from ...data.series import Series
from ...engine.likelihoods.filtered import FilterLikelihood
from ...engine.problem import Problem, check_fixed
from ...engine.solution import CAUSES
from ...fitting.batches import as_rows, counted_species, rough_logs
from ...fitting.paths import log_paths
from ...fitting.periods import equilibria
from ...fitting.setup import Start, pose, precision_for, refuse_unusable, starting_points
from ...process.observation import DetectionLimit, Observation, check_observation, observation_for
from ...process.process import Process
from ...runtime.errors import InputError, check_choice, listing, warn
from ..regressions.autoregression import left_out, need_two_sites
from .controls import with_one_species, without_absent_species
from .search import Fits, highest_fits, site_peaks
from .sharing import SHARES, SiteProblem
from .site_stack import SiteStack

Sites: TypeAlias = Panel | Mapping[Any, Series] | pd.DataFrame | str | os.PathLike[str]
Starts = Start | Mapping[Any, Start]


def fit_panel(
    panel: Sites, share: str, *, start: Starts, testing: bool, **options: Any
) -> tuple[SiteStack, Fits, dict[str, str]]:
    """The sites that can be fitted, their fits apart and jointly, and why the others are left out."""
    shares_all = check_choice("share", share, SHARES) == "all"
    sites, unread = _sites_of(panel, "keep" if shares_all or options["observation"] is not None else "refuse")
    if isinstance(start, Mapping):
        starts = dict.fromkeys(sites) | {str(site): value for site, value in start.items()}
    else:
        starts = {} if start is None else dict.fromkeys(sites, start)
    stack, skipped = pose_sites(sites, starts, shares_all, testing or not shares_all, options)
    need_two_sites(stack.names, unread | skipped)
    if not stack.whole:
        raise InputError(f"No site with both species is usable.{left_out(unread | skipped)}")
    if not stack.problem.sharing.names:
        raise InputError("No parameter is left to share: each is fixed, or belongs to a site's own scales.")

    precision, whole = precision_for(stack.series[0]), stack.only(stack.whole)
    points = [] if start is None else _starting_points(whole, [starts[site] for site in whole.names])
    peaks = site_peaks(stack, points, precision)
    if shares_all and stack.series[0].replicates is None and np.isnan(peaks[0].llf).all():
        cause = CAUSES[peaks[0].status[0, stack.whole[0]]]
        raise InputError(
            f"The joint fit starts from cultures fitted alone, and all of those failed: {cause}."
        )
    # A culture need not stand on its own. In a batch, a site that fails now and then makes only those
    # replicates fail.
    usable = peaks[0].converged.any(axis=0) | shares_all
    usable |= stack.series[0].replicates is not None and usable.sum() < 2
    for k in np.flatnonzero(~usable).tolist():
        skipped[stack.names[k]] = f"Its own fit failed: {CAUSES[peaks[0].status[0, k]]}."
    need_two_sites([site for site in stack.names if site not in skipped], unread | skipped)
    if skipped:  # the reader has warned of its own
        warn(left_out(skipped).strip())
    stack, peaks = stack.only(np.flatnonzero(usable)), [peak.take(np.s_[:, usable]) for peak in peaks]
    return stack, highest_fits(stack, peaks, start is None, precision), unread | skipped


def _sites_of(panel: Any, zeros: Zeros) -> tuple[dict[str, Series], dict[str, str]]:
    if isinstance(panel, pd.DataFrame | str | os.PathLike):
        from ...reading.reader import read_panel

        panel = read_panel(panel, zeros=zeros)
    if isinstance(panel, Panel):
        sites, skipped = dict(panel.sites), dict(panel.skipped)
    elif isinstance(panel, Mapping):
        batches = {site: data for site, data in panel.items() if isinstance(data, Series) and data.replicates}
        # A Panel checks the names and the types, but holds no batches.
        names = Panel({**panel, **{site: data[0] for site, data in batches.items()}}).sites
        sites, skipped = dict(zip(names, panel.values(), strict=True)), {}
        if len({data.replicates for data in sites.values()}) > 1:
            counts = (f"{site!r} has {data.replicates or 'none'}" for site, data in sites.items())
            raise InputError(f"All sites need the same number of replicates, but {listing(counts)}.")
    else:
        raise InputError(
            f"Expected a Panel, a mapping from sites to Series, or a table, not {type(panel).__name__}."
        )
    if all(np.isnan(data.predator).all() for data in sites.values()):
        raise InputError("A joint fit needs counts of prey and predator, and this panel has one species.")
    return sites, skipped


def pose_sites(
    given: Mapping[str, Series],
    starts: Mapping[str, Any],
    shares_all: bool,
    alone: bool,
    options: dict[str, Any],
) -> tuple[SiteStack, dict[str, str]]:
    """The sites that can be fitted, and why the others cannot. With `alone`, each needs enough counts for a
    fit of its own. The options are those of `pose`."""
    sites, is_control, skipped = {}, {}, {}
    for site, data in given.items():
        try:
            if (distinct := len(np.unique(data.times))) < 3:
                raise InputError(f"Too few points to fit: it has only {distinct} times.")
            sites[site], is_control[site] = without_absent_species(data, shares_all)
        except InputError as error:
            skipped[site] = str(error)
    problems = {}
    for site, problem in _common_problems(sites, starts, shares_all, options).items():
        try:
            problem = problem if problem.hidden is None else with_one_species(problem, is_control[site])
            refuse_unusable(problem.alone if alone else problem.tied, sites[site])
            problems[site] = problem
        except InputError as error:
            skipped[site] = str(error)
    stack = SiteStack(list(problems), list(problems.values()), [sites[site] for site in problems])
    return stack, {site: skipped[site] for site in given if site in skipped}


def _common_problems(
    sites: dict[str, Series], starts: Mapping[str, Any], shares_all: bool, options: dict[str, Any]
) -> dict[str, SiteProblem]:
    """A problem for each site, all with one observation model and one set of parameters."""
    whole = [site for site, data in sites.items() if counted_species(data).any(axis=1).all()]
    if not sites:
        return {}
    if not whole:
        raise InputError("A joint fit needs a site where both species are present and counted.")
    if starts and (missing := [site for site in whole if starts.get(site) is None]):
        raise InputError(f"start has nothing for {listing(map(repr, missing))}.")
    options = _settled(options, sites, [starts.get(site) for site in whole])
    # `pose` does not know the shared products, such as half_saturation/capacity.
    products = {name: value for name, value in options["fixed"].items() if {"/", "*"} & set(str(name))}
    options["fixed"] = {name: value for name, value in options["fixed"].items() if name not in products}
    posed = {site: pose(sites[site], start=starts.get(site), **options)[0] for site in whole}
    first, start = posed[whole[0]], starts.get(whole[0])
    for site, problem in posed.items():
        if problem.curve != first.curve:
            raise InputError(f"The starts of {whole[0]!r} and {site!r} hold different models.")
    # What `pose` would hold or refuse for want of a species, the other sites supply.
    omega = {name: value for name, value in first.fixed.items() if name == "omega"}
    lacking: dict[str, Any] = options | {"fixed": omega, "sigma_per_species": False, "pace": first.pace}
    for site in sites.keys() - whole:
        posed[site] = pose(sites[site], start=getattr(start, "model", start), **lacking)[0]

    common = {"fixed": {**first.fixed, **products}, "shares_all": shares_all}
    common |= _common_noise(first, list(posed.values()), shares_all)
    return {site: SiteProblem.of(posed[site], **common) for site in sites}


def _settled(options: dict[str, Any], sites: dict[str, Series], starts: list[Any]) -> dict[str, Any]:
    """What one site's start or counts imply holds for all."""
    processes = [start for start in starts if isinstance(start, Process)]
    implied = {
        "process_noise": any(process.process_noise is not None for process in processes),
        "sigma_per_species": any(np.ndim(process.noise.sigma) for process in processes),
        "observation": next((one.observation for one in processes if one.observation is not None), None),
    }
    options = options | {name: value for name, value in implied.items() if options[name] is None}
    observation = check_observation(options["observation"])
    observation = _stated_limit(list(sites.values())) if observation is None else observation
    for site, data in sites.items():
        try:
            observation_for(data, observation)
        except InputError as error:
            raise InputError(f"Site {site}: {error}") from None
    return options | {"observation": observation, "fixed": check_fixed(options["fixed"])}


def _stated_limit(sites: list[Series]) -> Observation:
    """The lowest of cells such as `<8`, for each species that is never measured below it."""
    if not (stated := [np.transpose(data.limits) for data in sites if data.limits is not None]):
        return None
    counts = [np.reshape(as_rows(data), (2, -1)) for data in sites]
    limit, least = (np.where(both > 0, both, np.inf).min(axis=1) for both in map(np.hstack, (stated, counts)))
    return DetectionLimit(np.where((limit <= least) & (limit < np.inf), limit, 0))


def _common_noise(first: Problem, problems: list[Problem], shares_all: bool) -> dict[str, Any]:
    """The fields that give every site the same parameters of the noise.

    Shared noise needs the filter, which gives its slopes, and one typical gap, on which its coordinates rest.
    """
    filters = [one.likelihood for one in problems if isinstance(one.likelihood, FilterLikelihood)]
    if not filters and not shares_all:
        return {}
    likelihood = FilterLikelihood(
        sigma_per_species="sigma" not in first.likelihood.scales,
        disturbed=first.likelihood.random_path,
        observation=filters[0].observation if filters else None,
        own_error=any(one.own_error for one in filters),
        known_errors=any(one.known_errors for one in filters),
    )
    if not shares_all:
        return {"likelihood": likelihood}
    gap = min(one.gap for one in problems)
    spaced = (dataclasses.replace(one, typical_gap=gap) for one in problems)
    densest = min(spaced, key=lambda one: (one.spacing.least_gap, -one.spacing.span))
    return {"likelihood": likelihood, "typical_gap": gap, "spacing_of": densest}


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
    if (rescaling := problem.rescaling) is not None:
        shift = np.log(_observed_mean(np.exp(rough_logs(problem, data))) / equilibria(problem, points))
        points[:, problem.curve.model_part] += np.nan_to_num(shift) @ rescaling[:, problem.curve.model_part]
    return points


def _from_process(problem: SiteProblem, data: Series, start: Process) -> np.ndarray:
    """In units that put the path level with the counts."""
    points = problem.point(start)[None].repeat(data.replicates or 1, axis=0)
    if (rescaling := problem.rescaling) is not None:
        shift = _observed_mean(rough_logs(problem, data) - log_paths(problem, points[:1]).swapaxes(1, 2))
        points += np.nan_to_num(shift) @ rescaling
    return points


def _observed_mean(values: np.ndarray) -> np.ndarray:
    """Like `nanmean` over time, but silent about a replicate with no counts."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=-1) / np.count_nonzero(values == values, axis=-1)
