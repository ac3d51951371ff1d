"""Reading an array as people have it: lists, integers, NumPy, pandas or SciPy."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from jaxlm.support.compiling import own_settings
from jaxlm.support.platforms import platform
from jaxlm.support.pytree import is_float

_SUBCLASSES = (np.matrix, np.ma.MaskedArray)


def as_array(name: str, value: Any, real: bool = True) -> Any:
    """A JAX or NumPy array with the value's own shape and dtype."""
    if isinstance(value, jax.Array) and is_float(value):
        return value
    if any(map(np.ma.is_masked, value if isinstance(value, list | tuple) else [value])):
        raise ValueError(
            f"{name} has masked entries, which would be read as numbers. Replace them with "
            ".filled(...), or in a fit leave out their rows with where=~np.ma.getmaskarray(...)."
        )
    if scipy.sparse.issparse(value):
        value = value.toarray()
    elif isinstance(value, BCOO):
        value = value.todense()
    if not isinstance(value, jax.Array | np.ndarray) or isinstance(value, _SUBCLASSES):
        value = _converted(name, value)
    if value.dtype.kind == "c" and real:
        raise TypeError(f"{name} must be real, but is complex ({value.dtype})")
    if value.dtype.kind == "O":
        return _converted(name, value.tolist(), float)
    if value.dtype.kind not in "biuc" and not is_float(value):
        raise TypeError(f"{name} must hold real numbers, but has dtype {value.dtype}")
    # FITS and netCDF files are big-endian, and JAX reads only the machine's own byte order.
    return value if value.dtype.isnative else value.astype(value.dtype.newbyteorder("="))


@contextlib.contextmanager
def inspecting(*arrays: Any) -> Iterator[list[Any]]:
    """Concrete arrays, to be looked at where they are, even under `jit`.

    On a CPU they are NumPy's views, which compile nothing. A GPU's are not copied to the host.
    """
    if not (platform().has_own_memory and any(isinstance(array, jax.Array) for array in arrays)):
        yield list(map(np.asarray, arrays))
        return
    with jax.core.eval_context(), own_settings():
        yield list(map(jnp.asarray, arrays))


def _converted(name: str, value: Any, dtype: Any = None) -> Any:
    if value is None:
        raise TypeError(f"{name} must be an array of real numbers, but is None")
    try:
        return np.asarray(value, dtype)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None
