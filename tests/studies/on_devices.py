"""Run by test_devices.py on a file of counts, with several virtual devices. Prints its findings as JSON."""

import json
import re
import sys
import threading

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from reference import standard_process

import lvjax as lv
from lvjax.engine.batched import fit_each, for_all
from lvjax.engine.known import ErrorRows, level_difference
from lvjax.engine.refinement import BATCH, Rules
from lvjax.fitting.batches import log_rows
from lvjax.fitting.setup import pose
from lvjax.inference.resampling import draw_kernel
from lvjax.kernels import batching
from lvjax.process.simulation import simulate_kernel

SHARED, FIRST = PartitionSpec(), PartitionSpec("replicates")
PROCESS, TIMES, COUNT = standard_process(), np.arange(40.0), 16


def kernels():
    """Each with its arguments, and how those are split over the devices."""
    data = lv.Series(TIMES, *np.load(sys.argv[1]))
    problem, start = pose(data, start=PROCESS)
    rows, points = np.arange(COUNT), np.tile(start, (COUNT, 1))
    mean = np.log([data.prey[0], data.predator[0]]).T
    numbers, seed, psi = rows.astype(np.uint32), np.uint64(0), points[:, problem.psi]
    paths, zero = log_rows(data, rows), np.zeros(1)

    def fit(logs, points):
        cultures = for_all(problem.culture, 2)
        cultures = cultures._replace(grid=cultures.grid.with_counts(logs=logs))
        rules = for_all(Rules.of(BATCH, float))
        return fit_each(problem.likelihood, cultures, rules, points, zero + 4, zero, zero > 0)[0].llf[:, 0]

    def test(errors):
        return level_difference(ErrorRows(errors, 0.5 * (TIMES > 0)), np.full(2, 0.25), 0.3)

    def draw(*lanes):
        return draw_kernel(problem.likelihood, problem.grid, None, *lanes)

    return {
        "simulate": (
            simulate_kernel,
            (mean, np.diff(TIMES), np.int64(len(TIMES)), PROCESS.noise, seed, numbers),
            (*[SHARED] * 5, FIRST),
        ),
        "test": (jax.vmap(test), (paths.mT - mean,), (FIRST,)),
        "resample": (draw, (seed, numbers, numbers, psi, paths, np.isnan(paths)), (SHARED, *[FIRST] * 5)),
        "fit": (fit, (paths.mT[:, None], points[:, None]), (FIRST, FIRST)),
    }


def examine(name, kernel, arguments, splits):
    mesh = Mesh(np.array(jax.devices()), ("replicates",))
    sharded = jax.jit(jax.shard_map(kernel, mesh=mesh, in_specs=splits, out_specs=FIRST, check_vma=False))
    result = sharded(*arguments)
    text = jax.export.export(sharded, platforms=["cuda"])(*arguments).mlir_module()
    found = {
        "shards": min(
            len({str(shard.index) for shard in leaf.addressable_shards}) for leaf in jax.tree.leaves(result)
        ),
        "calls": sorted(set(re.findall(r"custom_call @([\w.]+)", text))),
    }
    if name == "fit":  # the parent has this kernel compiled, and compares
        return found | {"llf": result.tolist()}
    return found | {"error": float(np.abs(np.array(result) - np.array(jax.jit(kernel)(*arguments))).max())}


def devices_given_chunks():
    both = threading.Barrier(2, timeout=60)

    def kernel(chunk):
        both.wait()  # so that one quick thread cannot take both chunks
        return np.array([jax.device_put(chunk).device.id])

    return sorted(batching.map_chunks(kernel, np.zeros(2), size=1).tolist())


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    with jax.enable_x64(True):
        findings = {name: examine(name, *parts) for name, parts in kernels().items()}
    print(json.dumps({"kernels": findings, "devices_used": devices_given_chunks()}))
