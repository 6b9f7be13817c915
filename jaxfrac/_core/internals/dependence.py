"""Whether a function's result depends on a value that `checkpoint_name` has marked."""

from collections.abc import Callable

from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

from jaxfrac._core.aliases import PyTree

from . import jaxprs


def depends_on_name(name: str, function: Callable[..., PyTree], *arguments: PyTree) -> bool:
    """Whether the mark is left in the trace once its dead code is removed."""

    def has_mark(jaxpr: Jaxpr) -> bool:
        return any(
            (equation.primitive.name == "name" and equation.params["name"] == name)
            or any(map(has_mark, jaxprs_in_params(equation.params)))
            for equation in jaxpr.eqns
        )

    jaxpr, _ = jaxprs.opened(jaxprs.trace(function, *arguments))
    return has_mark(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0])
