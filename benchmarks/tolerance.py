"""How Adaptive's error compares with its tolerance, on problems with independent references."""

import jax
from references import CASES, error_ratio

jax.config.update("jax_enable_x64", True)

TOLERANCES = 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8


def main():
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


if __name__ == "__main__":
    main()
