"""Adaptive's error against its tolerance, and `estimate_error` against the true error.

python benchmarks/tolerance.py [tolerances] [estimates]
"""

import sys
import warnings

import jax
from references import CASES, error_ratio, estimate_ratio

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

TOLERANCES = 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8


def tolerances():
    print("error / tolerance (steps), for rtol =", *TOLERANCES)
    worst = 0.0
    for name, build in CASES.items():
        case = build()
        for saved in (False, True):
            results = [error_ratio(case, rtol, saved) for rtol in TOLERANCES]
            worst = max(worst, *(ratio for ratio, _ in results))
            label = f"{name}{', save_at' * saved}"
            print(f"{label:38}", *(f"{r:5.2f} ({n:3})" for r, n in results), flush=True)
    print(f"worst ratio: {worst:.2f}")


def estimates():
    print("estimated / true maximum error. Each stepper meets the spaces in turn.")
    ratios = []
    for number, (name, build) in enumerate(CASES.items()):
        case, row = build(), []
        spaces = [jf.FiniteVolume(32), jf.Haar(32), jf.FiniteDifference(32)]
        spaces = spaces[: 4 - len(case.problem.domain)]
        mesh = jf.Graded(case.t_end, 128)
        steppers = [(jf.Adaptive(case.t_end, 1e-3), "radau"), (mesh, "l2-1sigma"), (mesh, "l1")]
        for turn, (time, scheme) in enumerate(steppers, number // 4):
            space = spaces[turn % len(spaces)]
            label = f"({scheme}, {type(space).__name__})"
            try:
                ratios.append(estimate_ratio(case, time, space, scheme=scheme))
                row.append(f"{ratios[-1]:5.2f} {label}")
            except RuntimeError as error:
                row.append(f"fails {label}: {error}")
        print(f"{name:30}", *row, flush=True)
    print(f"from {min(ratios):.2f} to {max(ratios):.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # The grids are coarse on purpose.
    for part in (tolerances, estimates):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
