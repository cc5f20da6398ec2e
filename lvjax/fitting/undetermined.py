"""Quantities that the counts cannot determine, whatever the curvature at the estimate suggests.

Some parameters act only through a product: rho through rho phi^gap when the species are counted at different
times, and the pace's phase through its amplitude. While the other factor may be 0, every value fits alike
(Davies 1977, Biometrika 64:247). Neither the information nor refits from the estimate show that.
"""

import numpy as np

from ..data.series import Series
from ..errors import listing
from .problem import Problem
from .quantities import Working, working
from .solution import Solution, as_rows

_CLEAR = 2.5  # standard errors from 0, which chance exceeds in about one series in a hundred
_LEAST_PAIRS = 4  # Fisher's z of a correlation from n pairs has variance 1/(n - 3)


def working_scales(problem: Problem, data: Series, solution: Solution, derived: bool = False) -> Working:
    """`working`, with an infinite error for all that is undetermined. Its interval is its whole range."""
    scales = working(problem, solution, derived)
    for name, where in undetermined(problem, data, solution).items():
        scales.error[where, scales.names.index(name)] = np.inf
    return scales


def undetermined(problem: Problem, data: Series, solution: Solution) -> dict[str, np.ndarray]:
    """For rho and the pace's parameters, where they are free: the fits that do not determine them."""
    found = {"rho": _too_few_pairs(problem, data, solution)}
    if problem.curve.paced:
        amplitude, phase = problem.size - 2, problem.size - 1
        errors = working(problem, solution).error
        faint = np.abs(solution.point[:, amplitude]) <= _CLEAR * errors[:, amplitude]
        found |= {
            "pace_amplitude": errors[:, amplitude] > 1,
            "pace_phase": faint | (errors[:, phase] > np.pi),
        }
    fitted = ~np.isnan(solution.llf)
    return {name: where & fitted for name, where in found.items() if problem.free[problem.names.index(name)]}


def _too_few_pairs(problem: Problem, data: Series, solution: Solution) -> np.ndarray:
    """Successive counts of different species are worth the square of the memory between them, as a pair."""
    prey, predator = (counts == counts for counts in as_rows(data))
    pairs = np.count_nonzero(prey & predator, axis=1).astype(float)
    rows = np.flatnonzero(pairs < _LEAST_PAIRS)
    prey, predator = prey[rows], predator[rows]
    doubt = _CLEAR * problem.free[-2] / np.sqrt(np.maximum(prey.sum(axis=1) + predator.sum(axis=1), 1))
    least_memory = np.maximum(problem.memory(solution.point[rows]) - doubt, 0)[:, None]
    times = problem.times / problem.gap
    latest = [
        np.maximum.accumulate(np.where(seen, times, -np.inf), axis=1)[:, :-1] for seen in (prey, predator)
    ]
    for alone, own, other in ((prey & ~predator, *latest), (predator & ~prey, *latest[::-1])):
        worth = least_memory ** (2 * (times[1:] - other))
        pairs[rows] += np.sum(worth, axis=1, where=alone[:, 1:] & (other > own))
    return pairs < _LEAST_PAIRS


def undetermined_cautions(problem: Problem, data: Series, solution: Solution) -> list[str]:
    """For one series or a batch."""
    found = undetermined(problem, data, solution)
    reasons = {
        ("rho",): "the species are never or hardly ever counted together, and the errors show too little "
        "memory to link counts at different times",
        ("pace_amplitude", "pace_phase"): "the counts show no clear sign of a pace with this period",
    }
    messages = []
    for group, reason in reasons.items():
        if names := [name for name in group if name in found and found[name].any()]:
            affected = np.any([found[name] for name in names], axis=0).sum()
            share = "" if data.replicates is None else f" in {affected} of {data.replicates} series"
            messages.append(
                f"{listing(names)} {'are' if len(names) > 1 else 'is'} undetermined{share}: {reason}. "
                "Such an estimate means nothing, and its interval is the whole range."
            )
    return messages
