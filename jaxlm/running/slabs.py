"""A batch on a CPU outside `jit`: the host cuts it into slabs, and shares those among the cores.

A *slab* is the run of chunks that one call of compiled code works through.
Its shape does not follow the batch's length, so a new length seldom compiles anything.
"""

import collections
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import threadpoolctl

from jaxlm.linalg.kernels.native.library import on_calling_threads
from jaxlm.running.batch import Batch, in_chunks
from jaxlm.support.compiling import own_settings
from jaxlm.support.threads import in_new_thread

# The shapes of chunks and slabs differ by powers of this, so that all lengths share a few programs.
LADDER = 4


class _Settings(NamedTuple):
    padded_bytes: int = 2**22  # The largest slab that is padded. A longer one is a view.
    threaded_bytes: int = 2**21  # An instance with more data keeps all cores busy through BLAS.


settings = _Settings()


def usable_cores(inputs: Any, batch: Batch) -> int:
    """XLA runs a loop of small kernels on one core, so the host gives each core its own slabs."""
    if _bytes_of(batch.take(inputs, lambda leaf: leaf[0])) > settings.threaded_bytes:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def _bytes_of(tree: Any) -> int:
    return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(tree))


class Cut(NamedTuple):
    """How a batch is cut.

    Attributes:
        width: The instances in a chunk.
        chunks: The most chunks in a slab.
        result_bytes: About what one instance returns.
    """

    width: int
    chunks: int
    workers: int
    result_bytes: int


def in_slabs(
    fn: Callable[[Any], Any], batch: Batch, inputs: Any, picks: np.ndarray, cut: Cut
) -> Any:
    """fn on the picked instances. The batched arrays and the results are NumPy's."""
    width, workers = cut.width, cut.workers
    each = _bytes_of(batch.mapped_leaves(inputs)) // batch.size + cut.result_bytes
    capacity = width * min(max(settings.padded_bytes // (width * each), 1), cut.chunks)
    while LADDER * capacity <= min(len(picks), width * cut.chunks):
        capacity *= LADDER
    chunks = -(-len(picks) // width)
    slabs = min(workers * -(-len(picks) // (workers * capacity)), chunks)
    parts = np.split(picks, width * (np.arange(1, slabs) * chunks // slabs))

    def slab(part: np.ndarray) -> tuple[Any, np.ndarray]:
        """A view of the data if the instances are neighbours, and where they lie in it."""
        count, first = len(part), min(part[0], batch.size - capacity)
        rows: Any
        if first < 0 or part[-1] - part[0] >= count:
            rows, offset = np.resize(part, capacity), 0
        else:
            rows, offset = slice(first, first + capacity), part[0] - first
        span = np.array([offset, offset + count], np.int32)
        return batch.take(inputs, lambda leaf: leaf[rows]), span

    def solved(run: Any, part: np.ndarray) -> Any:
        data, span = slab(part)
        return jax.tree.map(lambda array: np.asarray(array)[slice(*span)], run(data, span))

    static = fn, batch._replace(size=capacity), width
    if min(workers, slabs) == 1:
        results = [solved(functools.partial(in_chunks, *static), part) for part in parts]
    else:
        # JAX's settings are local to a thread, so the workers get code that is already compiled.
        with own_settings():
            compiled = in_chunks.__wrapped__.trace(*static, *slab(parts[0])).lower().compile()
        results = _on_threads(functools.partial(solved, compiled), parts, workers)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *results)


def _on_threads(run: Callable[[Any], Any], jobs: list[Any], workers: int) -> list[Any]:
    waiting, results = collections.deque(enumerate(jobs)), [None] * len(jobs)
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def work() -> None:
        try:
            with jax.enable_x64(x64):
                for index, job in iter(lambda: _next_of(waiting), None):
                    results[index] = run(job)
        finally:  # After an error or Ctrl-C, the others stop at the end of their slabs.
            waiting.clear()

    with _one_blas_thread(), on_calling_threads():
        others = [in_new_thread(work) for _ in range(min(workers, len(jobs)) - 1)]
        work()
        for other in others:
            other.result()
    return results


def _next_of(waiting: collections.deque[Any]) -> Any:
    with contextlib.suppress(IndexError):
        return waiting.popleft()


_blas = functools.cache(threadpoolctl.ThreadpoolController)
_blas_lock = threading.Lock()


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """BLAS threads spin while they wait. Beside ours, on a busy machine, that looks like a hang.

    The limit is the whole process's, so only one of several concurrent batches sets it.
    """
    if not _blas_lock.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1, user_api="blas"):
            yield
    finally:
        _blas_lock.release()
