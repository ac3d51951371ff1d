"""Loading the compiled kernels, and the switches that turn them off."""

import contextlib
import ctypes
import functools
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from scipy.linalg import cython_lapack

from jaxlm.support.crossovers import crossovers
from jaxlm.support.platforms import platform

_FACTORED = "square", "columns", "damped", "slack", "ranges"
_KERNELS = (
    "invert diagonalise multiply sum_blocks cholesky orthogonalise active_set substitute".split()
)
_KERNELS += [f"{job}_{of}" for job in ("factor", "solve") for of in _FACTORED]

# Part of the key of JAX's caches, so code that was traced with the kernels is not run without.
_allowed = jax.make_user_context(True)


def kernels_in_use() -> bool:
    """Whether solves on the CPU call the compiled kernels.

    They do if jaxlm was installed with a C++ compiler at hand, unless `without_kernels` or the
    environment variable `JAXLM_KERNELS=0` turns them off. The answer is for JAX's default device.

    Examples:
        >>> isinstance(jaxlm.kernels_in_use(), bool)
        True
    """
    return _allowed.value and platform().runs_kernels and loaded() is not None


@contextlib.contextmanager
def without_kernels() -> Iterator[None]:
    """A context in which solves use JAX's own operations alone. They are compiled anew for it.

    Examples:
        >>> with jaxlm.without_kernels():
        ...     print(jaxlm.kernels_in_use())
        False
    """
    with _allowed(False):
        yield


def with_present_choice(fn: Callable[..., Any]) -> Callable[..., Any]:
    """fn, with the kernels allowed or not as they are now, whenever and wherever it is called."""
    allowed = _allowed.value

    def later(*args: Any) -> Any:
        with _allowed(allowed):
            return fn(*args)

    return later


@functools.cache
def loaded() -> ctypes.CDLL | None:
    """The library, registered with XLA, or None if there is none to use."""
    default = Path(__file__).with_name("libkernels.so")
    path = Path(os.environ.get("JAXLM_KERNEL_LIBRARY", default))
    if os.environ.get("JAXLM_KERNELS") == "0" or not path.exists():
        return None
    try:
        library = ctypes.CDLL(str(path))
        library.jaxlm_use_lapack.argtypes = ctypes.c_void_p, ctypes.c_void_p
        for name in (f"jaxlm_{kernel}" for kernel in _KERNELS):
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)))
    except (OSError, AttributeError, jax.errors.JaxRuntimeError) as error:
        advice = "Reinstall jaxlm to build them for this machine and this JAX."
        warnings.warn(f"jaxlm runs without its kernels: {error}. {advice}", stacklevel=2)
        return None
    return library


def factors_in_kernels(order: int) -> bool:
    """Whether the kernels factor a step's matrix. For a large one they call LAPACK's getrf."""
    return kernels_in_use() and (order <= crossovers.kernel_lu or _shares_lapack())


@functools.cache
def _shares_lapack() -> bool:
    """Hand the kernels the routines that SciPy exports, if those take plain C integers."""
    api, library = ctypes.pythonapi, loaded()
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    opening = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    exported = vars(cython_lapack).get("__pyx_capi__", {})
    capsules = [exported.get(name) for name in ("sgetrf", "dgetrf")]
    if library is None or not all(c and name_of(c).startswith(b"void (int *") for c in capsules):
        return False
    addresses = (opening(("PyCapsule_GetPointer", api))(c, name_of(c)) for c in capsules)
    library.jaxlm_use_lapack(*addresses)
    return True


@contextlib.contextmanager
def on_calling_threads() -> Iterator[None]:
    """Keep each kernel on the thread that calls it, while the caller has one on every core."""
    library = loaded()
    count = library.jaxlm_count_threaded_batch if library else lambda change: None
    count(1)
    try:
        yield
    finally:
        count(-1)
