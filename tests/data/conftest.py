import pathlib

import pytest


@pytest.fixture(scope="session")
def inputs():
    """The folder of small made-up files."""
    return pathlib.Path(__file__).parent / "inputs"


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file and return its path."""

    def save(content, name="counts.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save
