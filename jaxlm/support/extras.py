"""Importing optional dependencies."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module, or say which extra of jaxlm brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}, which could not be imported ({error}). It comes with the "
            f'extra jaxlm[{extra}]: run pip install ".[{extra}]" in the jaxlm checkout.'
        ) from error
