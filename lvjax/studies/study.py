"""`study`: plan, run what is not yet done, summarise."""

import dataclasses
import functools
import os
import shutil
import weakref
from collections.abc import Iterable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from ..process.process import Process
from ..runtime.errors import InputError, listing, warn
from ..runtime.files import scratch_folder, versions
from ..runtime.progress import progress_bar
from . import stored
from .checkpoints import Checkpoints
from .cluster import connected, run_on_cluster
from .plan import Plan, make_plan
from .result import MIXING, Study, failures_in_words, mixing_in_words, releases
from .running import Finished, run_here
from .study_file import read_document, study_arguments
from .tables import summarise
from .warning_filter import failures_unannounced

Folder = str | os.PathLike[str]
_HELD_BYTES = 2**24  # larger results stay on the disk until they are asked for


def study(
    process: Process | Folder,
    times: ArrayLike | None = None,
    analysis: Any = None,
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    change: Mapping[str, Any] | None = None,
    missing: float | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    alpha: float | None = None,
    dtype: str | None = None,
    out: Folder | None = None,
    extend: Folder | None = None,
    client: Any = None,
    progress: bool = False,
) -> Study:
    """Simulate each scenario many times, analyse every replicate, and summarise.

    Args:
        process: the truth; or the path of a study file, whose settings the other arguments then replace.
        times: of the observations.
        analysis: "fit", "bootstrap", "profile", "forecast", "efficiency-test", "likelihood-ratio-test",
            "change-test", "rate-change-test", "compare", "isoclines", "panel-test" or "joint-test"; a dict
            with such a `name` and that function's arguments; or a JAX function of one `Series` that returns
            a number or a dict of them. Fits start at the truth unless `start` is "search". A bootstrap test
            with `shortcut` draws one resample a replicate.
        vary: lists of values by name; every combination is a scenario. Any value of the process,
            `efficiency`, `n` (the number of times), `missing`, a factor such as `death_change`, or an
            argument of the analysis.
        change: {"time": t, "factors": {"death": 1.2}} multiplies rates from a time on. With "sites" in place
            of "time", that many sites of a panel differ.
        missing: the chance that a count is lost, for each count independently; 0 by default.
        replicates, seed: for each scenario; 1000 and 0 by default.
        alpha: the level of tests and intervals; 0.05 by default.
        dtype: "float32" fits in single precision, for accelerators whose 64-bit arithmetic is slow.
        out: a folder for checkpoints and results. Running the same study again resumes it.
        extend: the folder of the same study, finished with fewer replicates. Only the rest are computed.
        client: a Dask client, or the address of a scheduler.
        progress: show a bar on standard error.

    >>> import lvjax as lv
    >>> model = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)
    >>> process = lv.Process(model, initial=(33, 6), noise=lv.OUNoise(sigma=0.25, phi=0.5))
    >>> test = {"name": "efficiency-test", "method": "exact", "null": 0.8, "alternative": "greater"}
    >>> result = lv.study(process, range(40), test, vary={"efficiency": [0.8, 1.2]})
    >>> result.table["power"].round().tolist()
    [0.0, 1.0]
    """
    given = {"times": times, "analysis": analysis, "vary": vary, "change": change, "missing": missing}
    given |= {"replicates": replicates, "seed": seed, "alpha": alpha, "dtype": dtype}
    plan = make_plan(**plan_arguments(process, given))
    inherited = () if extend is None else stored.inherited_blocks(plan, stored.as_folder("extend", extend))
    with connected(client) as cluster:
        return carry_out(plan, out, cluster, progress, inherited)


def plan_arguments(process: Process | Folder, given: Mapping[str, Any]) -> dict[str, Any]:
    """The process or the file's settings, and over them the arguments that are not None."""
    from_file = isinstance(process, str | os.PathLike)
    arguments = study_arguments(read_document(process)) if from_file else {"process": process}  # type: ignore[arg-type]
    arguments |= {name: value for name, value in given.items() if value is not None}
    if "times" not in arguments or "analysis" not in arguments:
        raise InputError("A study needs a process, times and an analysis; or the path of a study file.")
    return arguments


def carry_out(
    plan: Plan, out: Folder | None, client: Any, progress: bool, inherited: Iterable[Finished] = ()
) -> Study:
    def complete(store: Checkpoints, earlier: list[dict[str, str]]) -> Study:
        for finished in inherited:
            store.save(finished)
        return _complete(plan, store, earlier, client, progress)

    if out is None:
        store = Checkpoints(scratch_folder(), plan.fingerprint)
        remove = weakref.finalize(store, shutil.rmtree, store.folder, ignore_errors=True)
        result = complete(store, [])
        if sum(path.stat().st_size for path in store.folder.iterdir()) <= _HELD_BYTES:
            result = dataclasses.replace(result, _rows=list(result._rows()).copy)
            remove()
    else:
        folder = stored.as_folder("out", out)
        store = Checkpoints(folder / stored.CHECKPOINTS, plan.fingerprint)
        if not stored.is_finished(folder, plan):
            with stored.claimed(folder, plan) as earlier:
                stored.save(folder, plan, complete(store, earlier))
        result = dataclasses.replace(stored.read_study(folder), _scenarios=plan.scenarios.copy)
    for words in mixing_in_words(result):
        warn(words)
    if len(result.failures):
        warn(failures_in_words(result))
    return result


def _complete(
    plan: Plan, store: Checkpoints, earlier: list[dict[str, str]], client: Any, progress: bool
) -> Study:
    kept, faults = store.survey()
    plan = dataclasses.replace(plan, kept=kept)
    blocks = plan.unfinished()
    if faults:
        found = listing(f"{count} {fault}" for fault, count in faults.items())
        warn(f"Checkpoints in {store.folder} are computed again: {found}.")
    places = (place for own in kept.values() for block in own for place in store.load(block, ()).environments)
    now = versions(("lvjax",))["lvjax"]
    if blocks and (before := releases([*earlier, *places])) not in ([], [now]):
        warn(f"This study was begun by lvjax {' and '.join(before)}, and now goes on with {now}. {MIXING}")
    for words in plan.remarks(plan.analysis.caution):
        warn(words)
    total, left = plan.replicates * len(plan.scenarios), sum(block.size for block in blocks)
    title = "Replicates" if left == total else f"Resuming after {total - left:,} replicates"
    run = run_here if client is None else functools.partial(run_on_cluster, client)
    with progress_bar(progress, title, left) as advance, failures_unannounced():

        def save(finished: Finished) -> None:
            store.save(finished)
            advance(finished.block.size)

        run(plan, blocks, save)
    return summarise(plan, store, earlier)
