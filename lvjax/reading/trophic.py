"""Tell the prey from the predator among the headers of a wide table or the labels of a long one."""

from collections.abc import Mapping, Set

from ..runtime.errors import InputError, listing, warn
from . import vocabulary as words
from .options import ROLES, Options, spelled

_VOCABULARIES = {
    "prey": (words.PREY, words.PREY_SPECIES),
    "predator": (words.PREDATOR, words.PREDATOR_SPECIES),
}


def choose_species(
    names: Mapping[int, str],
    given: Mapping[str, int],
    titles: Mapping[int, str],
    options: Options,
    may_be_one: bool = True,
) -> dict[str, int]:
    """By role, the keys of the prey and the predator among `names`, or the key of a single species.

    `given` holds the user's choices by role, and `titles` the names as messages show them.
    """
    if len(set(given.values())) < len(given):
        raise InputError(f"{titles[given['prey']]} cannot be both the prey and the predator.")
    rest = {key: name for key, name in names.items() if key not in given.values() and may_count(name)}
    chosen, only = dict(given), options.only
    for role, vocabularies in _VOCABULARIES.items():
        if role in chosen:
            continue
        fitting = {key: name for key, name in rest.items() if words.trophic_role(name) == role}
        counted = {key: name for key, name in fitting.items() if not words.is_derived(name)}
        plain = {key: name for key, name in counted.items() if words.is_plain_count(name, words.ANIMALS)}
        found = words.best_matches(plain or counted or fitting, *vocabularies)
        if len(found) == 1:
            chosen[role] = found[0]
        elif found and only in (None, role) and len(rest) + len(given) > 2:
            rivals = listing(titles[key] for key in found)
            raise InputError(f"The {role} could be any of {rivals}. Choose with {spelled(role)}.")
    left = [key for key in rest if key not in chosen.values()]
    measures = [key for key in names if key not in rest and key not in given.values()]
    is_alone = len(chosen) + len(left) == 1
    if only is None and is_alone and may_be_one and not options.is_panel:
        if left:
            raise InputError(
                "Only one species was found, and its name does not say which role it has. Give "
                f"{titles[left[0]]} with {spelled('prey')} or with {spelled('predator')}."
            )
        (only,) = chosen
        # Beside 'deer', 'wolf share' may be meant as the counts.
        if not given and any(words.trophic_role(names[key]) not in (None, only) for key in measures):
            only = None
    is_one = options.is_panel and not only and (is_alone or list(given) == list(chosen) == ["prey"])
    if only:
        chosen = {role: key for role, key in chosen.items() if role == only}
    open_roles = [role for role in ([only] if only else _VOCABULARIES) if role not in chosen]
    if not is_one and open_roles and len(left) != len(open_roles):
        if only and not left:
            raise InputError(f"No counts of the {only} were found. Name them with {spelled(only)}.")
        raise _undecided(
            open_roles, *([titles[key] for key in keys] for keys in (left, chosen.values(), measures))
        )
    unused = "" if open_roles else listing(titles[key] for key in left)
    for role, key in (chosen | dict(zip(open_roles, left, strict=False))).items():
        if role not in given and not (is_one and given):
            warn_if_doubtful(names[key], titles[key], words.ANIMALS, unused, role, role)
    if is_one:
        return {"prey": [*chosen.values(), *left][0]}
    if len(open_roles) == 2 and any(words.words(names[key]) for key in left):
        guess = f"{titles[left[0]]} was taken as the prey and {titles[left[1]]} as the predator"
        _warn_of_guess(f"The names do not say which is the prey, so {guess}, by their order", *ROLES)
    chosen.update(zip(open_roles, left, strict=False))
    if len(open_roles) == 1:
        role, title = open_roles[0], titles[left[0]]
        passed_over = [
            key for key, name in names.items() if not may_count(name) and words.trophic_role(name) == role
        ]
        if passed_over and words.trophic_role(names[left[0]]) != role:
            reason = f"{titles[passed_over[0]]} does not seem to hold counts"
            _warn_of_guess(f"{reason}, so {title} was taken as the {role}", role)
        # Many a predator is another's prey, so one known name is weak ground for going against the order.
        elif not given and not only and chosen["predator"] < chosen["prey"]:
            _warn_of_guess(f"{title} is not a name that lvjax knows, and was taken as the {role}", *ROLES)
    return {role: chosen[role] for role in _VOCABULARIES if role in chosen}


def may_count(name: str) -> bool:
    """Whether the name may stand for counts. 'hare (mass)' may; 'hare mass' and 'lynx_se' may not."""
    is_species = any(words.means(name, known) for pair in _VOCABULARIES.values() for known in pair)
    return is_species or not words.mentions(name, words.NOT_COUNT)


def warn_if_doubtful(name: str, title: str, known: Set[str], rivals: str, role: str, option: str) -> None:
    """No list holds every word for a rate or an effort, so among rivals only a plain name goes unremarked."""
    guess = f"{title} was taken as the {role}"
    if words.is_derived(name):
        _warn_of_guess(f"{guess}, but may hold a rate, a share, an effort or an error", option)
    elif rivals and not words.is_plain_count(name, known):
        _warn_of_guess(f"{guess}, for a word in its name, but there is also {rivals}", option)


def _warn_of_guess(guess: str, *options: str) -> None:
    warn(f"{guess}. To confirm or change this, use {spelled(*options)}.")


def _undecided(roles: list[str], candidates: list[str], chosen: list[str], measures: list[str]) -> InputError:
    if len(candidates) > len(roles):
        return InputError(
            f"It is not clear which of {listing(candidates)} is the {' and which the '.join(roles)}. "
            f"Choose with {spelled(*roles)}."
        )
    found = f"only {listing(chosen + candidates)} was" if chosen or candidates else "none were"
    aside = f" By its name, {listing(measures)} holds something other than counts." if measures else ""
    alone = f" To read one alone, use {spelled('only')}." if chosen or candidates else ""
    return InputError(
        f"Counts of two species are needed beside the times, but {found} found.{aside} If the table has "
        f"them, name them with {spelled('prey', 'predator')}.{alone}"
    )
