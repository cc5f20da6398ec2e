"""How long a new process waits for its result, imports included (Linux).

    taskset -c 0 python benchmarks/waiting.py
    git worktree add ../before COMMIT
    taskset -c 0 python benchmarks/waiting.py --against ../before --file counts.csv

The first form times a search beside stock Diffrax + Optimistix, which compile and run one local fit of the
same length from the truth. The second times a whole report, in turns with another checkout of lvjax.
"""

import argparse
import os
import pathlib
import subprocess
import sys
import tempfile

import numpy as np
from common import machine, timed

HERE = pathlib.Path(__file__).resolve().parent
STOCK = """
import jax, stock, common, numpy
jax.config.update("jax_enable_x64", True)
process, times = common.case(pairs=21)
series = numpy.log(numpy.loadtxt(FILE, delimiter=",", skiprows=1)[None, :, 1:])
stock.optimistix_refit(process, times)(series).block_until_ready()
"""


def seconds(arguments, cache, checkout=HERE.parent):
    """On the clock, and on the CPU."""
    unusual = "JAX_", "EQX_", "PYTHONDONTWRITEBYTECODE"  # an installed package has its bytecode
    environment = {name: value for name, value in os.environ.items() if not name.startswith(unusual)}
    environment |= {"XDG_CACHE_HOME": cache, "PYTHONPATH": str(checkout)}
    command, used = [sys.executable, *arguments], sum(os.times()[2:4])
    clock = timed(lambda: subprocess.run(command, check=True, capture_output=True, cwd=HERE, env=environment))
    return clock[0], sum(os.times()[2:4]) - used


def first_fits(cache):
    short, other = f"{cache}/short.csv", f"{cache}/other.csv"
    for file, times in ((short, "0:20"), (other, "0:49")):
        seconds(["-m", "lvjax", "simulate", "--times", times, "--out", file], f"{cache}/unused")
    commands = {
        "stock tools, one local fit": ["-c", f"FILE = {short!r}\n{STOCK}"],
        "lvjax fit hare_lynx, first run": ["-m", "lvjax", "fit", "hare_lynx"],
        "the same again": ["-m", "lvjax", "fit", "hare_lynx"],
        "another series, of 50 pairs": ["-m", "lvjax", "fit", other],
        "lvjax --help": ["-m", "lvjax", "--help"],
    }
    return {name: seconds(arguments, cache)[0] for name, arguments in commands.items()}


def reports(cache, file, other):
    def report(name, checkout):
        arguments = ["-m", "lvjax", "analyze", file, "--out", f"{cache}/{name}-report"]
        return seconds(arguments, f"{cache}/{name}", checkout)

    runs = "first run", "from the cache"
    return {run: [report("other", other), report("this", HERE.parent)] for run in runs}


def least(measure, rounds, *arguments):
    """Each round starts with an empty cache."""
    found = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            found.append(measure(cache, *arguments))
    return {name: np.min([times[name] for times in found], axis=0) for name in found[0]}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--against", type=pathlib.Path, help="the checkout to compare the report with")
    parser.add_argument("--file", type=os.path.abspath, help="the report's counts; by default hare_lynx")
    parser.add_argument("--rounds", type=int, default=2)
    options = parser.parse_args()
    print(machine())
    if options.against is None:
        for name, wait in least(first_fits, options.rounds).items():
            print(f"{name:34}{wait:6.1f} s")
        return
    if not (options.against / "lvjax" / "__init__.py").exists():
        sys.exit(f"{options.against} is no checkout of lvjax.")
    print(f"{'lvjax analyze':16}  other, s   this, s   share  other, CPU  this, CPU   share")
    waits = least(reports, options.rounds, options.file or "hare_lynx", options.against.resolve())
    for name, (before, now) in waits.items():
        clock, cpu = now / before
        print(
            f"{name:16}{before[0]:10.1f}{now[0]:10.1f}{clock:8.0%}{before[1]:12.1f}{now[1]:11.1f}{cpu:8.0%}"
        )


if __name__ == "__main__":
    main()
