"""Run by test_devices.py on a file of counts, with several virtual devices. Prints its findings as JSON."""

import json
import re
import sys
import threading

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from lvjax.fitting.rounds import lane_logs
from reference import standard_process

import lvjax as lv
from lvjax.engine.known import level_difference
from lvjax.engine.likelihoods.exact import error_law_at
from lvjax.engine.refinement import Iterates, Precision, Rules, checked_fit
from lvjax.fitting.batches import log_rows
from lvjax.fitting.setup import pose
from lvjax.inference.resampling import draw_kernel
from lvjax.kernels import batching
from lvjax.kernels.compiling import padded
from lvjax.process.simulation import simulate_kernel

SHARED, FIRST, LAST = PartitionSpec(), PartitionSpec("replicates"), PartitionSpec(None, "replicates")
PROCESS, TIMES, COUNT = standard_process(), np.arange(40.0), 16


def kernels():
    """Each with its arguments, and how those are split over the devices."""
    data = lv.Series(TIMES, *np.load(sys.argv[1]))
    problem, start = pose(data, start=PROCESS)
    rows, points = np.arange(COUNT), np.tile(start, (COUNT, 1))
    mean = np.log([data.prey[0], data.predator[0]]).T
    numbers, seed, psi = rows.astype(np.uint32), np.uint64(0), points[:, problem.psi]
    errors, paths = padded(log_rows(data, rows) - mean.T, np.nan), padded(log_rows(data, rows))
    rules = Rules.of(problem.constraints, Precision(1e-8, 1e-8), float, iterations=60)

    def fit(*arguments):
        return checked_fit(problem.curve, problem.likelihood, True, *arguments).result

    def draw(*lanes):
        return draw_kernel(problem.likelihood, problem.grid, None, *lanes)

    return {
        "simulate": (
            simulate_kernel,
            (mean, np.diff(TIMES), np.int64(len(TIMES)), PROCESS.noise, seed, numbers),
            (*[SHARED] * 5, FIRST),
        ),
        "test": (jax.vmap(level_difference), (errors, error_law_at(problem.grid, psi)), (FIRST, FIRST)),
        "resample": (draw, (seed, numbers, numbers, psi, paths, np.isnan(paths)), (SHARED, *[FIRST] * 5)),
        "fit": (
            fit,
            (problem.grid, rules, lane_logs(data, rows), Iterates.at(rows, points, level=4)),
            (SHARED, SHARED, LAST, FIRST),
        ),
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
        return found | {"llf": result.llf.tolist()}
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
