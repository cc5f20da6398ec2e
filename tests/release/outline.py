"""What a program can rely on in a function, result or command, as JSON; and what a later outline lacks."""

import inspect
import numbers
import warnings
from collections.abc import Mapping

import click
import numpy as np
import pandas as pd

import lvjax as lv
from lvjax.cli.main import cli

OPERATORS = ("__call__", "__getitem__", "_repr_html_")
# Results come from the functions, so their constructors are not public.
CONSTRUCTED = (lv.Series, lv.Panel, lv.Model, lv.Process, lv.OUNoise, lv.CosinePace)
CONSTRUCTED += (lv.ProcessNoise, lv.Poisson, lv.DetectionLimit)


def lost(released, now, path=""):
    """Each way in which `now` breaks `released`. Additions break nothing, and None promises nothing."""
    if isinstance(released, dict) and isinstance(now, dict):
        for key, promised in released.items():
            if key not in now:
                yield f"{path}/{key} is gone"
            elif key == "(required)":
                yield from (f"{path} now requires {name}" for name in now[key] if name not in promised)
            else:
                yield from lost(promised, now[key], f"{path}/{key}")
    elif released is not None and released != now:
        yield f"{path} was {released}, and is {now}"


def signature(function):
    """Options that pass through ** are left to the calls in cases.py."""
    outline = {"(required)": []}
    for position, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD) or name.startswith("_"):
            continue
        outline[name] = {}
        if argument.kind != argument.KEYWORD_ONLY:
            outline[name]["position"] = position
        if argument.kind != argument.POSITIONAL_ONLY:
            outline[name]["keyword"] = True
        if argument.default is argument.empty:
            outline["(required)"].append(name)
        else:
            outline[name]["default"] = repr(argument.default)
    return outline


def public_name(name):
    value = getattr(lv, name)
    if inspect.ismodule(value):
        return {inner: signature(getattr(value, inner)) for inner in value.__all__}
    if not inspect.isclass(value):
        return signature(value)
    bases = [base.__name__ for base in value.__mro__[1:] if _is_public(base) or base.__module__ == "builtins"]
    outline = {"(bases)": dict.fromkeys(bases)}
    return outline | ({"(constructor)": signature(value)} if issubclass(value, CONSTRUCTED) else {})


def _is_public(kind):
    return kind.__name__ in lv.__all__


def command(name=None):
    """The flags of a command, or of `lvjax` itself."""
    group = click.Context(cli, **cli.context_settings)
    chosen = cli if name is None else cli.get_command(group, name)
    outline, position = {"(required)": []}, 0
    for parameter in chosen.get_params(click.Context(chosen, parent=group)):
        about = parameter.to_info_dict()
        facts = {
            "default": repr(None if about["default"] == () else about["default"]),
            "values": 0 if about.get("is_flag") else about["nargs"],
            "repeats": about["multiple"] or None,
            "choices": dict.fromkeys(about["type"].get("choices", ())) or None,
        }
        facts = {fact: value for fact, value in facts.items() if value is not None}
        on, off = parameter.opts, parameter.secondary_opts
        if isinstance(parameter, click.Argument):
            on, position = [f"argument {position}"], position + 1
        outline |= dict.fromkeys(on, facts) | {flag: facts | {"negates": True} for flag in off}
        outline["(required)"] += on[:1] * parameter.required
    return outline


def shape(value, whole=True):
    """Kinds, keys, columns and attributes, but no values. A public class inside another is only named."""
    if value is None:
        return None
    if isinstance(value, str):
        return "text"
    if isinstance(value, pd.DataFrame):
        return {"(columns)": _labels(value.columns), "(rows)": _labels(value.index)}
    if isinstance(value, pd.Series):
        return {"(labels)": _labels(value.index)}
    if isinstance(value, Mapping):
        return {str(key): shape(item, whole=False) for key, item in value.items()}
    if isinstance(value, numbers.Number) or hasattr(value, "ndim"):
        return f"array in {value.ndim}-d" if np.ndim(value) else "number"
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        # Lists of notes and warnings may become empty.
        first = shape(value[0], whole=False) if value else None
        return {"(list)": None if first == "text" else first}
    outline = {"(classes)": dict.fromkeys(kind.__name__ for kind in type(value).__mro__ if _is_public(kind))}
    return outline | (_members(value) if whole or not outline["(classes)"] else {})


def _labels(index):
    return dict.fromkeys(label for label in index if isinstance(label, str))


def _members(value):
    """A method that needs no argument is called, so the keys of `to_dict()` are here too."""
    members = {}
    for name in dir(value):
        if name.startswith("_") and name not in OPERATORS:
            continue
        members[name] = None
        try:
            with warnings.catch_warnings(action="ignore", category=lv.LvjaxWarning):
                member = getattr(value, name)
                if not inspect.isroutine(member):
                    members[name] = shape(member, whole=False)
                elif name not in OPERATORS and not inspect.isbuiltin(member):
                    members[name] = signature(member)
                    if not members[name]["(required)"]:
                        members[name]["(returns)"] = shape(member(), whole=False)
        except lv.InputError:
            pass  # this result does not offer it, as a bootstrap test has no exact power
    return members
