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
            f"{purpose} needs {package}, which comes with the extra jaxlm[{extra}]. Run "
            f'pip install ".[{extra}]" in the jaxlm checkout, or pip install {package}.'
        ) from error
