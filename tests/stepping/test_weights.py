"""The weights in time, against their defining integrals in 400-digit arithmetic."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfrac as jf
from jaxfrac._core.status import Inspector
from jaxfrac._stepping.graded.blocks import Block, Partition, Scheme, tabulate
from jaxfrac._stepping.graded.convolution.caputo import Caputo
from jaxfrac._stepping.graded.convolution.volterra import Volterra

STEPS = 48


@jax.jit
def weights(alpha, grading):
    """The weights of the increments (Caputo) and of the nodes (Volterra, theta = alpha)."""
    orders, one = alpha[None], jnp.ones(1)
    mesh = jf.Graded(1.0, STEPS, grading)._mesh(None, alpha, Inspector())
    table = tabulate(mesh, Partition((STEPS,), STEPS), Scheme(None, True), orders, one)
    block = Block.of(jax.tree.map(lambda leaf: leaf[0], table))
    steps, geometry = block.steps, (block.steps, block.lags, block.behind)
    own = steps.sigma ** (1 - alpha) * steps.size**-alpha / jax.scipy.special.gamma(2 - alpha)
    caputo = Caputo(one, orders, one).weights(*geometry) + jnp.diag(own)
    return caputo, Volterra(one, alpha, None, ()).weights(*geometry), steps.size


def exact_weights(alpha, grading, n):
    alpha = mpmath.mpf(alpha)
    t = [(mpmath.mpf(k) / STEPS) ** grading for k in range(STEPS + 1)]
    tau, target = np.diff(t), t[n] + (1 - alpha / 2) * (t[n + 1] - t[n])
    caputo, volterra = [0] * (n + 1), [0] * (n + 1)
    caputo[n] = (target - t[n]) ** (1 - alpha) / (1 - alpha) / tau[n]
    for j in range(n):
        far, near = target - t[j], target - t[j + 1]
        zeroth, first = ((far ** (k - alpha) - near ** (k - alpha)) / (k - alpha) for k in (1, 2))
        about_midpoint = (far + near) / 2 * zeroth - first
        bend = 2 * about_midpoint / (tau[j] + tau[j + 1])
        caputo[j] += (zeroth - bend) / tau[j]
        caputo[j + 1] += bend / tau[j + 1]
        volterra[j] += zeroth / 2 - about_midpoint / tau[j]
        volterra[j + 1] += zeroth / 2 + about_midpoint / tau[j]
    return np.array(caputo) / mpmath.gamma(1 - alpha), np.array(volterra)


@pytest.mark.parametrize("grading", [1.0, 2.5, 10.0, 40.0])
@pytest.mark.parametrize("alpha", [0.05, 0.3, 0.7, 0.99])
def test_weights_keep_their_relative_accuracy(alpha, grading):
    computed = weights(alpha, grading)[:2]
    for n in (1, 2, 9, STEPS - 1):
        with mpmath.workdps(400):
            expected = exact_weights(alpha, grading, n)
        for matrix, row in zip(computed, expected, strict=True):
            np.testing.assert_allclose(matrix[n, : n + 1], row.astype(float), rtol=2e-12)


@given(st.floats(0.05, 0.99), st.floats(1.0, 20.0))
def test_weights_are_positive_and_grow_towards_the_present(alpha, grading):
    caputo = np.asarray(weights(alpha, grading)[0])
    for n in range(1, STEPS):
        row = caputo[n, : n + 1]
        assert (row > 0).all()
        assert (np.diff(row) >= -1e-13 * row[1:]).all()
