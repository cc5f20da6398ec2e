"""A problem for each site, all with one observation model and one set of parameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...data.series import Series
from ...engine.likelihoods.filtered import FilterLikelihood
from ...engine.problem import Problem, check_fixed
from ...fitting.batches import as_rows, counted_species
from ...fitting.setup import pose, refuse_unusable
from ...process.observation import DetectionLimit, Observation, check_observation, observation_for
from ...process.process import Process
from ...runtime.errors import InputError, listing
from .controls import with_one_species, without_absent_species
from .sharing import SiteProblem
from .site_stack import SiteStack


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
