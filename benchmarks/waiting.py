"""How long a new process waits for its first fit, beside stock Diffrax + Optimistix (Linux).

    python benchmarks/waiting.py

Times are of whole processes, imports included. lvjax searches and fits hare-lynx; the stock tools compile and
run one local fit of the same length, started at the truth.
"""

import os
import pathlib
import subprocess
import sys
import tempfile

import numpy as np
from common import machine, timed

STOCK = """
import jax, stock, common, numpy
jax.config.update("jax_enable_x64", True)
process, times = common.case(pairs=21)
series = numpy.log(numpy.loadtxt(FILE, delimiter=",", skiprows=1)[None, :, 1:])
stock.optimistix_refit(process, times)(series).block_until_ready()
"""


def seconds(arguments, cache):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "EQX_"))}
    options = {"cwd": pathlib.Path(__file__).parent, "env": environment | {"XDG_CACHE_HOME": cache}}
    return timed(
        lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True, **options)
    )[0]


def one_round():
    with tempfile.TemporaryDirectory() as cache:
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
        return {name: seconds(arguments, cache) for name, arguments in commands.items()}


def main():
    print(machine())
    rounds = [one_round() for _ in range(2)]
    for name in rounds[0]:
        print(f"{name:34}{np.min([times[name] for times in rounds]):6.1f} s")


if __name__ == "__main__":
    main()
