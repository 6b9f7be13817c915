"""Fit a well and a piezometer in fractured, porous rock: python examples/double_porosity.py FILE"""

import sys

import jax

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
R, H, Q = 0.11, 400.0, 3093.12  # The Nevada test of Kruseman and de Ridder (1990), in m and days.
ROCK = {"domain": (R, float("inf")), "alpha": 1.0, "geometry": "cylindrical"}
data = jf.Observations.from_csv(sys.argv[1], t="time_d", x="distance_m", u="drawdown_m")


def model(p):
    def exchange(u, r, t):
        return {"f": (u["m"] - u["f"]) / p["c"], "m": (u["f"] - u["m"]) / p["c"]}

    well = {"left": jf.Flux(Q / (2 * jax.numpy.pi * R), p["rc"] ** 2 / (2 * R))}
    fractures = jf.Problem(**ROCK, capacity=p["Sf"] * H, diffusion=p["k"] * H, boundary=well)
    matrix = jf.Problem(**ROCK, capacity=p["Sm"] * H, diffusion=0)
    return jf.solve(jf.System({"f": fractures, "m": matrix}, exchange), data.t.max())["f"]


start = {"k": 1.0, "Sf": 3e-6, "Sm": 1e-4, "c": 10.0, "rc": 0.1}
result = jf.fit(model, start, data, bounds=(1e-8, None))
print(result.summary())
result.plot(yscale="log").savefig("double_porosity.png")
