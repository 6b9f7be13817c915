"""Algorithms 1 and 2 of Santra and Behera in plain NumPy and SciPy.

This is the yardstick for jaxfrac's speed and the independent check of its numbers, so it shares
no code with the package. It solves

    d^alpha u - p lap u + q . grad u + r u
        + weight * integral_0^t (t - s)^-singularity K(x, t - s) A u(x, s) ds = f

where A is the identity or the Laplacian. Arguments are named as in jaxfrac. A field is a number
or a NumPy function of `x` (or `x, y`), followed by `t` for the source and the boundary data and
by `lag` for the kernel.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve, solve_banded
from scipy.special import gamma


class Result(NamedTuple):
    """`u` is indexed by time, then x, then y. In 2D, `x` holds the points of both axes."""

    t: np.ndarray
    x: np.ndarray
    u: np.ndarray
    # 2D only: the paper's D for each step, the Haar coefficients of u_xxyy at t_{n+sigma}.
    coefficients: np.ndarray | None = None


def evaluate(field, *arguments):
    values = field(*arguments) if callable(field) else field
    return np.broadcast_to(values, np.broadcast_shapes(*map(np.shape, arguments)))


def power_moments(power, near, width):
    """Integrals of lag^-power, and of (midpoint - lag) lag^-power, over [near, near + width].

    Plain differences of powers cancel when width << near, as they do on a graded mesh.
    """
    log_ratio = np.log1p(width / near)
    zeroth = near ** (1 - power) * np.expm1((1 - power) * log_ratio) / (1 - power)

    midpoint = near + width / 2
    z = width / (2 * midpoint)
    k = np.arange(1, 16)
    binomials = np.cumprod((power + k - 1) / k)
    series = np.polyval((binomials / (k + 2))[::-2], z * z)
    first = 2 * midpoint ** (2 - power) * z * z * z * series

    wide = z > 0.1  # Here the series is slow, and the closed form is safe.
    first[wide] = midpoint[wide] * zeroth[wide] - near[wide] ** (2 - power) * np.expm1(
        (2 - power) * log_ratio[wide]
    ) / (2 - power)
    return zeroth, first


class TimeScheme:
    """The graded mesh and the weights of step n, which collocates at t_{n+sigma}."""

    def __init__(self, alpha, steps, grading, t_end, scheme):
        self.alpha = alpha
        self.quadratic = {"l2-1sigma": True, "l1": False}[scheme]
        self.sigma = 1 - alpha / 2 if self.quadratic else 1.0
        self.t = t_end * (np.arange(steps + 1) / steps) ** (grading or 2 / alpha)
        self.tau = np.diff(self.t)
        self.collocation = self.t[:-1] + self.sigma * self.tau

    def lags(self, n):
        """t_{n+sigma} - t_j for j = 0..n."""
        return self.t[n] - self.t[: n + 1] + self.sigma * self.tau[n]

    def caputo_weights(self, n):
        """The paper's Lambda_n^j for j = 0..n, the weights of the increments U^{j+1} - U^j."""
        alpha, tau, lags = self.alpha, self.tau[: n + 1], self.lags(n)
        a, moment = power_moments(alpha, lags[1:], tau[:-1])
        weights = np.append(a, lags[n] ** (1 - alpha) / (1 - alpha))
        if self.quadratic:
            b = 2 * moment / (tau[:-1] + tau[1:])
            weights[:-1] -= b
            weights[1:] += b
        return weights / (tau * gamma(1 - alpha))

    def volterra_weights(self, n, theta):
        """Weights of K A u at t_0..t_n, and its weight at t_{n+sigma}.

        lag^-theta is integrated exactly against the linear interpolant. At theta = 0 this is the
        paper's trapezoid.
        """
        tau, lags = self.tau[:n], self.lags(n)
        if theta == 0:
            half, tilt = tau / 2, 0.0
        else:
            zeroth, first = power_moments(theta, lags[1:], tau)
            half, tilt = zeroth / 2, first / tau
        last = lags[n] ** (1 - theta) / (2 - theta)
        weights = np.append(half - tilt, last)
        weights[1:] += half + tilt
        return weights, last / (1 - theta)


def volterra_history(kernel, coordinates, lags, weights, past):
    """The sum over j of weights[j] K(x, lags[j]) past[j]."""
    values = kernel(*coordinates, lags[:, None]) if callable(kernel) else kernel
    if np.ndim(values) == 2 and np.shape(values)[1] > 1:
        return np.einsum("j,jm,jm->m", weights, values, past)
    if np.ndim(values) == 2:  # A function of the lag alone.
        return (weights * values[:, 0]) @ past
    return values * (weights @ past)


def apply_stencil(stencil, u):
    return stencil[0] * u[:-2] + stencil[1] * u[1:-1] + stencil[2] * u[2:]


def solve_1d(
    alpha,
    steps,
    intervals,
    *,
    grading=None,
    t_end=1.0,
    scheme="l2-1sigma",
    domain=(0.0, 1.0),
    diffusion=1.0,
    velocity=0.0,
    reaction=0.0,
    source=0.0,
    initial=0.0,
    boundary=0.0,
    kernel=None,
    weight=1.0,
    singularity=0.0,
    acts_on="u",
):
    """Algorithm 1: central differences and a banded solve. `boundary(x, t)` is Dirichlet data."""
    time = TimeScheme(alpha, steps, grading, t_end, scheme)
    sigma = time.sigma
    grid, dx = np.linspace(*domain, intervals + 1, retstep=True)
    x, ends = grid[1:-1], grid[[0, -1]]

    # A stencil's rows multiply the left neighbour, the point itself and the right neighbour.
    identity = np.array([[0.0], [1.0], [0.0]])
    derivative = np.array([[-1.0], [0.0], [1.0]]) / (2 * dx)
    laplacian = np.array([[1.0], [-2.0], [1.0]]) / dx**2
    p, q, r = (evaluate(field, x) for field in (diffusion, velocity, reaction))
    spatial = -p * laplacian + q * derivative + r * identity

    u = np.empty((steps + 1, intervals + 1))
    u[0] = evaluate(initial, grid)
    increments = np.empty((steps, x.size))
    bands = np.zeros((3, x.size))
    if kernel is not None:
        operand = {"u": identity, "laplacian": laplacian}[acts_on]
        instant_memory = weight * evaluate(kernel, x, 0.0) * operand
        past = np.empty((steps, x.size))

    for n in range(steps):
        caputo = time.caputo_weights(n)
        rhs = evaluate(source, x, time.collocation[n]) - caputo[:n] @ increments[:n]
        operator = spatial
        if kernel is not None:
            past[n] = apply_stencil(operand, u[n])
            weights, instant = time.volterra_weights(n, singularity)
            rhs -= weight * volterra_history(kernel, (x,), time.lags(n), weights, past[: n + 1])
            operator = spatial + instant * instant_memory
        rhs += caputo[n] * u[n, 1:-1] - (1 - sigma) * apply_stencil(operator, u[n])

        lower, diagonal, upper = sigma * operator
        u[n + 1, [0, -1]] = evaluate(boundary, ends, time.t[n + 1])
        rhs[0] -= lower[0] * u[n + 1, 0]
        rhs[-1] -= upper[-1] * u[n + 1, -1]
        bands[0, 1:], bands[1], bands[2, :-1] = upper[:-1], diagonal + caputo[n], lower[1:]
        u[n + 1, 1:-1] = solve_banded((1, 1), bands, rhs, check_finite=False)
        increments[n] = u[n + 1, 1:-1] - u[n, 1:-1]
    return Result(time.t, grid, u)


def haar_integrals(order, x, count):
    """The first `count` Haar functions (columns), integrated `order` times from 0, at x (rows)."""

    def ramp(start):
        return np.where(x >= start, (x - start) ** order, 0.0) / gamma(order + 1)

    columns = [ramp(0.0)]
    for level in range(count.bit_length() - 1):
        m = 2**level
        columns += [ramp(k / m) - 2 * ramp((k + 0.5) / m) + ramp((k + 1) / m) for k in range(m)]
    return np.stack(columns, axis=1)


def haar_matrices(x, count):
    """Maps from the Haar coefficients of u'' to u, u' and u'' at x, when u(0) = u(1) = 0."""
    at_one = haar_integrals(2, np.ones(1), count)
    return (
        haar_integrals(2, x, count) - x[:, None] * at_one,
        haar_integrals(1, x, count) - at_one,
        haar_integrals(0, x, count),
    )


def solve_2d(
    alpha,
    steps,
    points,
    *,
    grading=None,
    t_end=1.0,
    scheme="l2-1sigma",
    diffusion=1.0,
    velocity=(0.0, 0.0),
    reaction=0.0,
    source=0.0,
    initial=0.0,
    kernel=None,
    weight=1.0,
    singularity=0.0,
    acts_on="u",
):
    """Algorithm 2: Haar collocation and a dense LU, with zero data around the unit square."""
    time = TimeScheme(alpha, steps, grading, t_end, scheme)
    sigma = time.sigma
    axis = (np.arange(points) + 0.5) / points
    x, y = (grid.ravel() for grid in np.meshgrid(axis, axis, indexing="ij"))

    # Each matrix takes the flattened D to values at the collocation points.
    value, slope, curvature = haar_matrices(axis, points)
    identity = np.kron(value, value)
    laplacian = np.kron(curvature, value) + np.kron(value, curvature)
    p, qx, qy, r = (evaluate(field, x, y)[:, None] for field in (diffusion, *velocity, reaction))
    spatial = -p * laplacian + qx * np.kron(slope, value) + qy * np.kron(value, slope)
    spatial += r * identity
    # LAPACK factorises a column-major matrix in place.
    identity, spatial = np.asfortranarray(identity), np.asfortranarray(spatial)
    matrix = np.empty_like(spatial)

    u = np.empty((steps + 1, x.size))
    u[0] = evaluate(initial, x, y)
    increments = np.empty((steps, x.size))
    coefficients = np.empty((steps, x.size))
    if kernel is not None:
        operand = {"u": identity, "laplacian": laplacian}[acts_on]
        instant_memory = np.asfortranarray(weight * evaluate(kernel, x, y, 0.0)[:, None] * operand)
        inverse = np.linalg.inv(value)
        past = np.empty((steps + 1, x.size))
        past[0] = operand @ (inverse @ u[0].reshape(points, points) @ inverse.T).ravel()

    for n in range(steps):
        caputo = time.caputo_weights(n)
        # The unknown is U^{n+sigma}, and U^{n+1} - U^n = (U^{n+sigma} - U^n) / sigma.
        shift = caputo[n] / sigma
        rhs = evaluate(source, x, y, time.collocation[n]) - caputo[:n] @ increments[:n]
        rhs += shift * u[n]
        np.multiply(shift, identity, out=matrix)
        matrix += spatial
        if kernel is not None:
            weights, instant = time.volterra_weights(n, singularity)
            rhs -= weight * volterra_history(kernel, (x, y), time.lags(n), weights, past[: n + 1])
            matrix += instant * instant_memory

        factors = lu_factor(matrix, overwrite_a=True, check_finite=False)
        coefficients[n] = lu_solve(factors, rhs, check_finite=False)
        increments[n] = (identity @ coefficients[n] - u[n]) / sigma
        u[n + 1] = u[n] + increments[n]
        if kernel is not None:
            past[n + 1] = past[n] + (operand @ coefficients[n] - past[n]) / sigma
    shape = (-1, points, points)
    return Result(time.t, axis, u.reshape(shape), coefficients.reshape(shape))
