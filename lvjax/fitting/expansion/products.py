"""The information of even, complete series as polynomials, so that no Jacobian need be formed."""

import numpy as np

from ...engine.even_sums import form_weights
from ...engine.polynomial import Terms
from .design import fitting_points, least_squares, terms_at_checks, worst_within
from .plane import Solver

_ERROR = 0.02  # allowed in any entry, relative. Standard errors were then within a quarter of that.
_DEGREES = (3, 4)  # the information need not be as exact as the path


def fit_products(solver: Solver, basis: Terms, slopes: np.ndarray, spheres: int) -> tuple[np.ndarray, ...]:
    """From the coefficients of the path's derivatives (variables, path, terms of a lower degree).

    Returns those of the nine forms of `even_sums`, (variables, variables, 9, terms), and within which spheres
    they are accurate. The degree is the lowest that serves the first so many `spheres`.
    """
    size, lower = len(slopes), basis.of_degree(basis.degree - 1)
    flat = slopes.reshape(-1, len(lower)).T

    def forms_at(terms: np.ndarray) -> np.ndarray:
        rows = (terms.T @ flat).reshape(terms.shape[1], 2 * size, -1)
        pairs = (rows, rows), (rows[..., 1:], rows[..., :-1]), (rows[..., [0, -1]],) * 2
        every, lagged, ends = (left @ right.swapaxes(1, 2) for left, right in pairs)
        forms = np.stack([every, lagged + lagged.swapaxes(1, 2), every - ends], axis=-1)
        (prey, one_way), (other_way, predator) = forms.reshape(-1, size, 2, size, 2, 3).transpose(
            2, 4, 0, 1, 3, 5
        )
        return np.stack([prey, predator, one_way + other_way], axis=-1).reshape(-1, size, size, 9)

    weights = form_weights(solver.law.memory[1], solver.law.sigma, solver.law.rho)
    inverses = np.linalg.inv(forms_at(terms_at_checks(lower)) @ weights)
    for low in map(basis.of_degree, _DEGREES):
        coefficients = np.tensordot(forms_at(lower.at(fitting_points(low))), least_squares(low), (0, 0))
        fitted = np.moveaxis(weights @ coefficients @ terms_at_checks(low), -1, 0)
        accurate = worst_within(np.abs(inverses @ fitted - np.eye(size)).max(axis=(1, 2))) <= _ERROR
        if accurate[:spheres].all():
            break
    return coefficients, accurate
