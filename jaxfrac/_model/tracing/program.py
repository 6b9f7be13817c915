from jaxfrac._core.internals.program import Program as Program
