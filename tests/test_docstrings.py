"""The site's reference is made from the docstrings, so they must describe every argument and attribute."""

import dataclasses
import functools
import inspect
import re

import lvjax as lv
from lvjax.dynamics.cycle import LimitCycle
from lvjax.functional.fit import LocalFit
from lvjax.panel.joint.fit import JointTest
from lvjax.runtime.results import Result

PUBLIC = [
    *(getattr(lv, name) for name in lv.__all__ if name != "functional"),
    *(getattr(lv.functional, name) for name in lv.functional.__all__),
    *(LimitCycle, LocalFit, JointTest),  # results that have no public name
]


def described(thing):
    """The names before the colons in the docstring's sections of arguments and attributes."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?:    .*\n?)+)", inspect.getdoc(thing) or "", re.M)
    entries = re.findall(r"^    (\w+(?:, \w+)*): \S", "\n".join(sections), re.M)
    return {name for entry in entries for name in entry.split(", ")}


def undescribed(thing):
    if inspect.isclass(thing) and issubclass(thing, Result):
        names = [field.name for field in dataclasses.fields(thing)]
    else:
        names = inspect.signature(thing).parameters
    known = set().union(*map(described, getattr(thing, "__mro__", [thing])))
    return [name for name in names if name not in {"self", *known} and not name.startswith("_")]


def gaps(thing):
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return
    yield from (f"{thing.__name__}({name})" for name in undescribed(thing))
    for name, member in vars(thing).items() if inspect.isclass(thing) else ():
        if name.startswith("_"):
            continue
        if isinstance(member, property | functools.cached_property):
            yield from () if member.__doc__ else [f"{thing.__name__}.{name}"]
        elif inspect.isroutine(method := getattr(thing, name)):
            bases = [getattr(base, name) for base in thing.__mro__ if name in vars(base)]
            missing = set.intersection(*({*undescribed(base)} for base in bases))
            yield from (f"{thing.__name__}.{name}({argument})" for argument in missing)
            yield from () if inspect.getdoc(method) else [f"{thing.__name__}.{name}"]


def test_every_public_argument_and_attribute_is_described():
    assert [gap for thing in PUBLIC for gap in gaps(thing)] == []


def test_an_argument_that_is_only_mentioned_is_a_gap():
    def draw(data, low, high, seed):
        """Draws with this seed.

        Args:
            low, high: the ends, which
                data: never passes.
        """

    assert list(gaps(draw)) == ["draw(data)", "draw(seed)"]
