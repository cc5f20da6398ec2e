"""Study files: TOML in, the arguments of `study` out."""

import dataclasses
import math
import os
import pathlib
import tomllib
from collections.abc import Mapping
from typing import Any

from ..dynamics.catalogue import DEFAULT_MODEL, MODELS
from ..process.noise import OUNoise, ProcessNoise
from ..process.process import Process
from ..reading.decoding import decode_text
from ..runtime.errors import InputError, check_choice, check_count
from .grid import MOST_TIMES, check_times
from .values import check_number, check_table, check_value, cosine_pace, stated_observation

_REQUIRED = ("times", "model", "noise", "analysis")
_PASSED_ON = ("replicates", "seed", "alpha", "dtype", "analysis", "vary", "change", "missing")
_MOST_BYTES = 2**23


def read_document(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with pathlib.Path(path).open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the study file {path}: {error.strerror}.") from None
    if len(raw) > _MOST_BYTES:
        raise InputError(f"{path} is too large to be a study file.")
    text = decode_text(raw)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        pasted = any(mark in text for mark in "\u201c\u201d\u2018\u2019\xa0\u2212")
        hint = " It holds curly quotes or other typographic marks; type plain ones." * pasted
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None


def study_arguments(document: Mapping[str, Any]) -> dict[str, Any]:
    keys = dict.fromkeys([*_REQUIRED, *_PASSED_ON, "pace", "process_noise", "observation"])
    document = check_table("the study file", document, keys, _REQUIRED)
    times = check_times(_times(document["times"]))
    passed_on = {key: document[key] for key in _PASSED_ON if key in document}
    return {"process": _process(document, times[0]), "times": times} | passed_on


def _times(times: Any) -> list[float]:
    if isinstance(times, list):
        return [check_number("A time", time) for time in times]
    if not isinstance(times, Mapping):
        raise InputError("times must be a list, or a range such as { start = 0, stop = 39, step = 1 }.")
    stated = check_table("times", times, ("start", "stop", "step", "repeats"), ("start", "stop"))
    table = {"step": 1, "repeats": 1} | stated
    repeats = check_count("The repeats of times", table["repeats"])
    start, stop, step = (check_number(f"The {key} of times", table[key]) for key in ("start", "stop", "step"))
    if step <= 0 or not 0 <= (stop - start) / step * repeats < MOST_TIMES:
        raise InputError(
            f"times must run forwards, by a positive step, and hold at most {MOST_TIMES:,} times."
        )
    count = math.floor((stop - start) / step + 1e-9) + 1
    return [float(f"{start + index * step:.15g}") for index in range(count) for _ in range(repeats)]


def _process(document: Mapping[str, Any], first_time: float) -> Process:
    def numbers(key: str, required: list[str], optional: list[str]) -> dict[str, Any]:
        """A value that is varied need not be stated as well."""
        stated, vary = check_table(f"[{key}]", document[key], required + optional), document.get("vary")
        for name, values in vary.items() if isinstance(vary, Mapping) else ():
            if name in required and isinstance(values, list) and values:
                stated.setdefault(name, values[0])
        check_table(f"[{key}]", stated, stated, required)
        return {name: check_value(name, value) for name, value in stated.items() if name != "name"}

    table = document["model"]
    name = table.get("name", DEFAULT_MODEL) if isinstance(table, Mapping) else DEFAULT_MODEL
    kind = MODELS[check_choice("model", name.lower() if isinstance(name, str) else name, MODELS)]
    fields = [field.name for field in dataclasses.fields(kind)]
    model = numbers("model", [*fields, "initial"], ["name", "origin"])
    return Process(
        kind(**{field: model[field] for field in fields}),
        model["initial"],
        OUNoise(**numbers("noise", ["sigma"], ["phi", "rho", "omega"])),
        model.get("origin", first_time),
        cosine_pace(document["pace"]) if "pace" in document else None,
        ProcessNoise(**numbers("process_noise", ["tau"], [])) if "process_noise" in document else None,
        stated_observation(document.get("observation")),
    )
