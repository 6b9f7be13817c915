"""Imports of optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which comes with the extra jaxfrac[{extra}]. "
            f'Run pip install ".[{extra}]" in a clone of jaxfrac, or pip install {package}.'
        ) from error
