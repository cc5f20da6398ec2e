import functools

import pytest

from lvjax.kernels import compiling, mapping


@pytest.fixture
def forget_kernels(monkeypatch):
    """Call it to make kernels anew. Those of other tests come back afterwards."""
    return lambda: monkeypatch.setattr(mapping, "_compiled", functools.cache(mapping._compiled.__wrapped__))


@pytest.fixture
def hasty_xla(unoptimised, monkeypatch):
    """lvjax's own programs go unoptimised too, and are kept from other tests."""
    monkeypatch.setattr(compiling, "_options", lambda: unoptimised)
    monkeypatch.setattr(mapping, "compiled", functools.cache(compiling.compiled.__wrapped__))
