"""Running on a mesh of devices whose axes are explicit, as those of `jax.make_mesh` are.

Such axes ask every operation to name its layout. The solver leaves that to the compiler, and names
only the layout of its results.
"""

from collections.abc import Callable

import jax
from jax.sharding import NamedSharding, PartitionSpec

from .aliases import PyTree
from .internals import varies_between_devices

REPLICATED = PartitionSpec()


def with_compiler_layout(
    function: Callable[..., PyTree], *arguments: PyTree, results: PyTree
) -> PyTree:
    """`function(*arguments)`. `results` holds partition specs, as a prefix of what it returns."""
    try:
        return _laid_out(function, arguments, results)
    except (TypeError, ValueError) as error:
        if not any(map(varies_between_devices, jax.tree.leaves(arguments))):
            raise
        raise ValueError(
            "Inside jax.shard_map, jaxfrac's loops fail JAX's check of which values vary between "
            "devices. Pass check_vma=False to shard_map."
        ) from error


def _laid_out(
    function: Callable[..., PyTree], arguments: tuple[PyTree, ...], results: PyTree
) -> PyTree:
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    layout = jax.tree.map(lambda spec: NamedSharding(mesh, spec), results)
    return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=layout)(
        *arguments
    )


def layout_in_time(fields: PyTree, rank: int) -> PartitionSpec:
    """The layout of (times, *grid) values, split as the first of `fields` that is split."""
    for leaf in jax.tree.leaves(fields):
        spec = jax.typeof(leaf).sharding.spec
        if len(spec) == rank and any(spec):
            return PartitionSpec(None, *spec)
    return REPLICATED
