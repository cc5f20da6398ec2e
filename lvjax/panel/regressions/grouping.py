"""Which sites of a panel can be pooled: test all pairs, cluster by similarity, and fit each group."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from ...data.concrete import in_64_bit
from ...data.panel import Panel
from ...runtime.errors import InputError, check_choice, check_count, check_seed, listing, warn
from ...runtime.progress import progress_bar
from ...runtime.results import Result, Summary, plain
from .autoregression import site_regressions, synchrony_note
from .common_structure import THRESHOLD_NOTES, level_note, skipped_blocks
from .group_fits import FittedRows, check_named_groups, pooled_fits, refuse_empty_groups
from .linear import MODELS, THRESHOLD_RULES, linear_kernel
from .resampling import HYPOTHESES, Status, Tests, block_count, run_tests, select

LEVEL = 0.05


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SiteGroups(Result):
    """The result of `group_sites`.

    Attributes:
        sites: for each site its `group` (the name given, or a number from 1, the largest), the `rows` of
            its regression and any `longitude` and `latitude`.
        fits: the pooled fit, a row for each group and regime. Standard errors (columns ending in `_se`)
            take the threshold and the grouping as given.
        pairs: a row for each pair of sites, with both tests and the correlation of the sites' residuals.
        similarity: sites by sites, for the hypothesis `of`; NaN where a pair could not be tested.
        linkage: the tree in SciPy's format, with heights 1 - similarity.
        skipped: why sites were left out.
        notes: cautions about synchrony, sites in no group and failures.
        equation: the regression, in words.
        of, model, threshold, replicates, seed: as given to `group_sites`.
    """

    sites: pd.DataFrame
    fits: pd.DataFrame
    pairs: pd.DataFrame
    similarity: pd.DataFrame
    linkage: np.ndarray
    skipped: Mapping[str, str]
    notes: tuple[str, ...]
    equation: str
    of: str
    model: str
    threshold: str | None
    replicates: int
    seed: int
    _fitted: FittedRows
    _level_note: str

    @property
    def groups(self) -> dict[Any, list[str]]:
        """A group's number or name -> its sites."""
        labels = self.sites["group"]
        return {group: list(labels.index[labels == group]) for group in self.fits["group"].unique().tolist()}

    @property
    def _named(self) -> bool:
        return isinstance(self.fits["group"].iloc[0], str)

    def summary(self) -> Summary:
        groups = self.groups
        rejected = {name: int((self.pairs[f"{name}_pvalue"] <= LEVEL).sum()) for name in HYPOTHESES}
        basis = "as named" if self._named else f"by their {self.of}"
        return Summary.of(
            f"{len(self.sites)} sites in {len(groups)} group{'s' * (len(groups) > 1)}, {basis}",
            f"Regression of {self.equation}. {THRESHOLD_NOTES.get(self.threshold or '', '')}",
            f"Pairs: {len(self.pairs)}, with {self.replicates} resamples each (seed {self.seed}). At the "
            f"{LEVEL:.0%} level, {rejected['coefficients']} differ in coefficients and "
            f"{rejected['variances']} in variances. {self._level_note}",
            *(f"Group {group}: {listing(sites, most=100)}" for group, sites in groups.items()),
            "Pooled fits, with standard errors (in brackets) that assume independent sites:",
            self._fits_as_text(),
            *self.notes,
            *skipped_blocks(self.skipped),
        )

    def _fits_as_text(self) -> pd.DataFrame:
        table = self.fits.set_index(["group", "regime"])
        for term in [name for name in table.columns if f"{name}_se" in table]:
            estimates = zip(table[term], table.pop(f"{term}_se"), strict=True)
            table[term] = [f"{value:.2f} ({error:.2f})" for value, error in estimates]
        return table

    def to_dict(self) -> dict[str, Any]:
        fields = {name: value for name, value in vars(self).items() if name[0] != "_"}
        return plain({"groups": self.groups} | fields)


@in_64_bit
def group_sites(
    panel: Panel | pd.DataFrame | str | os.PathLike[str],
    *,
    groups: int | Mapping[Any, Iterable[Any]] | None = None,
    of: Literal["coefficients", "variances"] = "coefficients",
    model: Literal["threshold", "linear"] = "threshold",
    threshold: Literal["search", "common", "frozen"] = "search",
    lags: int | None = None,
    standardize: bool = True,
    replicates: int = 400,
    seed: int = 0,
    progress: bool = False,
) -> SiteGroups:
    """Find groups of sites with a common structure, or take those named, and fit each group's pooled data.

    At each site the predator's log count is regressed on the previous log counts of both species, in two
    regimes divided by the prey; one species is regressed on its own past. No lag crosses a gap. Every pair
    of sites gets both tests of `common_structure_test`, and complete linkage joins the similar ones.
    A site that cannot be fitted is named and left out.

    Args:
        panel: a Panel, or a file or table for `read_panel`.
        groups: how many to find, or the groups themselves, as in `{"west": ["a", "b"], "east": ["c"]}`;
            sites in no named group are left out. By default the tree is split from the top for as long as
            the median p-value between two branches is at most 0.05, times the smaller one's size over
            the larger's.
        of: the test whose similarity makes the groups.
        model, threshold: as in `common_structure_test`.
        lags: by default 1 for two species and 2 for one.
        standardize: give each log series mean 0 and variance 1, so that sampling effort does not matter.
        replicates: resamples for each pair.
        seed: of the resamples.
        progress: show a bar on standard error.
    """
    from scipy.cluster.hierarchy import linkage
    from scipy.spatial.distance import squareform

    hypothesis = HYPOTHESES.index(check_choice("hypothesis", of, HYPOTHESES))
    two_regimes = check_choice("model", model, MODELS) == "threshold"
    if check_choice("threshold", threshold, THRESHOLD_RULES) != "search" and not two_regimes:
        raise InputError('threshold= applies only to model="threshold".')
    # With fewer resamples no p-value reaches the level.
    replicates, seed = check_count("replicates", replicates, least=round(1 / LEVEL) - 1), check_seed(seed)
    if not isinstance(panel, Panel):
        from ...reading.reader import read_panel

        panel = read_panel(panel)
    group_of, unnamed = {}, []
    if isinstance(groups, Mapping):
        group_of, groups = check_named_groups(groups, panel), None
        unnamed = [site for site in panel.sites if site not in group_of]
        panel = _only(panel, group_of)
    sites = site_regressions(panel, threshold=two_regimes, lags=lags, standardize=standardize)
    names = pd.Index(list(sites.regressions), name="site")
    refuse_empty_groups(group_of, names, sites.skipped)
    if groups is not None and check_count("groups", groups) > len(names):
        raise InputError(f"{len(names)} usable sites cannot form {groups} groups.")

    whole_series = standardize and threshold != "frozen"
    padded = sites.stacked(whole_series)
    members = np.column_stack(np.triu_indices(len(names), 1))
    kernel = linear_kernel(HYPOTHESES, threshold)
    # Every pair takes number 0, so its result is that of common_structure_test whatever the other sites.
    numbers = np.zeros(len(members), int)
    with progress_bar(progress, "Testing pairs", len(members) * block_count(replicates)) as advance:
        tests = run_tests(
            kernel, lambda pair: select(padded, members[pair]), numbers, seed, replicates, advance
        )
    if (tests.status[:, hypothesis] != Status.OK).all() and not group_of:
        raise InputError(f"No pair of sites can be compared: {Status(tests.status[0, hypothesis]).message}.")
    pairs = _pair_table(names, members, tests, sites.correlations)
    failures = _failure_notes(pairs, tests, replicates)
    for note in failures:
        warn(note)

    # An untested pair gives no ground for pooling, so it counts as wholly different.
    similarity = tests.similarity[:, hypothesis]
    tree = linkage(1 - np.nan_to_num(similarity), method="complete")
    if group_of:
        labels = np.array([group_of[site] for site in names], object)
    else:
        labels = _cut(tree, squareform(np.nan_to_num(tests.pvalue[:, hypothesis])), groups, replicates)
    fits, fitted = pooled_fits(sites, labels, dict.fromkeys(group_of.values()) or np.unique(labels))
    table = pd.DataFrame({"group": labels, "rows": padded.rows}, names)
    if panel.coordinates:
        table[["longitude", "latitude"]] = [panel.coordinates.get(site, (np.nan, np.nan)) for site in names]
    left_over = f"In no group, and so left out: {listing(unnamed)}." if unnamed else ""
    return SiteGroups(
        sites=table,
        fits=fits,
        pairs=pairs,
        similarity=pd.DataFrame(squareform(similarity) + np.eye(len(names)), names, names),
        linkage=tree,
        skipped=sites.skipped,
        notes=tuple(filter(None, [synchrony_note(sites.correlations), left_over, *failures])),
        equation=sites.equation,
        of=of,
        model=model,
        threshold=threshold if two_regimes else None,
        replicates=replicates,
        seed=seed,
        _fitted=fitted,
        _level_note=level_note(of, standardize, whole_series),
    )


def _only(panel: Panel, sites: Mapping[str, str]) -> Panel:
    def kept(by_site: Mapping[str, Any] | None) -> dict[str, Any]:
        return {site: value for site, value in (by_site or {}).items() if site in sites}

    return Panel(
        kept(panel.sites), coordinates=kept(panel.coordinates), names=panel.names, skipped=kept(panel.skipped)
    )


def _pair_table(names: pd.Index, members: np.ndarray, tests: Tests, correlations: np.ndarray) -> pd.DataFrame:
    columns = {"site": names[members[:, 0]], "other": names[members[:, 1]]}
    for k, hypothesis in enumerate(HYPOTHESES):
        for field in ("statistic", "pvalue", "similarity", "failed"):
            columns[f"{hypothesis}_{field}"] = getattr(tests, field)[:, k]
    problems = np.array([status.message for status in Status], object)[tests.status.max(axis=1)]
    return pd.DataFrame({**columns, "correlation": correlations, "problem": problems})


def _failure_notes(pairs: pd.DataFrame, tests: Tests, replicates: int) -> list[str]:
    notes = [
        f"{len(rows)} of {len(pairs)} pairs could not be tested in full, because {problem}: "
        f"{listing(rows['site'] + ' with ' + rows['other'], most=4)}. Untested sites count as different."
        for problem, rows in pairs[pairs["problem"] != ""].groupby("problem")
    ]
    tested = tests.status == Status.OK
    if failed := int(tests.failed[tested].sum()):
        total = replicates * int(tested.sum())
        notes.append(f"{failed} of {total} resamples could not be fitted; the p-values rest on the others.")
    return notes


def _cut(tree: np.ndarray, pvalues: np.ndarray, groups: int | None, replicates: int) -> np.ndarray:
    """Undo the last merges, and number the groups by size. Cutting at a height would fail on ties."""
    from scipy.cluster.hierarchy import to_tree

    tops = [to_tree(tree)]  # in the order of their merges
    while len(tops) != groups and not (last := tops[-1]).is_leaf():
        between = pvalues[np.ix_(last.left.pre_order(), last.right.pre_order())]
        # Among many like sites some site always stands out, so a small branch needs stronger evidence.
        level = max(LEVEL * min(between.shape) / max(between.shape), 1 / (1 + replicates))
        if groups is None and np.median(between) > level:
            break
        tops = sorted([*tops[:-1], last.left, last.right], key=lambda top: top.id)
    branches = sorted((top.pre_order() for top in tops), key=lambda sites: (-len(sites), min(sites)))
    labels = np.empty(len(pvalues), int)
    for label, sites in enumerate(branches, 1):
        labels[sites] = label
    return labels
