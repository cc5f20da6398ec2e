"""Choosing among models by their likelihood."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.concrete import in_64_bit
from ..data.series import Series, check_series
from ..dynamics.catalogue import COMPARED, model_name
from ..dynamics.model import Model
from ..fitting.batches import describe_failures
from ..fitting.result.fit import Fit, estimation_of_batch
from ..fitting.result.limits import describe_limits, runaways
from ..fitting.setup import attempt_maximum, check_options, pose, refuse_unusable
from ..process.observation import kind_of
from ..process.process import Process
from ..runtime.errors import InputError, check_choice, listing, warn
from ..runtime.progress import progress_bar

CRITERIA = ("aic", "aicc", "bic")
_MEASURES = ("llf", "df_model", *CRITERIA)


@in_64_bit
def compare(
    data: Series,
    models: Sequence[Any] | Mapping[str, Any] = COMPARED,
    *,
    criterion: str = "aicc",
    progress: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Fit several models to the same counts and rank them.

    Args:
        data: one series or a batch.
        models: by default Lotka-Volterra, Holling, Hanski and Arditi. A class or a name is searched;
            a `Process` or a model with values is fitted from there. Give a mapping to choose the labels.
        criterion: "aicc", "aic" or "bic", for the order, `delta` and `weight`.
        progress: show a bar on standard error.
        options: `fixed`, `independent`, `sigma_per_species`, `process_noise`, `observation`, `pace` and
            `estimate_pace`, as in `fit`.

    Returns:
        A row for each model, best first: `llf`, `df_model`, the three criteria, `delta` (above the best),
        `weight` (Akaike's or Schwarz's, adding up to 1), `converged`, and a `note` on a failure or on what a
        model at a boundary has reduced to. A batch has a row for each replicate and columns (column, model),
        so `table["weight"].idxmax(axis=1)` is each replicate's choice.
    """
    check_series(data)
    check_choice("criterion", criterion, CRITERIA)
    if {"model", "start"} & set(check_options(options)):
        raise InputError("Give the models, or the starts that hold them, in models=.")
    if isinstance(models, str) or not isinstance(models, Iterable):
        models = [models]
    entries = list(models.values() if isinstance(models, Mapping) else models)
    if len(entries) < 2:
        raise InputError("A comparison needs at least two models.")
    keywords = ({"start" if isinstance(entry, Process | Model) else "model": entry} for entry in entries)
    posed = [pose(data, **keyword, **options) for keyword in keywords]
    problems = [problem for problem, _ in posed]
    if len({(kind_of(one.observation), one.full_assay.log_limit.tobytes()) for one in problems}) > 1:
        raise InputError(
            "The models have different observation models, whose log-likelihoods cannot be ranked together: "
            "one is a probability where another is a density. Give one observation= for all."
        )
    labels = list(models) if isinstance(models, Mapping) else [model_name(one.curve.kind) for one in problems]
    if len(set(labels)) < len(labels):
        raise InputError('Two of the models have one name. Label them: models={"a": first, "b": second}.')

    refuse_unusable(min(problems, key=lambda problem: problem.free.sum()), data)
    rows, count = {}, data.replicates or 1
    with progress_bar(progress, "Fitting the models", count * len(posed)) as advance:
        for label, (problem, starts) in zip(labels, posed, strict=True):
            solution = attempt_maximum(problem, data, starts, advance).solution
            rows[label] = _row(Fit(data, problem, solution), label)
    table = pd.concat(rows, axis=1).swaplevel(axis=1)
    delta = table[criterion].sub(table[criterion].min(axis=1), axis=0)
    weight = np.exp(-delta / 2).div(np.exp(-delta / 2).sum(axis=1), axis=0)
    columns = {name: table[name] for name in _MEASURES} | {"delta": delta, "weight": weight}
    columns |= {name: table[name] for name in ("converged", "note")}
    if data.replicates is not None:
        return pd.concat(columns, axis=1).rename_axis("replicate")
    single = pd.DataFrame({name: column.iloc[0] for name, column in columns.items()})
    if doubtful := list(single.index[~single["converged"]]):
        warn(f"The fit of {listing(doubtful)} did not converge, so its rank is in doubt; see the notes.")
    return single.rename_axis("model").sort_values("delta", kind="stable")


def _row(fit: Fit, label: str) -> pd.DataFrame:
    fitted, note = estimation_of_batch(fit), np.where(fit.converged, "", fit.status).ravel().tolist()
    if fit.data.replicates is None:
        if limits := runaways(fitted):
            note = ["; ".join(filter(None, [*note, describe_limits(fitted.problem.curve.kind, limits)]))]
    elif fit.failures:
        warn(describe_failures(fit.failures, fit.data.replicates, f"fits of {label}"))
    return pd.DataFrame({name: getattr(fit, name) for name in (*_MEASURES, "converged")} | {"note": note})
