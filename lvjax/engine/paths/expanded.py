"""The path as a polynomial that a whole batch shares, so that an iteration is a few matrix products.

That suits XLA, and above all an accelerator, where every small step of a solver is a kernel of its own. The
variables count standard errors from the batch's centre, along the directions that are free. theta is a second
polynomial in them. `fitting/expansion` fits both to solved paths, and measures their error.
"""

from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...kernels.mapping import ROWS, along
from ...statespace.linalg import Data, Vector
from ..grid import Grid
from ..refinement import Fitting
from ..solution import Solution, Status
from .path import Fineness, Logs, Path, Slopes
from .polynomial import Terms

PATH_ERROR = 3e-3  # allowed, as the length of the whitened error. See docs/method.md for what it costs.
MAP_DEGREE = 3  # of theta in the variables


@final
@along(ROWS)
class ExpandedPath(Path):
    """The coefficients are in 32 bits, which doubles their speed. They give only the distance from the
    centre, so their rounding is a thousandth of the polynomial's own error."""

    terms: Terms = eqx.field(static=True)
    centre: Data  # (times, species): the path there
    values: Data  # (times, species, terms)
    slopes: Data  # (times, variables, species, terms of a lower degree)

    all_at_once: ClassVar[bool] = True

    def linearise(self, theta: Vector, grid: Grid, fineness: Fineness) -> tuple[Logs, Slopes]:
        terms = self.terms.at(theta.astype(jnp.float32))
        values, slopes = (
            table.astype(terms.dtype) @ terms[: table.shape[-1]] for table in (self.values, self.slopes)
        )
        return self.centre + values.astype(theta.dtype), slopes.astype(theta.dtype)


class Region(NamedTuple):
    """Where an expansion was checked, and the way from its variables to theta."""

    theta: Data  # (size, terms)
    theta_slopes: Data  # (size, variables, lower terms)
    radii: Data  # of spheres in the curved variables, increasing
    errors: Data  # the largest found up to each of them, as a share of what is allowed
    information: Data  # (variables,): under the noise by which those errors were whitened
    level: Data  # of the solver's steps, that a fit near the centre needs


def in_theta(basis: Terms, region: Region, end: Fitting, found: Solution) -> Solution:
    """A fit of the variables of one culture, as a fit of theta. It has converged only inside the region.
    Otherwise its point is a start for the solved path, or NaN where the expansion cannot give even that."""
    found, size = found.take(0), len(region.information)
    variables, psi = found.point[:size], found.point[size:]
    terms = basis.of_degree(MAP_DEGREE).at(variables)
    slopes = region.theta_slopes @ terms[: region.theta_slopes.shape[-1]]
    outside: Array = jnp.linalg.norm(variables[: basis.curved]) > region.radii
    # A series with less noise than was assumed feels the same error more.
    sharpness = jnp.max(jnp.diagonal(end.ascent.at.best.information[0]) / region.information)
    error = jnp.min(jnp.where(outside, jnp.inf, region.errors)) * jnp.sqrt(sharpness)
    point = jnp.concatenate([region.theta @ terms, psi])
    return found._replace(
        point=jnp.where(outside[-1] | ~jnp.isfinite(found.llf), jnp.nan, point),
        status=jnp.where(error <= 1, found.status, int(Status.NOT_CONVERGED)),
        score=jnp.zeros_like(slopes[:, 0]),
        covariance=slopes @ found.covariance @ slopes.T,
        level=region.level,
    )
