"""Tell the prey from the predator among the headers of a wide table or the labels of a long one."""

from collections.abc import Mapping, Set

from ..errors import InputError, listing, warn
from . import vocabulary as words
from .options import spelled

_VOCABULARIES = {
    "prey": (words.PREY, words.PREY_SPECIES),
    "predator": (words.PREDATOR, words.PREDATOR_SPECIES),
}
_SPECIES_WORDS = words.PREY | words.PREY_SPECIES | words.PREDATOR | words.PREDATOR_SPECIES


def choose_species(
    names: Mapping[int, str], given: Mapping[str, int], titles: Mapping[int, str], may_be_one: bool
) -> list[int]:
    """The keys of the prey and the predator among `names`; of one species only if `may_be_one`.

    `given` holds the user's choices by role, and `titles` the names as messages show them.
    """
    if len(set(given.values())) < len(given):
        raise InputError(f"{titles[given['prey']]} cannot be both the prey and the predator.")
    rest = {key: name for key, name in names.items() if key not in given.values() and may_count(name)}
    chosen = dict(given)
    for role, vocabularies in _VOCABULARIES.items():
        if role in chosen:
            continue
        fitting = {key: name for key, name in rest.items() if words.trophic_role(name) == role}
        counted = {key: name for key, name in fitting.items() if not words.is_derived(name)}
        plain = {key: name for key, name in counted.items() if words.is_plain_count(name, _SPECIES_WORDS)}
        found = words.best_matches(plain or counted or fitting, *vocabularies)
        if len(found) == 1:
            chosen[role] = found[0]
        elif found and len(rest) + len(given) > 2:
            rivals = listing(titles[key] for key in found)
            raise InputError(f"The {role} could be any of {rivals}. Choose with {spelled(role)}.")
    left = [key for key in rest if key not in chosen.values()]
    open_roles = [role for role in _VOCABULARIES if role not in chosen]

    is_one = may_be_one and (len(chosen) + len(left) == 1 or (list(given) == list(chosen) == ["prey"]))
    if not is_one and open_roles and len(left) != len(open_roles):
        measures = [key for key in names if key not in rest and key not in given.values()]
        raise _undecided(
            open_roles, *([titles[key] for key in keys] for keys in (left, chosen.values(), measures))
        )
    unused = "" if open_roles else listing(titles[key] for key in left)
    for role, key in (chosen | dict(zip(open_roles, left, strict=False))).items():
        if role not in given and not (is_one and given):
            warn_if_doubtful(names[key], titles[key], _SPECIES_WORDS, unused, role, role)
    if is_one:
        return [*chosen.values()] or left
    if len(open_roles) == 2 and any(words.words(names[key]) for key in left):
        warn(
            f"The names do not say which is the prey, so {titles[left[0]]} was taken as the prey and "
            f"{titles[left[1]]} as the predator, by their order. To confirm or change this, use "
            f"{spelled('prey', 'predator')}."
        )
    chosen.update(zip(open_roles, left, strict=False))
    if len(open_roles) == 1:
        role = open_roles[0]
        passed_over = [
            key for key, name in names.items() if not may_count(name) and words.trophic_role(name) == role
        ]
        if passed_over and words.trophic_role(names[left[0]]) != role:
            warn(
                f"{titles[passed_over[0]]} does not seem to hold counts, so {titles[left[0]]} was taken as "
                f"the {role}. To confirm or change this, use {spelled(role)}."
            )
        # Many a predator is another's prey, so one known name is weak ground for going against the order.
        elif not given and chosen["predator"] < chosen["prey"]:
            warn(
                f"{titles[left[0]]} is not a name that lvjax knows, and was taken as the {role}. "
                f"To confirm or change this, use {spelled('prey', 'predator')}."
            )
    return [chosen["prey"], chosen["predator"]]


def may_count(name: str) -> bool:
    """Whether the name leaves open that it stands for counts."""
    return not words.mentions(name, words.NOT_COUNT) or _names_a_species(name)


def warn_if_doubtful(name: str, title: str, known: Set[str], rivals: str, role: str, option: str) -> None:
    """No list holds every word for a rate or an effort, so among rivals only a plain name goes unremarked."""
    if words.is_derived(name):
        doubt = "but may hold a rate, a share, an effort or an error"
    elif rivals and not words.is_plain_count(name, known):
        doubt = f"for a word in its name, but there is also {rivals}"
    else:
        return
    warn(f"{title} was taken as the {role}, {doubt}. To confirm or change this, use {spelled(option)}.")


def _names_a_species(name: str) -> bool:
    """'hare (mass)' does, but 'hare mass' and 'lynx_se' measure something else."""
    return any(words.means(name, known) for pair in _VOCABULARIES.values() for known in pair)


def _undecided(roles: list[str], candidates: list[str], chosen: list[str], measures: list[str]) -> InputError:
    if len(candidates) > len(roles):
        return InputError(
            f"It is not clear which of {listing(candidates)} is the {' and which the '.join(roles)}. "
            f"Choose with {spelled(*roles)}."
        )
    found = f"only {listing(chosen + candidates)} was" if chosen or candidates else "none were"
    aside = f" By its name, {listing(measures)} holds something other than counts." if measures else ""
    return InputError(
        f"Counts of two species are needed beside the times, but {found} found.{aside} If the table has "
        f"them, name them with {spelled('prey', 'predator')}."
    )
