"""Draws the README's two pictures into docs/images."""

import pathlib

import numpy as np
from PIL import Image  # comes with Matplotlib

import lvjax as lv

FOLDER = pathlib.Path(__file__).parents[1] / "docs" / "images"
MODEL = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)
PROCESS = lv.Process(MODEL, initial=(33, 6), noise=lv.OUNoise(sigma=0.25, phi=0.5, rho=0.3))
TEST = {"name": "efficiency-test", "null": 0.8, "alternative": "greater", "shortcut": True}


def save(ax, name):
    """A palette of few colours keeps the file small."""
    ax.figure.savefig(FOLDER / name, dpi=110)
    with Image.open(FOLDER / name) as image:
        small = image.convert("RGB").quantize(128, dither=Image.Dither.NONE)
    small.save(FOLDER / name, optimize=True)


if __name__ == "__main__":
    save(lv.plot_fit(lv.fit(lv.example("hare_lynx"))), "fit.png")
    vary = {"efficiency": np.linspace(0.8, 1.8, 6).round(1).tolist(), "n": [25, 50, 100]}
    curve = lv.power_curve(PROCESS, range(100), TEST, vary=vary, replicates=1000, seed=1)
    print(curve)
    save(lv.plot_power_curve(curve), "power.png")
