"""Keeps compiled programs on the disk between runs. Nothing here imports JAX."""

import contextlib
import importlib
import os
import pathlib
import re
import sys
import time

import platformdirs

_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
_LAST_CHECK = "lvjax-last-check"  # holds a time; entries that have not changed since then are whole
_CLOCK_SLACK = 2  # seconds, since some file systems keep coarse times
_ZSTANDARD_MARK = b"\x28\xb5\x2f\xfd"


def use_compilation_cache() -> pathlib.Path | None:
    """Keep compiled programs between runs, as the command line does. Call it once, before the analyses.

    This turns on JAX's persistent cache for the whole process, and removes damaged entries from it. The
    folder is the one that JAX was given, as by `JAX_COMPILATION_CACHE_DIR`, or else one in your user cache.

    Returns:
        The folder, or None if it cannot be written.
    """
    jax = sys.modules.get("jax")
    chosen = jax.config.jax_compilation_cache_dir if jax else os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if chosen is not None and (not chosen or "://" in chosen):
        return None  # turned off, or remote and so left to JAX
    try:
        folder = pathlib.Path(chosen or platformdirs.user_cache_path("lvjax", appauthor=False) / "compiled")
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        _remove_damaged_entries(folder)
    except OSError:
        return None
    # JAX reads its variables only when it is imported.
    least_seconds = os.environ.get("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if jax:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", float(least_seconds))
    else:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = least_seconds
    return folder


def _remove_damaged_entries(folder: pathlib.Path) -> None:
    """JAX writes an entry in place and never replaces one, so it would compile a cut-off one for ever."""
    now, record = int(time.time()), folder / _LAST_CHECK
    try:
        checked = int(record.read_bytes())
    except (OSError, ValueError):
        checked = 0
    for entry in folder.iterdir():
        if _ENTRY.fullmatch(entry.name):
            with contextlib.suppress(OSError):  # another run may be writing or removing it
                status = entry.stat()
                trusted = status.st_size > 0 and max(status.st_mtime, status.st_ctime) < checked <= now
                if not trusted and not _is_whole(entry.read_bytes()):
                    entry.unlink()
    record.write_text(str(now - _CLOCK_SLACK))


def _is_whole(content: bytes) -> bool:
    """JAX compresses with Zstandard where that is installed, and otherwise with zlib."""
    for library in ("compression.zstd", "zstandard") if content.startswith(_ZSTANDARD_MARK) else ("zlib",):
        try:
            return bool(importlib.import_module(library).decompress(content))
        except ImportError:
            continue
        except Exception:  # each library has an error of its own
            return False
    return True  # it belongs to another environment
