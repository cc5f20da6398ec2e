"""The times of one culture, and what is given at each."""

from typing import Any, NamedTuple, Self

import jax

from ..kernels.compiling import padded
from ..kernels.mapping import ROWS, along
from ..statespace.filter import Counts
from ..statespace.linalg import Data
from .parameters.scales import Spacing


@along(ROWS)
class Row(NamedTuple):
    """One time, or all of them along a first axis. A row of zeros is padding, and changes nothing."""

    used: Data
    is_first: Data
    gap: Data  # since the time before, in typical gaps; as good as infinite for the first
    # Each of the next three has an entry for each regime. A change of rates makes two.
    elapsed: Data  # from the first time, on the clock of a known pace
    before: Data  # the same at the time before
    length: Data  # that clock's run since then, over its usual run
    counts: Counts


class Grid(NamedTuple):
    rows: Row
    spacing: Spacing
    pace_frequency: Data  # of an estimated cosine
    pace_angle: Data  # its angle at the first time, less its phase
    first_pace: Data  # a known pace at the first time, or else 1
    origin: Data = None  # the first time, for a forced model

    def with_counts(self, **fields: Any) -> Self:
        return self._replace(rows=self.rows._replace(counts=self.rows.counts._replace(**fields)))

    def resized(self, count: int) -> Self:
        """With the first so many times, or padded to so many."""
        rows = jax.tree.map(lambda field: padded(field[:count], 0, axis=0, room=count), self.rows)
        return self._replace(rows=rows)

    def starts(self, row: Row) -> Any:
        """For a forced model, the time at which each regime's part of a gap begins."""
        return None if self.origin is None else self.origin + row.before
