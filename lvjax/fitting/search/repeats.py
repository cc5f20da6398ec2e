"""A report searches one problem several times: for itself, and for the starts of each that extends it."""

from collections.abc import Hashable

from ...compiling import is_brief
from ...data.series import Series
from ...engine.problem import Problem


def repeat_key(problem: Problem, data: Series) -> Hashable | None:
    """Equal for searches that must end alike. None except in brief work, which cannot fill the memory."""
    if not is_brief() or data.replicates is not None or problem.pace is not None or problem.held:
        return None
    if problem.guess is not None:
        return None
    counts = tuple(
        array.tobytes() for array in (problem.times, data.prey, data.predator, *problem.full_assay)
    )
    fixed = frozenset(problem.fixed.items())
    return problem.curve, problem.likelihood, fixed, problem.change_time, problem.gap, counts
