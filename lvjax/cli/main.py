"""The `lvjax` command. Nothing here imports JAX, so help and usage errors are instant."""

import gc
import importlib
import os
import pkgutil
import shlex
import sys
import warnings
from typing import Any

import click

from ..runtime.cache import use_compilation_cache
from ..runtime.errors import InputError, LvjaxWarning
from . import commands
from .output import tell
from .reporting import COMMAND, WARNINGS
from .waiting import OwnProcess, watch_for_interrupt


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(module.name for module in pkgutil.iter_modules(commands.__path__))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        return importlib.import_module(f"{commands.__name__}.{cmd_name}").command

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        ctx.meta[COMMAND] = shlex.join(["lvjax", *map(str, args)])
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        heard = ctx.meta[WARNINGS] = []

        def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
            if issubclass(category, LvjaxWarning):
                heard.append(str(message))
            tell(f"Warning: {message}")

        with warnings.catch_warnings():
            warnings.simplefilter("default", LvjaxWarning)
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except InputError as error:
                tell(f"Error: {error}")
            except MemoryError:
                tell("Error: There is not enough memory. Use fewer replicates or times.")
            except BrokenPipeError:
                raise
            except OSError as error:
                tell(f"Error: {error.strerror or error}" + (f": {error.filename}" if error.filename else ""))
        ctx.exit(2)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="lvjax")
def cli() -> None:
    """Statistics of predator-prey cycles. Try: lvjax analyze hare_lynx"""


def main() -> None:
    gc.set_threshold(200_000, 20, 50)  # importing and tracing make millions of objects, and little garbage
    os.environ.setdefault("EQX_ON_ERROR", "off")  # Diffrax's checks are callbacks, which cannot be cached
    use_compilation_cache()
    watch_for_interrupt()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        cli(prog_name="lvjax", obj=OwnProcess())
    finally:
        gc.freeze()  # spares the last collection, at exit
