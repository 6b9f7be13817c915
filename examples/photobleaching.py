"""Fit diffusion to images of a bleached spot that recovers.

    python examples/photobleaching.py FOLDER [MICROMETRES_PER_PIXEL]

FOLDER holds one table of brightness for each image, named by its second, as frame_035s.csv. The
model is `d^alpha u = D lap u` between sealed walls, with a finite volume for each pixel, and it
starts from the first image. That image's noise enters every prediction, which the errors leave
out. Where the spot's edge is only a few pixels wide, the fit warns that the grid matters. Needs
the extra `plot`.
"""

import re
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def read_frames(folder):
    """The seconds since the first image, and the images, of shape (t, x, y)."""
    paths = {float(re.sub(r"[^\d.]", "", p.stem)): p for p in Path(folder).glob("frame_*s.csv")}
    if len(paths) < 2:
        raise FileNotFoundError(f"{folder} must hold at least two files such as frame_035s.csv")
    seconds = np.array(sorted(paths))
    return seconds - seconds[0], np.array([np.loadtxt(paths[t], delimiter=",").T for t in seconds])


def main(folder, pixel=4.448, steps=48, output="."):
    t, frames = read_frames(folder)
    x, y = ((np.arange(count) + 0.5) * pixel for count in frames.shape[1:])
    data = jf.Observations(t=t[1:], x=x, y=y, u=frames[1:])

    def model(params):
        problem = jf.Problem(
            domain=[(0, x.size * pixel), (0, y.size * pixel)],
            alpha=params.get("alpha", 1.0),
            diffusion=params["D"],
            initial=frames[0],
            boundary=jf.Flux(),
        )
        pixels = jf.FiniteVolume((x.size, y.size))
        return jf.solve(problem, jf.Graded(t[-1], steps), pixels, save_at=t[1:])

    bounds = {"D": (0.0, None)}
    results = {
        "classical": jf.fit(model, {"D": 1.0}, data, bounds=bounds),
        "fractional": jf.fit(
            model, {"D": 2.0, "alpha": 0.9}, data, bounds=bounds | {"alpha": (0.1, 1.0)}
        ),
    }
    for name, result in results.items():
        print(f"\n--- The {name} model ---\n{result.summary()}")
    figure, picture = results["classical"].plot(), Path(output, "photobleaching.png")
    figure.savefig(picture, dpi=80)
    plt.close(figure)
    print(f"\nSaved {picture}")
    return results


if __name__ == "__main__":
    main(sys.argv[1], *map(float, sys.argv[2:])) if len(sys.argv) in (2, 3) else sys.exit(__doc__)
