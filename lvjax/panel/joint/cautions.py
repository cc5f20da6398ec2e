"""What to beware of in a joint fit, in plain words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...data.spacing import observed_gap
from ...dynamics.model import is_searchable
from ...fitting.batches import counted_species
from ...fitting.paths import log_paths
from ...fitting.periods import natural_period
from ...fitting.result.diagnostics import VAGUE, absences, chance_evidence, cycle_evidence, if_regular
from ...fitting.result.outliers import error_cautions
from ...fitting.result.quantities import Working
from ...fitting.result.seasons import season_cautions
from ...fitting.result.undetermined import undetermined_cautions
from ...fitting.sampling import stray_time_cautions
from ...runtime.errors import listing
from ..regressions.autoregression import LEAST_OVERLAP, pair_correlations, synchrony_note
from .search import Fits
from .sharing import SiteProblem
from .site_stack import SiteStack


def shared_cautions(problem: SiteProblem, fits: Fits, shared: Working) -> Iterator[str]:
    if fits.joint.status[0]:
        yield "The joint fit did not converge: these are the best values found, not a maximum."
    errors = dict(zip(shared.names, shared.error[0], strict=True))
    if vague := [name for name, error in errors.items() if error > VAGUE and problem.scale(name).logged]:
        yield (
            f"Some shared values are poorly determined: {listing(vague)}. Their 95% intervals span more "
            "than a factor of seven."
        )
    if unknown := [name for name, error in errors.items() if np.isinf(error) and name not in vague]:
        yield f"The counts leave {listing(unknown)} undetermined: any value fits, as the intervals show."
    bounded = np.array(problem.names)[np.logical_or(*problem.on_bounds(fits.joint.sites.point[0, 0]))]
    if names := [name for name in bounded if name in errors and name not in unknown]:
        yield f"On a boundary, where an interval is only a guide: {listing(names)}."


def site_cautions(stack: SiteStack, fits: Fits) -> Iterator[str]:
    """From the separate fits of the sites that have both species."""
    exact, weak, aliased, residuals = [], [], [], {}
    seasonal: dict[str, list[str]] = {}
    for k, (site, fitted) in enumerate(stack.estimations(fits.apart).items()):
        problem, data, apart, _ = fitted
        if not stack.problems[k].is_control:  # alone, a species is meant to die out or to grow from nothing
            yield from (f"Site {site}: {message}" for message in absences(data))
        if problem.hidden is not None or np.isnan(apart.llf[0]):
            continue
        if fitted.is_exact[0]:
            exact.append(site)
            continue
        starts = None if is_searchable(problem.curve.kind) else apart.point
        for message in (
            *stray_time_cautions(data),
            *error_cautions(fitted, starts),
            *(() if stack.problem.shares_all or problem.curve.paced else undetermined_cautions(fitted)),
        ):
            yield f"Site {site}, fitted alone: {message}"
        for message in season_cautions(fitted):
            seasonal.setdefault(message, []).append(site)
        if cycle_evidence(fitted)[0] < chance_evidence(len(np.unique(data.times))):
            weak.append(site)
        both = np.vstack([apart.point, fits.joint.sites.point[:, k]])
        if (natural_period(problem, both) < 2 * observed_gap(data.times, counted_species(data))).any():
            aliased.append(site)
        white = fitted.innovations(log_paths(problem, apart.point))[0]
        residuals[site] = pd.DataFrame(white).groupby(data.times).mean().unstack()
    if exact:
        yield f"The path meets the counts exactly at {listing(exact)}, so likelihoods there mean nothing."
    if weak:
        yield (
            f"No cycle stands out from the noise at {listing(weak)}. Rates there may describe chance "
            "wiggles, and a test's p-value may be too small." + if_regular(stack.problem)
        )
    if aliased:
        yield f"The period at {listing(aliased)} is under two sampling gaps: it may be an alias."
    yield from (f"At {listing(sites)}: {message}" for message, sites in seasonal.items())
    if note := synchrony_note(pair_correlations(residuals, 2 * LEAST_OVERLAP)):
        yield f"{note} The standard errors are too small."
