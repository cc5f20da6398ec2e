"""Keeps traced programs on the disk, so that a later run need not trace them again.

JAX's cache finds a compiled program by its trace, and tracing takes most of the time that is then left. Here
a trace is found by all that it depends on, which is known only for kernels that run no code of a user's.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import inspect
import json
import os
import pathlib
import re
import sys
import zlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .errors import InputError
from .files import atomic

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "numpy")
_SETTINGS = ("JAX_", "EQX_")  # the variables of the environment that can change a trace
_NAMELESS = re.compile(r"<locals>|<lambda>| at 0x")  # in the `repr` of what may differ from run to run


def with_kept_trace(kernel: Callable[..., Any], static: tuple[Any, ...], folder: pathlib.Path) -> Any:
    """The kernel with its first arguments bound, to go directly under `jit`. It returns arrays in tuples."""
    function = functools.partial(kernel, *static)
    names = [
        (one.__module__, one.__qualname__) if inspect.isfunction(one) else one for one in (kernel, *static)
    ]

    def wrapped(*args: Any) -> Any:
        shapes = jax.eval_shape(lambda *values: values, *args)
        identity = f"{names} {jax.tree.flatten(shapes)} {jax.dtypes.canonicalize_dtype(float)}"
        if _NAMELESS.search(identity):
            return function(*args)
        file = folder / f"{hashlib.sha256((_surroundings() + identity).encode()).hexdigest()}.trace"
        try:
            trace = zlib.decompress(file.read_bytes())
        except (OSError, zlib.error):  # absent or damaged
            trace = _encoded(jax.export.export(jax.jit(function))(*shapes))
            with contextlib.suppress(InputError), atomic(file) as stream:  # a full disk costs only time
                stream.write(zlib.compress(trace))
        # A new trace is decoded too, so that every run asks JAX's cache for the same program.
        return _decoded(trace, shapes).call(*args)

    wrapped.__name__ = kernel.__name__
    return wrapped


@functools.cache
def _surroundings() -> str:
    """The digest covers this file, so it is also the version of the stored format."""
    digest = hashlib.sha256()
    for source in sorted(pathlib.Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    settings = sorted(item for item in os.environ.items() if item[0].startswith(_SETTINGS))
    versions = [importlib.metadata.version(name) for name in _LIBRARIES]
    return f"{digest.hexdigest()} {versions} {settings} {jax.default_backend()}"


def _encoded(program: jax.export.Exported) -> bytes:
    """A line of JSON on the arguments that are used and on the results, then the StableHLO."""
    results = _outline(jax.tree.unflatten(program.out_tree, program.out_avals))
    header = json.dumps([list(program.module_kept_var_idx), results])
    return header.encode() + b"\n" + program.mlir_module_serialized


def _decoded(trace: bytes, shapes: tuple[Any, ...]) -> jax.export.Exported:
    """The stored program takes the place of one with the same arguments and results, which does nothing."""
    header, _, module = trace.partition(b"\n")
    used, results = json.loads(header)
    blank = jax.export.export(jax.jit(lambda *_: _zeros(results)))(*shapes)
    return dataclasses.replace(blank, mlir_module_serialized=module, module_kept_var_idx=tuple(used))


def _outline(results: Any) -> Any:
    if results is None:
        return None
    if not isinstance(results, tuple | list):
        return {"shape": results.shape, "dtype": results.dtype.name}
    kind = type(results)
    return {"module": kind.__module__, "name": kind.__name__, "parts": [_outline(part) for part in results]}


def _zeros(outline: Any) -> Any:
    if outline is None:
        return None
    if "parts" not in outline:
        return jnp.zeros(**outline)
    kind = getattr(sys.modules[outline["module"]], outline["name"])
    return getattr(kind, "_make", kind)(map(_zeros, outline["parts"]))
