"""The dimension of the flow to a well in fractured rock (Barker 1988), from drawdowns 40 m away.

python examples/fractured_rock.py FILE    # with the columns time and drawdown_m
"""

import sys

import jax

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
data = jf.Observations.from_csv(sys.argv[1], t="time", x=40, u="drawdown_m")


def model(p):
    well = {"left": jf.Flux(0.1 ** (1 - p["n"]))}  # Of radius 0.1, with the same rate for any n.
    medium = {"geometry": p["n"], "capacity": p["S"], "diffusion": p["K"]}
    return jf.solve(jf.Problem((0.1, float("inf")), 1.0, boundary=well, **medium), data.t.max())


result = jf.fit(model, {"n": 2.0, "S": 1e-3, "K": 1.0}, data, bounds=(0, None))
print(result.summary())
result.plot().savefig("fractured_rock.png")
