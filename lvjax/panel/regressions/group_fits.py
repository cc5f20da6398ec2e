"""The groups that a user names, and the least-squares fit of each group's pooled rows."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data.panel import Panel
from ...runtime.errors import InputError, check_choice
from .autoregression import Sites, left_out
from .regression import Regression, least_squares


class FittedRows(NamedTuple):
    """What a plot of the fits needs. `level` names the first species at lag 1, which a threshold divides."""

    table: pd.DataFrame  # group, upper, level, residual, and fitted with other terms at the group's means
    level: str
    response: str


def check_named_groups(groups: Mapping[Any, Any], panel: Panel) -> dict[str, str]:
    """Site -> the name of its group, in the order given."""
    if len({str(name) for name in groups if str(name).strip()}) < max(len(groups), 1):
        raise InputError("groups needs one or more groups, each with a name of its own.")
    known, group_of = dict.fromkeys([*panel.sites, *panel.skipped]), dict[str, str]()
    for name, members in groups.items():
        is_list = isinstance(members, Iterable) and not isinstance(members, str)
        sites = [check_choice("site", str(site), known) for site in members] if is_list else []
        if not sites:
            raise InputError(f"Group {name!r} must be a list of one or more sites, not {members!r:.60}.")
        for site in sites:
            if group_of.setdefault(site, str(name)) != str(name):
                raise InputError(f"Site {site!r} is in two groups, {group_of[site]!r} and {name!r}.")
    refuse_empty_groups(group_of, panel.sites, panel.skipped)
    return group_of


def refuse_empty_groups(group_of: dict[str, str], usable: Iterable[str], skipped: Mapping[str, str]) -> None:
    filled = {group_of.get(site) for site in usable}
    for name in group_of.values():
        if name not in filled:
            reasons = {site: why for site, why in skipped.items() if group_of.get(site) == name}
            raise InputError(f"Group {name!r} has no usable site.{left_out(reasons)}")


def pooled_fits(sites: Sites, labels: np.ndarray, groups: Iterable[Any]) -> tuple[pd.DataFrame, FittedRows]:
    column, rows, points = sites.terms.index(sites.level), [], []
    for group in groups:
        members = zip(*itertools.compress(sites.regressions.values(), labels == group), strict=True)
        pooled = Regression._make(None if parts[0] is None else np.concatenate(parts) for parts in members)
        try:
            fit = least_squares(pooled)
        except InputError as error:
            raise InputError(f"Group {group} cannot be pooled: {error}.") from None
        regimes = ["lower", "upper"] if len(fit.regime_rows) == 2 else ["all"]
        shared = ({"threshold": fit.threshold} if len(regimes) == 2 else {}) | {"variance": fit.variance}
        for k, regime in enumerate(regimes):
            row = {"group": group, "regime": regime, "rows": fit.regime_rows[k]}
            for j, term in enumerate(sites.terms):
                row |= {term: fit.coefficients[k, j], f"{term}_se": fit.standard_errors[k, j]}
            rows.append(row | shared)

        level = pooled.X[:, column]
        upper = (level > fit.threshold).astype(int)
        held = np.where(np.arange(len(sites.terms)) == column, pooled.X, pooled.X.mean(axis=0))
        fitted = (held * fit.coefficients[upper]).sum(axis=1)
        values = {"level": level, "fitted": fitted, "residual": fit.residuals}
        points.append(pd.DataFrame({"group": group, "upper": upper, **values}))
    return pd.DataFrame(rows), FittedRows(pd.concat(points), sites.level, sites.response)
