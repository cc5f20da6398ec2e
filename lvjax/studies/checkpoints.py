"""Finished blocks on the disk, one NumPy archive each. Results are read back a column at a time."""

import dataclasses
import json
import pathlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..files import atomic
from .analyses.analysis import Columns
from .plan import Block
from .running import Finished


@dataclasses.dataclass(frozen=True)
class Checkpoints:
    folder: pathlib.Path
    fingerprint: str

    def path(self, block: Block) -> pathlib.Path:
        return self.folder / f"{block.scenario:05d}-{block.first:08d}.npz"

    def _tag(self, block: Block) -> list[Any]:
        return [self.fingerprint, *block]

    def save(self, finished: Finished) -> None:
        block, columns, environment, path_counts = finished
        codes, causes = pd.factorize(columns["status"])
        header = {"tag": self._tag(block), "names": list(columns), "causes": list(causes)}
        text = json.dumps(header | {"environment": environment, "path_counts": path_counts})
        arrays = (columns | {"status": codes.astype(np.int8)}).values()
        with atomic(self.path(block)) as file:
            np.savez(file, *arrays, header=np.array(text), allow_pickle=False)

    def is_sound(self, block: Block) -> bool:
        """Whether the block is there, is this study's, and passes the archive's checksums."""
        try:
            return self.header(block)["tag"] == self._tag(block) and bool(self.read(block))
        except Exception:  # damage shows as an error of zipfile, NumPy, JSON or the system
            return False

    def load(self, block: Block) -> Finished:
        header = self.header(block)
        return Finished(block, self.read(block), header["environment"], header.get("path_counts", {}))

    def header(self, block: Block) -> dict[str, Any]:
        with self.path(block).open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return json.loads(str(archive["header"]))

    def read(self, block: Block, names: Iterable[str] | None = None) -> Columns:
        with self.path(block).open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            columns = {
                name: archive[f"arr_{header['names'].index(name)}"] for name in names or header["names"]
            }
        if "status" in columns:
            columns["status"] = np.array(header["causes"], object)[columns["status"]]
        return columns
