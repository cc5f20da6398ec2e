"""Finished blocks on the disk, one NumPy archive each. Results are read back a column at a time."""

import collections
import dataclasses
import io
import json
import pathlib
from collections.abc import Iterable
from typing import IO, Any

import numpy as np
import pandas as pd

from ..runtime.files import atomic
from .analyses.analysis import Columns
from .plan import Block
from .running import Finished

_NAMES = "[0-9]" * 5 + "-" + "[0-9]" * 8 + ".npz"


@dataclasses.dataclass(frozen=True)
class Checkpoints:
    folder: pathlib.Path
    fingerprint: str

    def path(self, block: Block) -> pathlib.Path:
        return self.folder / f"{block.scenario:05d}-{block.first:08d}.npz"

    def save(self, finished: Finished) -> None:
        block, columns, places, path_counts = finished
        codes, causes = pd.factorize(columns["status"])
        header = {"tag": [self.fingerprint, *block], "names": list(columns), "causes": list(causes)}
        header |= {"environment": places[0], "others": places[1:], "path_counts": path_counts}
        arrays = (columns | {"status": codes.astype(np.int8)}).values()
        with atomic(self.path(block)) as file:
            np.savez(file, *arrays, header=np.array(json.dumps(header)), allow_pickle=False)

    def survey(self) -> tuple[dict[int, list[Block]], collections.Counter[str]]:
        """Each scenario's sound blocks, in order, and what is wrong with the other files.

        An extension or another release cuts its blocks elsewhere. They serve all the same.
        """
        kept: dict[int, list[Block]] = {}
        faults = collections.Counter[str]()
        for path in sorted(self.folder.glob(_NAMES)):
            if isinstance(found := self._block_or_fault(path), str):
                faults[found] += 1
            elif not (own := kept.setdefault(found.scenario, [])) or found.first >= own[-1].stop:
                own.append(found)
        return kept, faults

    def _block_or_fault(self, path: pathlib.Path) -> Block | str:
        try:
            content = io.BytesIO(path.read_bytes())
        except OSError as error:
            return f"unreadable ({error.strerror})"
        try:
            fingerprint, *place = _contents(content)[0]["tag"]
        except MemoryError:
            raise
        except Exception:  # damage shows as an error of zipfile, NumPy or JSON
            return "damaged"
        if fingerprint != self.fingerprint:
            return "of another study"
        return Block(*place) if path == self.path(Block(*place)) else "renamed"

    def load(self, block: Block, names: Iterable[str] | None = None) -> Finished:
        with self.path(block).open("rb") as file:
            header, columns = _contents(file, names)
        places = [header["environment"], *header.get("others", ())]
        return Finished(block, columns, places, header.get("path_counts", {}))  # lvjax 0.1.0 stored no counts

    def names(self, block: Block) -> list[str]:
        with self.path(block).open("rb") as file:
            return _contents(file, ())[0]["names"]


def _contents(file: IO[bytes], names: Iterable[str] | None = None) -> tuple[dict[str, Any], Columns]:
    with np.load(file, allow_pickle=False) as archive:
        header = json.loads(str(archive["header"]))
        chosen = header["names"] if names is None else names
        columns = {name: archive[f"arr_{header['names'].index(name)}"] for name in chosen}
    if "status" in columns:
        columns["status"] = np.array(header["causes"], object)[columns["status"]]
    return header, columns
