"""A user's JAX function of one series, as the analysis of a study."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...data.series import Series
from ...kernels.batching import chunk_size, map_chunks
from ...kernels.compiling import compiled
from ...runtime.errors import InputError
from ..identity import program_digest, qualified_name
from ..scenario import Scenario
from .analysis import ENDS, OK, Analysis, Columns

_RESERVED = ("scenario", "replicate", "status", "extremity", "resampled_extremity", "failed_resamples")
_RESERVED_RATES = ("replicates", "failed", "power", "power_all")  # a yes-or-no result joins these columns
_MOST_OUTPUTS = 1000
_NOT_FINITE = "the function's result is not finite"


@dataclasses.dataclass(frozen=True)
class OwnFunction(Analysis):
    """Equal to another if it computes the same. So a worker, which gets a new copy with every block, compiles
    once; and a function whose global variables have changed is compiled again."""

    function: Callable[[Series], Any] = dataclasses.field(compare=False)
    name: str = dataclasses.field(compare=False)
    digest: str
    unsummarised = ()

    def run(self, scenario: Scenario, data: Series, numbers: np.ndarray) -> Columns:
        kernel = functools.partial(compiled(_each, self), data.times)
        size = chunk_size(len(numbers), on_cpu=int(np.clip(2**16 // len(data.times), 1, 256)))
        outputs = map_chunks(lambda counts: kernel(*counts), (data.prey, data.predator), size=size)
        # An interval may be open at an end.
        faults = [np.isnan(v) if k.endswith(ENDS) else ~np.isfinite(v) for k, v in outputs.items()]
        failed = np.any(faults, axis=0)
        if "pvalue" in outputs and not np.all((outputs["pvalue"] >= 0) & (outputs["pvalue"] <= 1) | failed):
            raise InputError("The function returned a pvalue outside 0 to 1.")
        return {"status": np.array([OK, _NOT_FINITE], object)[failed.astype(int)]} | outputs


def _each(own: OwnFunction, times: Array, prey: Array, predator: Array) -> dict[str, Array]:
    return jax.vmap(functools.partial(_named_outputs, own.function, times))(prey, predator)


def _named_outputs(function: Callable[[Series], Any], *columns: Array) -> dict[str, Array]:
    result = function(Series(*columns))  # type: ignore[arg-type]
    named = result._asdict() if hasattr(result, "_asdict") else result
    outputs: dict[str, Array] = {}
    for name, value in (named if isinstance(named, Mapping) else {"value": named}).items():
        try:
            array = jnp.asarray(value)
        except (TypeError, ValueError):
            raise InputError(f"The function must return numbers or a dict of them, not {value!r}.") from None
        if not isinstance(name, str) or name in _RESERVED + _RESERVED_RATES * (array.dtype == bool):
            raise InputError(f"A result of the function cannot be called {name!r}.")
        if array.dtype.kind == "c" or len(outputs) + array.size > _MOST_OUTPUTS:
            raise InputError(f"The function may return at most {_MOST_OUTPUTS} numbers, all real.")
        for index in np.ndindex(array.shape):
            outputs["_".join([name, *map(str, index)])] = array[index]
    if not outputs:
        raise InputError("The function returned nothing.")
    return outputs


def own_analysis(function: Callable[[Series], Any], lengths: Iterable[int]) -> Analysis:
    """For series of the given lengths."""
    try:
        digests = [
            program_digest(functools.partial(_named_outputs, function), *np.ones((3, length)))
            for length in sorted(set(lengths))
        ]
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "The analysis must be a JAX function of one Series: write it with jax.numpy, and with "
            f"jnp.where in place of if. JAX reports: {str(error).splitlines()[0]}"
        ) from error
    return OwnFunction(function, qualified_name(function), " ".join(digests))
