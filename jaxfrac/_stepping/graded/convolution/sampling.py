"""Whether the steps are short enough to integrate a user's kernel.

The Volterra rule reads K only at the lags of the nodes, so it integrates the linear interpolant IK
in place of K. On step j, with w = lag**-theta, that makes the error

    e_j = | integral over the step of w (K - IK) |,

which a much finer midpoint rule estimates here. It is compared with the integral of w |K|. A peak
that is narrower than a step gives a ratio of about one or more, whether a node hits it or not.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import real
from jaxfrac._model.fields import Formula
from jaxfrac._stepping.meshes.mesh import Mesh

from .volterra import Volterra

_SAMPLES = 4096  # Of the kernel, over the run.
_LARGEST_ERROR = 0.25  # As a share of the integral of w |K|.
_NEGLIGIBLE = 0.1  # As a share of the other terms of the equation.


def is_resolved(term: Volterra, mesh: Mesh, other_terms: Array) -> Array:
    """`other_terms` is about how strongly the rest of the equation acts on a slow mode of size 1.

    A kernel that is not finite passes, since that failure has its own status.
    """
    term, times, other_terms = lax.stop_gradient((term, mesh.times(), other_terms))
    if mesh.steps_grow and len(mesh.counts) == 1:
        return _is_resolved_at(times[-1], times, term, other_terms)
    # The last time meets every lag, and the end of the longest step the coarsest short ones.
    targets = jnp.stack([times[-1], times[1 + jnp.argmax(jnp.diff(times))]])
    return jax.vmap(lambda t: _is_resolved_at(t, times, term, other_terms))(targets).all()


def _is_resolved_at(target: Array, times: Array, term: Volterra, other_terms: Array) -> Array:
    assert term.kernel is not None
    kernel, nodes = term.kernel, jnp.maximum(target - times, 0)
    far, near, parts = nodes[:-1, None], nodes[1:, None], max(_SAMPLES // len(times), 4)
    cuts = near + (far - near) * real(np.linspace(0, 1, parts + 1)[None])
    weights = jnp.diff(cuts, axis=1)
    if (theta := term.singularity) is not None:
        weights = jnp.diff(cuts ** (1 - theta), axis=1) / (1 - theta)
    shares = real((np.arange(parts)[None] + 0.5) / parts)
    groups = [nodes, (near + (far - near) * shares).ravel(), _own_numbers(kernel, target)]
    # Three places along the diagonal of the domain.
    places = [x.ravel()[np.linspace(0, x.size - 1, 3).astype(int), None] for x in term.points]
    values = kernel(*places, jnp.concatenate(groups)[None])
    at_nodes, inside, at_numbers = jnp.split(values, np.cumsum([len(g) for g in groups[:2]]), 1)
    inside = inside.reshape(len(values), *weights.shape)
    linear = at_nodes[:, 1:, None] - jnp.diff(at_nodes, axis=1)[..., None] * shares[None]
    errors = abs((weights[None] * (inside - linear)).sum(2))
    allowed = _LARGEST_ERROR * (weights[None] * abs(inside)).sum((1, 2)).max()
    # A kernel that decays within the newest step may be too weak to matter. Elsewhere the samples
    # may have caught only the foot of a peak, so its strength is unknown.
    newest = jnp.where(near.T == 0, errors, 0).sum(1)
    matters = newest * abs(term.factor).max() > _NEGLIGIBLE * other_terms
    total = jnp.where((near.T > 0) | matters[:, None], errors, 0).sum(1)
    hides_peak = abs(at_numbers).max() > 2 * jnp.maximum(abs(inside).max(), abs(at_nodes).max())
    return ~((total > allowed).any() | hides_peak)


def _own_numbers(kernel: Formula, longest: Array) -> Array:
    """Lags at which a peak too narrow for any sampling is likely to lie, as 2 is in `lag - 2`."""
    scalars = [c for c in kernel.constants if not c.ndim and jnp.issubdtype(c.dtype, jnp.number)]
    numbers = [real(jnp.abs(number)) for number in scalars[:32]]
    return jnp.minimum(jnp.stack([real(0), *numbers]), longest)
