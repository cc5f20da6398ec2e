"""Which column is which: by the options first, then by the header's words, then by the order."""

import dataclasses
from collections.abc import Container, Mapping, Set

from ..runtime.errors import InputError, listing, warn
from . import vocabulary as words
from .cells import Cell, folded, is_number, is_text, label, out_of_range, quoted
from .layout import is_mostly_ordered
from .options import ROLES, Column, Options, spelled, spelled_errors, spelled_long
from .table import Table, find_name
from .time_columns import TimeColumns, find_times, is_row_numbers
from .trophic import choose_species, may_count, warn_if_doubtful

_MOST_SPECIES = 1000


@dataclasses.dataclass(frozen=True)
class Species:
    """Where the counts of one species stand."""

    role: int  # 0 for the prey, 1 for the predator
    name: str  # its header or, in long form, its label
    time: TimeColumns
    count: int
    errors: int | None = None


@dataclasses.dataclass(frozen=True)
class Roles:
    species: list[Species]  # one or two, the prey first
    labels: int | None  # in long form, the column that names the species
    group: tuple[int, ...]  # the columns that name a site, or the column of replicates, or none
    coordinates: tuple[int, int] | None
    is_panel: bool

    @property
    def time_columns(self) -> list[int]:
        return list(dict.fromkeys(column for each in self.species for column in each.time))

    def other_columns(self, table: Table) -> list[int]:
        used = {self.labels, *self.group, *self.time_columns}
        used.update(column for each in self.species for column in (each.count, each.errors))
        return [column for column in range(len(table.headers)) if column not in used]


def assign_roles(table: Table, options: Options) -> Roles:
    free = dict(enumerate(table.headers))  # the columns without a role so far

    def take(option: str, wanted: Column) -> int:
        if free.pop(column := table.find(option, wanted), None) is None:
            raise _two_roles(table, column)
        return column

    filtered = {table.find("where", name) for name in options.where or {}}
    group = tuple(take("site", wanted) for wanted in options.site_columns)
    given = {name: take(name, wanted) for name, wanted in options.given("time", "predator_time").items()}
    long = [take("long", wanted) for wanted in options.long or ()]
    errors = [None if wanted is None else table.find("errors", wanted) for wanted in options.error_columns]
    for column in set(errors):
        if column is not None and free.pop(column, None) is None:
            raise _two_roles(table, column)
    named = () if long else options.given(*ROLES).values()
    reserved = {find_name(table.headers, wanted, "columns") for wanted in named} - {None}
    others = _without(free, reserved)

    if options.repeats == "keep":  # replicates are then counts of one population, not a batch or sites
        others = _without(others, words.meaning(others, words.REPEAT))
    if not group:
        group = (_find_site(table, others),) if options.is_panel else _find_replicate(table, others, filtered)
    places = [words.meaning(others, known) for known in (words.LONGITUDE, words.LATITUDE)]
    others = _without(others, {*group, *places[0], *places[1]})
    times: list[TimeColumns] = [(given["time"],)] if "time" in given else find_times(table, others)
    if "predator_time" in given:
        times = [times[0], (given["predator_time"],)]
    free = _without(free, (free.keys() - others - reserved).union(*times))
    counts = {each: free[each] for each in free if each in reserved or _may_be_counts(table, each, filtered)}

    labels = long[0] if long else None if reserved else _find_species_column(table, free, counts, options)
    if labels is None:
        may_be_one = True
        if not options.is_panel and not options.only and sum(map(may_count, counts.values())) < 2:
            # A second species must not be lost in silence because its column is faulty or passed for times.
            hidden = [each for each in free if each not in {*counts, *filtered} and _has_counts(table, each)]
            counts |= {each: free[each] for each in hidden if any(map(out_of_range, table.cells(each)))}
            may_be_one = not hidden and ("time" in given or _are_times(table, times[0][0]))
        species = _wide_species(table, counts, times, options, may_be_one)
    else:
        count = long[1] if long else _find_count_column(table, labels, _without(counts, [labels]))
        species = _long_species(table, labels, count, times[0], options)
    species = _with_errors(species, errors, options, is_long=labels is not None)
    has_places = options.is_panel and all(len(found) == 1 for found in places)
    coordinates = (places[0][0], places[1][0]) if has_places else None
    return Roles(species, labels, group, coordinates, options.is_panel)


def _without(headers: Mapping[int, str], columns: Container[int | None]) -> dict[int, str]:
    return {column: header for column, header in headers.items() if column not in columns}


def _two_roles(table: Table, column: int) -> InputError:
    return InputError(f"{table.title(column)} is given for two roles; each needs its own column.")


def _find_site(table: Table, free: Mapping[int, str]) -> int:
    texts = _without(free, {*table.value_columns, *words.meaning(free, words.SPECIES)})
    filled = [column for column in texts if all(table.labels(column))]
    found = (
        words.meaning(free, {"site"})
        or words.meaning(texts, words.SITE)
        or words.meaning(free, words.SITE)
        or words.meaning(free, words.EXPERIMENT - words.COUNT)
        or [column for column in filled if len(table.names(column)) > 1]
        or words.meaning(free, words.CULTURE)
        or filled
    )
    return table.only(found, "sites", "site")


def _find_replicate(table: Table, free: Mapping[int, str], filtered: Set[int]) -> tuple[int, ...]:
    for column, header in free.items():
        if folded(header) == "replicate":
            return () if column in filtered and len(set(table.cells(column))) == 1 else (column,)
    return ()


def _may_be_counts(table: Table, column: int, filtered: Set[int]) -> bool:
    header = table.headers[column]
    if column not in table.value_columns:  # a species' column with typing errors is refused, not passed over
        return words.means(header, words.ANIMALS)
    is_unnamed_extra = not header and any(table.headers)
    return not (column in filtered or is_unnamed_extra or _is_label(table, column))


def _is_label(table: Table, column: int) -> bool:
    known = words.TIME | words.SITE | words.EXPERIMENT - words.COUNT
    return words.means(table.headers[column], known) or is_row_numbers(table, column)


def _has_counts(table: Table, column: int) -> bool:
    if _is_label(table, column) or not may_count(table.headers[column]):
        return False
    return any(map(_is_count, set(table.cells(column))))


def _is_count(cell: Cell) -> bool:
    return is_number(cell) or out_of_range(cell) is not None


def _are_times(table: Table, column: int) -> bool:
    return words.is_time(table.headers[column]) or is_mostly_ordered(table.cells(column))


def _with_errors(
    species: list[Species], columns: list[int | None], options: Options, is_long: bool
) -> list[Species]:
    if options.errors is None:
        return species
    if not isinstance(options.errors, list | tuple):
        if species[1:] and not is_long:
            own = str(options.errors)
            raise InputError(
                "Give a column of errors for each species, the prey's first. If only one species has them, "
                f"leave the other empty: {spelled_errors(own, None)} or {spelled_errors(None, own)}."
            )
    elif not species[1:] and not options.only and columns[1 - species[0].role] is not None:
        raise InputError(f"There are errors for the {ROLES[1 - species[0].role]}, but no counts of it.")
    return [dataclasses.replace(each, errors=columns[each.role]) for each in species]


def _find_species_column(
    table: Table, free: Mapping[int, str], counts: Mapping[int, str], options: Options
) -> int | None:
    """The column of species' names, if the table is in long form."""
    with_roles = [header for header in counts.values() if words.trophic_role(header)]
    if any(map(may_count, with_roles)):
        return None
    sought = set(map(folded, options.given(*ROLES).values()))
    for column, header in free.items():
        names = set(table.cells(column))
        if column in table.value_columns or not 0 < len(names - {""}) <= _MOST_SPECIES:
            continue
        # 'Species1' beside 'Species2' only says whose the counts of a wide table are.
        if (own := words.words(header)) and list(map(words.words, table.headers)).count(own) > 1:
            continue
        if (words.means(header, words.SPECIES) and not with_roles) or sought & set(map(folded, names)):
            return column
        if {"prey", "predator"} <= {words.trophic_role(label(name)) for name in names}:
            return column
    return None


def _find_count_column(table: Table, labels: int, columns: Mapping[int, str]) -> int:
    counts = {column: header for column, header in columns.items() if not words.is_derived(header)} or columns
    found = words.best_matches(counts, words.COUNT) or list(counts)
    if len(found) > 1:
        example = spelled_long(table.option_name(labels), table.option_name(found[0]))
        wide = f" If each is a species, choose with {spelled(*ROLES)}." * (len(table.names(labels)) == 1)
        raise InputError(
            f"The counts could be in any of {table.titles(found)}. Name the column of species and that of "
            f"counts, as in {example}.{wide}"
        )
    count = table.only(found, "counts", "long")
    rivals = table.titles(each for each in counts if each != count and may_count(counts[each]))
    warn_if_doubtful(counts[count], table.title(count), words.COUNT, rivals, "counts", "long")
    return count


def _without_names(table: Table, counts: dict[int, str], given: Mapping[str, int]) -> dict[int, str]:
    """A column 'Prey' may spell out the species, while another holds its counts."""
    remaining = dict(counts)
    numeric = [each for each in counts if each in table.value_columns and may_count(counts[each])]
    unclaimed = [each for each in numeric if each not in given.values()]
    for column in counts.keys() - {*table.value_columns, *given.values()}:
        role, cells = words.trophic_role(counts[column]), set(table.cells(column))
        if role is None or any(map(_is_count, cells)) or not any(map(is_text, cells)):
            continue
        del remaining[column]
        if role in given or any(words.trophic_role(counts[each]) == role for each in numeric):
            continue
        others = [each for each in unclaimed if not words.trophic_role(counts[each])]
        advice = f" If the {role} is counted in any of {table.titles(others)}, choose with {spelled(role)}."
        raise InputError(f"{table.title(column)} holds text, not counts.{advice if others else ''}")
    return remaining


def _wide_species(
    table: Table, counts: dict[int, str], times: list[TimeColumns], options: Options, may_be_one: bool
) -> list[Species]:
    in_order = options.predator_time is not None
    given = {role: table.find(role, wanted) for role, wanted in options.given(*ROLES).items()}
    for column in given.values():
        if column not in counts:
            raise _two_roles(table, column)
    if options.only:  # faults in the other species' column do not matter
        others = {column for column, header in counts.items() if words.trophic_role(header) != options.only}
        counts = _without(counts, others - {*table.value_columns, *given.values()})
    counts = _without_names(table, counts, given)
    if len(times) == 2 and not in_order:  # 'prey_time, n, pred_time, n': the times may name the species
        for column, header in counts.items():
            if not words.trophic_role(header):
                counts[column] += f" {table.headers[_left_of(column, times)[0]]}"
    titles = {column: table.title(column) for column in counts}
    chosen = choose_species(counts, given, titles, options, may_be_one)
    by_role = {words.trophic_role(table.headers[time[0]]): time for time in times}
    species = []
    for role, column in zip(map(ROLES.index, chosen), chosen.values(), strict=True):
        if words.mentions(table.headers[column], words.LOGARITHM):
            warn(f"{table.title(column)} may hold logarithms, but lvjax expects the counts themselves.")
        likely = by_role.get(words.trophic_role(counts[column]) or "") or _left_of(column, times)
        species.append(Species(role, table.headers[column], times[role] if in_order else likely, column))
    if len(times) == len(species) == 2 and species[0].time == species[1].time:
        raise InputError(
            f"There are two columns of times. Name them with {spelled('time', 'predator_time')}."
        )
    return species


def _left_of(column: int, times: list[TimeColumns]) -> TimeColumns:
    return max((time for time in times if time[0] < column), default=times[0])


def _long_species(
    table: Table, labels: int, count: int, time: TimeColumns, options: Options
) -> list[Species]:
    names = list(table.names(labels).values())
    given = {}
    for role, wanted in options.given(*ROLES).items():
        if (place := find_name(names, wanted, "species")) is None:
            held = listing(map(quoted, names))
            raise InputError(f"There is no species {quoted(wanted)} in {table.title(labels)}, only {held}.")
        given[role] = place
    chosen = choose_species(dict(enumerate(names)), given, dict(enumerate(map(quoted, names))), options)
    taken = [names[place] for place in chosen.values()]
    left = (name for name in names if name not in taken)
    alike = [name for name in left if any(each in name or each == name.replace(" ", "") for each in taken)]
    if alike:
        warn(f"The rows of {listing(map(quoted, alike))} were left out. Correct the name if it is mistyped.")
    return [Species(ROLES.index(role), names[place], time, count) for role, place in chosen.items()]
