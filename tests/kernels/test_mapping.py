"""Batches through a kernel: lengths, shared arrays, repeated steps, threads, the cache and Ctrl-C."""

import signal
import threading
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kernels.both_ways import assert_alike, assert_as_vmap, by_vmap, fused, reals

import lvjax as lv
from lvjax.kernels import mapping, native


@mapping.along("times")
class Record(NamedTuple):
    values: Any
    weight: Any


def smooth(record, matrix):
    def step(old, row):
        new = jnp.tanh(matrix @ old + row.values * row.weight)
        return new, new

    last, path = lax.scan(step, lax.index_in_dim(record.values, 0, keepdims=False), record, reverse=True)
    misses = (
        jnp.concatenate([path @ matrix, lax.slice_in_dim(record.values, 1, 3, axis=1)], axis=1)
        - record.weight[:, None]
    )
    return last, misses, misses.max(axis=0), jnp.sum(path**2), (path > 0).all(axis=1), record.values


def collatz(limit, state):
    """Now and then it says that its cost has changed."""
    number, turns, total = state
    number = jnp.where(number % 2, 3 * number + 1, number // 2)
    again = ((number > 1) & (turns < limit)) * jnp.where(number % 5, 1, -number)
    return (number, turns + 1, total + jnp.log(number.astype(total.dtype))), again


def collatz_starts(count, dtype=np.float64):
    return np.array([60], np.int32), (
        np.arange(2, count + 2, dtype=np.int32),
        np.zeros(1, np.int32),
        np.zeros(1, dtype),
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_one_compilation_serves_every_length_whichever_arrays_are_shared(dtype):
    rng, before = np.random.default_rng(0), mapping._compiled.cache_info().misses
    for length, counts in [(2, (9, 1, 9)), (37, (1, 5, 1)), (1000, (1, 1, 1))]:
        record = Record(reals(rng, dtype, counts[0], length, 3), reals(rng, dtype, counts[1], length))
        assert_as_vmap(smooth, record, reals(rng, dtype, counts[2], 3, 3) / 20, roundings=100, floor=1)
    assert mapping._compiled.cache_info().misses == before + 1


@pytest.mark.parametrize(
    "function",
    [
        lambda record: jnp.sort(record.values),
        lambda record: record.weight[::-1],
        lambda record: record.weight[-1],
        lambda record: record.weight.mean(),
        lambda record: jnp.cumsum(record.weight),
        lambda record: record.values[0].at[(record.weight[0] > 0) * 1].set(0),
    ],
)
def test_what_no_kernel_can_hold_goes_to_xla(function):
    record = Record(*(reals(np.random.default_rng(0), np.float64, 3, 5, *rest) for rest in ([2], [])))
    assert_alike(mapping.for_each(function, record), by_vmap(function, record), roundings=4, floor=1)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_each_member_repeats_until_it_has_finished(dtype):
    def to_the_end(limit, state):
        return lax.while_loop(lambda old: old[1] != 0, lambda old: collatz(limit, old[0]), (state, 1))[0]

    starts = collatz_starts(300, dtype)
    found, expected = fused(collatz, *starts, mapper=mapping.repeat_each), by_vmap(to_the_end, *starts)
    assert found[1][:6].tolist() == [1, 7, 2, 5, 8, 16]
    assert_alike(found, expected, roundings=20)
    with lv.computing(backend="xla"):
        assert_alike(mapping.repeat_each(collatz, *starts), expected, roundings=20)


def test_a_members_bits_depend_on_neither_its_batch_nor_the_threads():
    def ends(numbers, threads):
        limit, (_, *rest) = collatz_starts(1)
        with lv.computing(threads=threads):
            return np.array(fused(collatz, limit, (numbers, *rest), mapper=mapping.repeat_each))

    numbers = np.arange(2, 20_000, dtype=np.int32)
    whole = ends(numbers, 1)
    for part, threads in [(np.s_[::-1], 3), (np.s_[25:26], 1), (np.s_[5::1000], 8)]:
        assert (ends(numbers[part], threads) == whole[:, part]).all()


def test_only_a_whole_file_of_this_kernel_and_processor_is_used(
    tmp_path, monkeypatch, forget_kernels, request
):
    folder, x = jax.config.jax_compilation_cache_dir, np.arange(5.0)
    request.addfinalizer(lambda: jax.config.update("jax_compilation_cache_dir", folder))
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))

    def new_files(function, expected):
        before = set(tmp_path.glob("*.kernel"))
        forget_kernels()
        assert (fused(function, x) == expected).all()
        return set(tmp_path.glob("*.kernel")) - before

    (file,), (other,) = new_files(lax.neg, -x), new_files(lax.square, x * x)
    content, inode = file.read_bytes(), file.stat().st_ino
    assert not new_files(lax.neg, -x)
    assert file.stat().st_ino == inode
    for spoilt in (b"", content[:-100], content[:200] + bytes(200) + content[400:], other.read_bytes()):
        file.write_bytes(spoilt)
        assert not new_files(lax.neg, -x)
        assert file.read_bytes() == content
    features = native.processor()[1]
    monkeypatch.setattr(native, "processor", lambda: ("generic", features))
    assert new_files(lax.neg, -x)


def count_down(left):
    return left - 1, (left > 1) * 1


@pytest.mark.parametrize("threads", [1, 3])
def test_ctrl_c_stops_a_long_kernel_and_its_threads_within_a_second(threads):
    fused(count_down, np.ones(1), mapper=mapping.repeat_each)
    others, pressed = set(threading.enumerate()), []

    def press():
        pressed.append(time.perf_counter())
        signal.raise_signal(signal.SIGINT)

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    try:
        threading.Timer(0.2, press).start()
        with lv.computing(threads=threads), pytest.raises(KeyboardInterrupt):
            fused(count_down, np.full(64, 1e9), mapper=mapping.repeat_each)
    finally:
        signal.signal(signal.SIGINT, usual)
    for thread in set(threading.enumerate()) - others:
        thread.join(2)
    assert time.perf_counter() - pressed[0] < 1
