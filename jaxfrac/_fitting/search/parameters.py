"""The user's pytree of parameters as one vector, and back."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.internals import is_tracer

KeyPath = tuple[Any, ...]  # dict keys, indices and names of attributes

# Up to this many parameters, a Jacobian is cheap and a table of them all is readable.
FEW_PARAMETERS = 50


def is_parameter(leaf: PyTree) -> bool:
    """Whether `leaf` is a real number or an array of them. Other leaves are held fixed."""
    if eqx.is_array(leaf):
        return any(jnp.issubdtype(leaf.dtype, kind) for kind in (jnp.floating, jnp.integer))
    return isinstance(leaf, int | float) and not isinstance(leaf, bool)


def path_name(path: KeyPath) -> str:
    """A short name such as `alpha`, `rates[0]` or `net.layers[0].weight`."""
    name = "".join(f".{key}" if isinstance(key, str) else f"[{key}]" for key in path)
    return name[1:] if name.startswith(".") else f"params{name}"


@dataclass(frozen=True)
class ParameterTree:
    """All of a pytree but its numbers."""

    skeleton: PyTree  # the pytree, with 0 in place of each parameter
    paths: tuple[KeyPath, ...]
    shapes: tuple[tuple[int, ...], ...]

    @property
    def slices(self) -> list[slice]:
        """Where each leaf lies in the vector."""
        return _slices(self.shapes)

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each entry of the vector."""
        return tuple(
            path_name(path) + (str(list(index)) if index else "")
            for path, shape in zip(self.paths, self.shapes, strict=True)
            for index in np.ndindex(shape)
        )

    def listed(self, chosen: np.ndarray, most: int = 12) -> str:
        """The names of the entries in a mask, for a message."""
        names = [name for name, wanted in zip(self.names, chosen, strict=True) if wanted]
        return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)

    def unflatten(self, vector: ArrayLeaf) -> PyTree:
        """The pytree that the model takes."""
        return eqx.combine(self.numbers(vector), self.skeleton)

    def unflatten_holding(self, vector: jax.Array, held: np.ndarray) -> PyTree:
        """With no derivative in the leaves that are `held`, since they may have none there."""
        leaves, structure = jax.tree.flatten(self.numbers(vector))
        leaves = [
            jax.lax.stop_gradient(leaf) if held[where].all() else leaf
            for leaf, where in zip(leaves, self.slices, strict=True)
        ]
        return eqx.combine(jax.tree.unflatten(structure, leaves), self.skeleton)

    def numbers(self, vector: ArrayLeaf) -> PyTree:
        """The pytree with None for the fixed leaves, as optax takes it."""
        return Shapes.of(self).split(vector)

    def present(self, vector: np.ndarray) -> PyTree:
        """The pytree for the user: Python floats for scalars, JAX arrays for the rest."""
        numbers = jax.tree.map(
            lambda leaf: jnp.asarray(leaf) if leaf.ndim else float(leaf), self.numbers(vector)
        )
        return eqx.combine(numbers, self.skeleton)


class Shapes(NamedTuple):
    """The hashable part of a `ParameterTree`, without the fixed leaves."""

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: ParameterTree) -> "Shapes":
        return cls(jax.tree.structure(eqx.filter(tree.skeleton, is_parameter)), tree.shapes)

    def split(self, vector: ArrayLeaf) -> PyTree:
        pieces = zip(_slices(self.shapes), self.shapes, strict=True)
        return self.structure.unflatten([vector[at].reshape(shape) for at, shape in pieces])


def _slices(shapes: tuple[tuple[int, ...], ...]) -> list[slice]:
    ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)]).tolist()
    return list(map(slice, ends[:-1], ends[1:]))


def flatten(start: PyTree) -> tuple[ParameterTree, np.ndarray]:
    """The structure of `start`, and its numbers as a float64 vector."""
    for leaf in jax.tree.leaves(start):
        if is_tracer(leaf):
            raise TypeError("start is traced. Call fit outside jit, vmap and grad.")
        if isinstance(leaf, complex) or (eqx.is_array(leaf) and leaf.dtype in (complex, "c8")):
            raise TypeError("start must be real. Fit real and imaginary parts as two parameters.")
    found = jax.tree.leaves_with_path(eqx.filter(start, is_parameter))
    if not any(np.size(leaf) for _, leaf in found):
        raise ValueError(
            "start holds no numbers to fit. Pass a pytree of them, such as {'alpha': 0.5}."
        )
    tree = ParameterTree(
        skeleton=jax.tree.map(lambda leaf: 0 if is_parameter(leaf) else leaf, start),
        paths=tuple(tuple(map(_plain_key, path)) for path, _ in found),
        shapes=tuple(np.shape(leaf) for _, leaf in found),
    )
    vector = np.concatenate([np.asarray(leaf, dtype=float).ravel() for _, leaf in found])
    for index in np.flatnonzero(~np.isfinite(vector)):
        raise ValueError(f"start must be finite, but {tree.names[index]} is {vector[index]}.")
    return tree, vector


def _plain_key(entry: object) -> object:
    """The dict key, index or attribute name in an entry of a JAX key path."""
    return next((getattr(entry, a) for a in ("key", "idx", "name") if hasattr(entry, a)), entry)
