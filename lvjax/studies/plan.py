"""A checked study: its scenarios, its blocks of replicates, and the description that identifies it."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..data.concrete import in_64_bit
from ..data.series import as_counted
from ..kernels import batching
from ..process.process import Process, check_process
from ..runtime.errors import InputError, check_choice, check_count, check_probability, check_seed
from . import grid
from .analyses.analysis import Analysis
from .analyses.catalogue import built_in, check_flags
from .analyses.own import OwnFunction, own_analysis
from .identity import describe, describe_process, digest
from .scenario import Scenario
from .values import check_table
from .warning_filter import failures_unannounced

MOST_REPLICATES, MOST_IN_ALL, MOST_BLOCKS = 10**7, 10**9, 10**6
# A block holds this many refits of short series: seconds on a core, and one chunk on an accelerator.
_BLOCK, _SHORT = 16384, 64


class Block(NamedTuple):
    scenario: int
    first: int
    size: int

    @property
    def stop(self) -> int:
        return self.first + self.size


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    analysis: Analysis
    scenarios: list[Scenario]
    exact_powers: list[float | None]
    replicates: int
    dtype: str
    description: dict[str, Any]  # in the form of a study file
    kept: dict[int, list[Block]] = dataclasses.field(default_factory=dict)  # finished blocks, by scenario

    @property
    def fingerprint(self) -> str:
        # The order of the varied names is the order of the rows.
        return digest([self.description, list(self.description["vary"])])

    def remarks(self, remark: Callable[[Scenario], str | None]) -> list[str]:
        """What the analysis says of the scenarios, each thing once."""
        return list(dict.fromkeys(filter(None, map(remark, self.scenarios))))

    def block_size(self, index: int) -> int:
        """Fixed by the study alone: rounding depends on the batch, and must not depend on the machine."""
        scenario = self.scenarios[index]
        return max(int(_BLOCK / self.analysis.cost(scenario) / max(len(scenario.times) / _SHORT, 1)), 1)

    def blocks_of(self, index: int) -> list[Block]:
        """Those that are kept, and the usual ones between them."""
        blocks, first, size = [], 0, self.block_size(index)
        for kept in (*self.kept.get(index, ()), Block(index, self.replicates, 0)):
            cuts = sorted({first, *range(first + size - first % size, kept.first, size), kept.first})
            blocks += [*(Block(index, start, stop - start) for start, stop in itertools.pairwise(cuts)), kept]
            first = kept.stop
        return blocks[:-1]

    def unfinished(self) -> list[Block]:
        kept = set().union(*self.kept.values())
        return [block for block in self.blocks() if block not in kept]

    def blocks(self) -> Iterator[Block]:
        return (block for index in range(len(self.scenarios)) for block in self.blocks_of(index))


@in_64_bit
def make_plan(
    process: Process,
    times: Any,
    analysis: Any,
    *,
    vary: Any = None,
    change: Any = None,
    missing: float = 0.0,
    replicates: int = 1000,
    seed: int = 0,
    alpha: float = 0.05,
    dtype: str | None = None,
) -> Plan:
    """Check everything that can be checked before the work starts. The arguments are those of `study`."""
    process, times = check_process("process", process), grid.check_times(times)
    replicates, seed = check_count("replicates", replicates, most=math.inf), check_seed(seed)  # see below
    alpha, missing = check_probability("alpha", alpha), grid.check_missing(missing)
    dtype = check_choice("dtype", batching.current().dtype if dtype is None else dtype, batching.DTYPES)
    chosen, options = built_in(analysis)
    # A column called replicates is the study's own.
    arguments = [name for name in (chosen.arguments if chosen else ()) if name != "replicates"]
    vary = grid.check_vary(vary, process, arguments)
    if replicates > MOST_REPLICATES or replicates * np.prod([*map(len, vary.values())]) > MOST_IN_ALL:
        raise InputError(
            f"The limits are {MOST_REPLICATES:,} replicates of a scenario, and {MOST_IN_ALL:,} in all."
        )
    if chosen:
        required = [key for key in chosen.required if key not in vary]
        check_table(chosen.name, options, chosen.arguments, required)
    base = Scenario({}, process, process, times, None, options, seed, alpha, missing)
    scenarios = list(grid.scenarios(base, change, arguments, vary))
    chosen = chosen or own_analysis(analysis, (len(scenario.times) for scenario in scenarios))

    named = {"name": chosen.name} | options
    if isinstance(chosen, OwnFunction):
        named["program"] = digest(chosen.digest)
    description: dict[str, Any] = {"replicates": replicates, "seed": seed, "alpha": alpha, "dtype": dtype}
    description |= {"times": times.tolist()} | describe_process(process)
    description |= {"change": describe(change)} if change else {}
    description |= {"missing": missing} if missing else {}
    description |= {"analysis": describe(named), "vary": vary}
    plan = Plan(chosen, scenarios, _rehearse(chosen, scenarios), replicates, dtype, description)
    if sum(-(-replicates // plan.block_size(index)) for index in range(len(scenarios))) > MOST_BLOCKS:
        raise InputError(
            f"This study needs more than {MOST_BLOCKS:,} blocks of work, which is the limit. Use fewer "
            "replicates or scenarios, or for a bootstrap test shortcut = true in place of its own replicates."
        )
    return plan


def _rehearse(analysis: Analysis, scenarios: list[Scenario]) -> list[float | None]:
    """Let the analysis refuse its arguments now, and not hours in. Returns each scenario's exact power."""
    rehearsed, powers = set(), []
    for scenario in scenarios:
        options, change, count = scenario.options, scenario.change, len(scenario.times)
        varied = [repr(options[name]) for name in scenario.values if name in options]
        design = count, change and change.time, *varied
        with grid.naming(scenario.values), failures_unannounced():
            check_flags(options)
            if design not in rehearsed and not isinstance(analysis, OwnFunction):
                # Constant counts pass every check of the arguments, and are then not fitted. These are whole
                # numbers above any detection limit.
                counts = np.full((scenario.sites or 1, count), 1e15)
                data = scenario.as_read(as_counted(scenario.times, counts, counts))
                analysis.run(scenario, data, np.arange(1))
                rehearsed.add(design)
            powers.append(analysis.exact_power(scenario))
    return powers
