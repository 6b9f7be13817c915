"""Fit the classical, two-region and fractional models to a measured breakthrough curve.

    python examples/fit_breakthrough.py FILE [--pulse 3.102 --velocity 37.5 ...]

Time is in pore volumes and length in column lengths. The inlet is held at u = 1 during the pulse,
and the curve is u at x = 1. With the Peclet number P = length * velocity / D:

    classical    R u_t       = u_xx / P - u_x
    fractional   R d^alpha u = u_xx / P - u_x
    two-region   beta R u_t  = u_xx / P - u_x - omega u + omega k int_0^t exp(-k (t - s)) u(s) ds

where k = omega / ((1 - beta) R). The defaults describe tritium in Glendale clay loam, measured by
M. Th. van Genuchten (1974, experiment 3-2) and distributed with the USDA's CXTFIT. Reading the
file needs the extra `data`.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

BOUNDS = {
    "D": (0.0, None),
    "R": (0.0, None),
    "alpha": (0.1, 1.0),
    "beta": (0.01, 0.99),
    "omega": (0.0, None),
}


class Experiment(NamedTuple):
    pulse: float = 3.102
    velocity: float = 37.5
    length: float = 30.0
    retardation: float = 1.0
    dispersion: float | None = None


def classical(params):
    return {"alpha": 1.0, "capacity": params["R"]}


def fractional(params):
    return {"alpha": params["alpha"], "capacity": params["R"]}


def two_region(params):
    beta, omega, retardation = params["beta"], params["omega"], params["R"]
    rate = omega / ((1 - beta) * retardation)
    release = jf.Memory(lambda x, lag: jnp.exp(-rate * lag), weight=-omega * rate)
    return {"alpha": 1.0, "capacity": beta * retardation, "reaction": omega, "memory": release}


def column_models(experiment, t_end, steps, points):
    """For each model's name, its function of the parameters and a first guess."""
    inlet = jf.Dirichlet(lambda x, t: jnp.where(t <= experiment.pulse, 1.0, 0.0))
    mesh = jf.Graded(t_end, steps, breaks=(experiment.pulse,) if experiment.pulse < t_end else ())

    def prepare(terms, guess, held):
        def model(free):
            params = free | held
            problem = jf.Problem(
                domain=(0.0, 3.0),  # long enough to stand for a semi-infinite column
                diffusion=params["D"] / (experiment.length * experiment.velocity),
                velocity=1.0,
                boundary={"left": inlet, "right": jf.Dirichlet(0.0)},
                **terms(params),
            )
            return jf.solve(problem, mesh, jf.Haar(points, order=4))

        return model, {name: value for name, value in guess.items() if name not in held}

    guess = {"D": experiment.length * experiment.velocity / 30, "R": experiment.retardation}
    known = {} if experiment.dispersion is None else {"D": experiment.dispersion}
    return {
        "classical": prepare(classical, guess, {}),
        "two-region": prepare(
            two_region, guess | {"beta": 0.7, "omega": 1.0}, known | {"R": experiment.retardation}
        ),
        "fractional": prepare(fractional, guess | {"alpha": 0.8}, known),
    }


def fit_column(model, start, data, **options):
    return jf.fit(model, start, data, bounds={name: BOUNDS[name] for name in start}, **options)


def main(path, *, columns=None, steps=1024, points=128, output=".", **settings):
    experiment = Experiment(**settings)
    t, u = columns or ("pore_volumes", "relative_concentration")
    data = jf.Observations.from_csv(path, t=t, x=1.0, u=u)
    print(f"{data}\n{experiment}\n")
    models = column_models(experiment, data.t.max(), steps, points)
    results = {name: fit_column(model, start, data) for name, (model, start) in models.items()}

    print(f"{'model':12}{'sum of squares':>14}{'AIC':>9}  estimates +- standard errors")
    for name, result in results.items():
        estimates = ", ".join(
            f"{key} {value:.4g} +- {result.stderr[key]:.2g}" for key, value in result.params.items()
        )
        caution = "" if result.converged else "  NOT CONVERGED"
        print(f"{name:12}{result.sse:14.6f}{result.aic:9.1f}  {estimates}{caution}")
    print(f"\nLowest AIC: {min(results, key=lambda name: results[name].aic)}")
    draw(data, results, Path(path).name, Path(output, "breakthrough.png"))
    return results


def draw(data, results, title, picture):
    figure, (above, below) = plt.subplots(
        2, 1, sharex=True, height_ratios=(5, 2), figsize=(7.5, 5.5), layout="constrained"
    )
    order = np.argsort(data.t)
    t, u = data.t[order], data.u[order]
    above.plot(t, u, "ko", ms=4, label="data", zorder=3)
    for name, result in results.items():
        fitted = result.predictions[order]
        above.plot(t, fitted, label=f"{name}, AIC {result.aic:.1f}")
        below.plot(t, u - fitted, ".-", lw=0.8)
    above.set(title=title, ylabel="relative concentration")
    above.legend()
    below.axhline(0, color="black", lw=0.6)
    below.set(xlabel="pore volumes", ylabel="data - fit")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)
    plt.close(figure)
    print(f"Saved {picture}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument("path", metavar="FILE", help="a table of times and concentrations")
    parser.add_argument("--columns", nargs=2, metavar=("T", "U"), help="the columns' names")
    parser.add_argument("--pulse", type=float, help="the pulse's length in pore volumes")
    parser.add_argument("--velocity", type=float, help="the pore velocity in cm/day")
    parser.add_argument("--length", type=float, help="the column's length in cm")
    parser.add_argument("--retardation", type=float, help="R, held fixed in the two-region model")
    parser.add_argument(
        "--dispersion", type=float, help="D in cm^2/day, to hold fixed in the two memory models"
    )
    parser.add_argument("--output", help="the folder for the picture")
    try:
        main(**vars(parser.parse_args()))
    except (OSError, ValueError, ImportError) as error:
        parser.exit(1, f"error: {error}\n")
