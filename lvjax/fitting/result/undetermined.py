"""Quantities that the counts cannot determine, whatever the curvature at the estimate suggests.

Some parameters act only through a product: rho through rho phi^gap when the species are counted at different
times, and the pace's phase through its amplitude. While the other factor may be 0, every value fits alike
(Davies 1977, Biometrika 64:247). Neither the information nor refits from the estimate show that.
"""

import numpy as np

from ...engine.parameters.curve import INITIAL
from ...engine.parameters.scales import BOUND_SLACK, VARIANCE
from ...engine.problem import Problem
from ...engine.solution import Solution
from ...runtime.errors import listing
from ..batches import stand_ins
from .estimation import Estimation
from .quantities import Working, working, working_of

_CLEAR = 2.5  # standard errors from 0, which chance exceeds in about one series in a hundred
_LEAST_PAIRS = 4  # Fisher's z of a correlation from n pairs has variance 1/(n - 3)
_WHOLE = 0.01  # of a period: calendar years differ by less


def working_scales(fitted: Estimation, derived: bool = False) -> Working:
    """`working`, with an infinite error for all that is undetermined. Its interval is its whole range."""
    scales = working(fitted.problem, fitted.solution, derived)
    for name, where in undetermined(fitted).items():
        scales.error[where, scales.names.index(name)] = np.inf
    for name in filter(fitted.problem.is_free, ("phi", "rho")):
        scales.error[without_errors(fitted.problem, fitted.solution), scales.names.index(name)] = np.inf
    return scales


def without_errors(problem: Problem, solution: Solution) -> np.ndarray:
    """The fits whose sigma is 0, so that phi and rho have nothing to act on."""
    sigmas = [k for k, scale in enumerate(problem.scales.values()) if scale == VARIANCE]
    return (solution.point[:, sigmas] <= BOUND_SLACK).all(axis=1) & bool(sigmas)


def undetermined(fitted: Estimation) -> dict[str, np.ndarray]:
    """For rho and the pace's parameters, where they are free: the fits that do not determine them."""
    problem, solution = fitted.problem, fitted.solution
    found = {"rho": _too_few_pairs(fitted)}
    if problem.curve.paced:
        amplitude, error = working_of(problem, solution, "pace_amplitude")
        vague_phase = working_of(problem, solution, "pace_phase")[1] > np.pi
        found["pace_amplitude"] = error > 1
        found["pace_phase"] = (np.abs(amplitude) <= _CLEAR * error) | vague_phase
    return {name: where & ~np.isnan(solution.llf) for name, where in found.items() if problem.is_free(name)}


def _too_few_pairs(fitted: Estimation) -> np.ndarray:
    """Successive counts of different species are worth the square of the memory between them, as a pair."""
    problem = fitted.problem
    shape = len(fitted.solution.llf), len(problem.times)
    prey, predator = (np.broadcast_to(counts == counts, shape) for counts in stand_ins(fitted.data))
    pairs = np.count_nonzero(prey & predator, axis=1).astype(float)
    rows = np.flatnonzero(pairs < _LEAST_PAIRS)
    prey, predator = prey[rows], predator[rows]
    doubt = _CLEAR * problem.is_free("phi") / np.sqrt(np.maximum(prey.sum(axis=1) + predator.sum(axis=1), 1))
    least_memory = np.maximum(working_of(problem, fitted.solution.take(rows), "phi")[0] - doubt, 0)[:, None]
    times = problem.times / problem.gap
    latest = [
        np.maximum.accumulate(np.where(seen, times, -np.inf), axis=1)[:, :-1] for seen in (prey, predator)
    ]
    for alone, own, other in ((prey & ~predator, *latest), (predator & ~prey, *latest[::-1])):
        worth = least_memory ** (2 * (times[1:] - other))
        pairs[rows] += np.sum(worth, axis=1, where=alone[:, 1:] & (other > own))
    return pairs < _LEAST_PAIRS


def _why_no_pace(problem: Problem) -> str:
    cycles = np.diff(problem.times) * problem.grid.pace_frequency / (2 * np.pi)
    if np.abs(cycles - np.round(cycles)).max() < _WHOLE < cycles.min():
        return (
            "every gap between the counts holds whole periods of the pace, over which it averages out, so it "
            "cannot show in them. Count at other phases of the pace, or fit without it"
        )
    return "the counts show no clear sign of a pace with this period"


def hidden_cautions(fitted: Estimation) -> list[str]:
    """What is held because a species is never counted, and what is in doubt."""
    problem, data = fitted[:2]
    if problem.hidden is None:
        return []
    role, start = ("prey", "predator")[problem.hidden], INITIAL[problem.hidden]
    if (moves := problem.hidden_rescaling) is None:
        unit = "Its abundance has no known unit. The model declares no units, so fix a value that sets one."
        if problem.fixed.keys() & {start, *problem.curve.coordinates.names}:
            unit = "The model declares no units, so check that one of the fixed values sets its unit."
    elif start in problem.fixed:
        scaled = [name for name, move in zip(problem.names, moves, strict=True) if move and name != start]
        scaled += ["efficiency"] * problem.has_efficiency
        unit = (
            f"Its unit cannot be estimated, so {start} is held at {problem.fixed[start]:g}. "
            f"That choice also scales {listing(scaled)}."
        )
    else:
        unit = "Its unit comes from the values that were fixed."
    return [
        f"The {role} is never counted, so rho is held at {problem.fixed.get('rho', 0):g}. {unit} The other "
        f"rates rest on the shape of the cycle of {data.names[2 - problem.hidden]} alone, so they are only "
        "as right as the model is."
    ]


def undetermined_cautions(fitted: Estimation) -> list[str]:
    """For one series or a batch."""
    found, replicates = undetermined(fitted), fitted.data.replicates
    reasons = {
        ("rho",): "the species are never or hardly ever counted together, and the errors show too little "
        "memory to link counts at different times",
        ("pace_amplitude", "pace_phase"): _why_no_pace(fitted.problem),
    }
    messages = []
    for group, reason in reasons.items():
        if names := [name for name in group if name in found and found[name].any()]:
            affected = np.any([found[name] for name in names], axis=0).sum()
            share = "" if replicates is None else f" in {affected} of {replicates} series"
            messages.append(
                f"{listing(names)} {'are' if len(names) > 1 else 'is'} undetermined{share}: {reason}. "
                "Such an estimate means nothing, and its interval is the whole range."
            )
    return messages
