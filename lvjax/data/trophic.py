"""Tell the prey from the predator among the headers of a wide table or the labels of a long one."""

from collections.abc import Mapping

from ..errors import InputError, listing, warn
from . import vocabulary as words
from .options import spelled

_VOCABULARIES = {
    "prey": (words.PREY, words.PREY_SPECIES),
    "predator": (words.PREDATOR, words.PREDATOR_SPECIES),
}


def choose_species(
    names: Mapping[int, str], given: Mapping[str, int], titles: Mapping[int, str], may_be_one: bool
) -> list[int]:
    """The keys of the prey and the predator among `names`; of one species only if `may_be_one`.

    `given` holds the user's choices by role, and `titles` the names as messages show them.
    """
    if len(set(given.values())) < len(given):
        raise InputError(f"{titles[given['prey']]} cannot be both the prey and the predator.")
    rest = {
        key: name
        for key, name in names.items()
        if key not in given.values() and (not words.mentions(name, words.NOT_COUNT) or _names_a_species(name))
    }
    chosen = dict(given)
    for role, vocabularies in _VOCABULARIES.items():
        if role in chosen:
            continue
        fitting = {key: name for key, name in rest.items() if words.trophic_role(name) == role}
        found = words.best_matches(fitting, *vocabularies)
        if len(found) == 1:
            chosen[role] = found[0]
        elif found and len(rest) + len(given) > 2:
            rivals = listing(titles[key] for key in found)
            raise InputError(f"The {role} could be any of {rivals}. Choose with {spelled(role)}.")
    left = [key for key in rest if key not in chosen.values()]
    open_roles = [role for role in _VOCABULARIES if role not in chosen]

    if may_be_one and (len(chosen) + len(left) == 1 or (list(given) == list(chosen) == ["prey"])):
        return [*chosen.values()] or left
    if open_roles and len(left) != len(open_roles):
        raise _undecided(open_roles, [titles[key] for key in left], [titles[key] for key in chosen.values()])
    if len(open_roles) == 2 and any(words.words(names[key]) for key in left):
        warn(
            f"The names do not say which is the prey, so {titles[left[0]]} was taken as the prey and "
            f"{titles[left[1]]} as the predator, by their order. To confirm or change this, use "
            f"{spelled('prey', 'predator')}."
        )
    chosen.update(zip(open_roles, left, strict=False))
    # Many a predator is another's prey, so one known name is weak ground for going against the order.
    if len(open_roles) == 1 and not given and chosen["predator"] < chosen["prey"]:
        warn(
            f"{titles[left[0]]} is not a name that lvjax knows, and was taken as the {open_roles[0]}. "
            f"To confirm or change this, use {spelled('prey', 'predator')}."
        )
    return [chosen["prey"], chosen["predator"]]


def _names_a_species(name: str) -> bool:
    """'hare (mass)' does, but 'hare mass' and 'lynx_se' measure something else."""
    return any(words.means(name, known) for pair in _VOCABULARIES.values() for known in pair)


def _undecided(roles: list[str], candidates: list[str], chosen: list[str]) -> InputError:
    if len(candidates) > len(roles):
        return InputError(
            f"It is not clear which of {listing(candidates)} is the {' and which the '.join(roles)}. "
            f"Choose with {spelled(*roles)}."
        )
    found = f"only {listing(chosen + candidates)} was" if chosen or candidates else "none were"
    return InputError(
        f"Counts of two species are needed beside the times, but {found} found. If the table has them, "
        f"name them with {spelled('prey', 'predator')}."
    )
