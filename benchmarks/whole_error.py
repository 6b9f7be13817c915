"""The whole error of `solve(problem, t_end, rtol=rtol)`, as a multiple of its tolerance.

    python benchmarks/whole_error.py [1d | stepped | 2d | 3d]

The error is the largest over space, and over times from a thousandth of the run after the start and
each jump, against the references of `whole_error_cases.py`.
"""

import sys
import time
import warnings

import jax
from whole_error_cases import CASES

import jaxfrac as jf

TOLERANCES = (1e-2, 1e-4, 1e-7)
STEPPED = "daily wave", "brief strip", "string", "Fisher's wave", "bistable front", "wetting"


def group_of(name, case):
    return "stepped" if name in STEPPED else f"{len(case.places)}d"


def error_ratio(case, rtol):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solution = jf.solve(case.problem, case.t_end, rtol=rtol)
    return case.errors(solution).max() / rtol


def main(groups):
    jax.config.update("jax_enable_x64", True)
    worst = 0.0
    for name, build in CASES.items():
        if groups and group_of(name, build()) not in groups:
            continue
        case, start = build(), time.perf_counter()
        tolerances = sorted({max(rtol, case.least_rtol) for rtol in TOLERANCES}, reverse=True)
        ratios = [error_ratio(case, rtol) for rtol in tolerances]
        shown = "  ".join(f"{r:.0e}: {q:<8.2g}" for r, q in zip(tolerances, ratios, strict=True))
        print(f"{name:32}{shown:54}{time.perf_counter() - start:5.1f} s", flush=True)
        worst = max(worst, *ratios)
        jax.clear_caches()
    print(f"The worst ratio is {worst:.2g}.")


if __name__ == "__main__":
    main(sys.argv[1:])
