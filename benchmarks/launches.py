"""Count what a batch asks of a GPU, without one: kernel launches, and waits for the host.

XLA compiles each job for an A100, which shows the kernels in each loop and branch. The job then
runs on the CPU, along an accelerator's path, to count how often each is entered. A loop of unknown
length waits once for each test of its condition, and a branch waits once. Counts are not times.
"""

import argparse
import collections
import contextlib
import functools
import inspect
import os
import re
from pathlib import Path
from unittest import mock

os.environ.update(JAX_PLATFORMS="cpu", XLA_FLAGS="--xla_gpu_autotune_level=0")

import jax
import numpy as np
import size
from jax import lax
from jax.experimental import topologies
from timing import dense_qps, header, random_batch, row

import jaxlm
from jaxlm.support.platforms import as_on_accelerator

A100 = Path(__file__).with_name("a100.txtpb").read_text()
# For each kind of control flow, where its bodies are among its arguments.
BODIES = {"while_loop": (1,), "fori_loop": (2,), "cond": (2, 1), "switch": (1,)}


@contextlib.contextmanager
def labelled(entries=None):
    """Name each loop and branch after its callers. If given, `entries` counts their bodies."""

    def counting(body, key):
        def entered(*args):
            jax.debug.callback(lambda: entries.update([key]))
            return body(*args)

        return body if entries is None else entered

    def named(control, places, *args):
        callers = [(f.filename, f.lineno) for f in inspect.stack(0) if "/jaxlm/" in f.filename]
        label, args = f"at{abs(hash(tuple(callers[:5])))}", list(args)
        for number, place in enumerate(places):
            if callable(args[place]):
                args[place] = counting(args[place], (label, number))
            else:
                args[place] = [counting(fn, (label, i)) for i, fn in enumerate(args[place])]
        with jax.named_scope(label):
            return control(*args)

    patched = {name: functools.partial(named, getattr(lax, name), BODIES[name]) for name in BODIES}
    jax.clear_caches()
    with mock.patch.multiple(lax, **patched), as_on_accelerator():
        yield


def demands(code, entries):
    """The launches, the waits and the batched factorisations of a compiled program."""
    bodies = dict(re.findall(r"^(ENTRY|%\S+) .*\{\n((?:  .*\n)*)", code, re.MULTILINE))
    total = collections.Counter()

    def enter(name, times):
        for line in bodies[name].splitlines() if times else ():
            label = re.findall(r'op_name="[^"]*(at\d+)', line)
            if re.search(r" (fusion|custom-call|copy|sort)\(", line):
                total["launches"] += times
                total["factorisations"] += times * bool(
                    re.search(r'target="\w*(getrf|potrf)', line)
                )
            elif loop := re.search(r" while\(.*condition=(\S+), body=([^\s,]+)", line):
                fixed = re.search(r'trip_count":\{"n":"(\d+)', line)
                turns = times * int(fixed[1]) if fixed else entries[label[0], 0]
                tests = 0 if fixed else turns + times
                total["waits"] += tests
                enter(loop[1], tests)
                enter(loop[2], turns)
            elif branches := re.search(r"branch_computations=\{(.*?)\}", line):
                total["waits"] += times
                for number, branch in enumerate(branches[1].split(", ")):
                    enter(branch, min(entries[label[0], number], times))
            elif call := re.search(r" call\(.*to_apply=([^\s,]+)", line):
                enter(call[1], times)

    enter("ENTRY", 1)
    return total["launches"], total["waits"], total["factorisations"]


def measure(fn, data):
    gpu = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=A100)
    there = jax.sharding.SingleDeviceSharding(gpu.devices[0])
    with labelled():
        types = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there) for a in data]
        code = jax.jit(fn).lower(*types).compile().as_text()
    with labelled(entries := collections.Counter()):
        quickly = jax.jit(fn, compiler_options={"xla_backend_optimization_level": 0})
        jax.block_until_ready(quickly(*data))
        jax.effects_barrier()
    return demands(code, entries)


def wlcps(n, count, dtype=np.float64):
    return size.wlcp, [
        np.asarray(a, dtype) for a in jax.tree.leaves(random_batch(n, count).to_wlcp())
    ]


def partly_infeasible(n, count):
    """In every hundredth instance, the first equation has no positive term but must be positive."""
    P, Q, R, a, w = (np.array(array) for array in wlcps(n, count)[1])
    P[::100, 0], a[::100, 0] = -np.abs(P[::100, 0]), 1
    return size.wlcp, [P, Q, R, a, w]


def qp_layer():
    P, q, *constraints = dense_qps(32, 128)
    return size.with_gradient(size.qp), [q, P, *constraints]


def fits(rng):
    true = rng.uniform(0.7, 1.5, (1024, 4))
    curves = np.asarray(jax.vmap(size.decay, (0, None))(true, 0))
    return size.fit, [curves + 0.05 * rng.normal(size=curves.shape)]


JOBS = {
    "wLCP, n = 8 × 4096": lambda rng: wlcps(8, 4096),
    "QP layer with its gradient, n = 32 × 128": lambda rng: qp_layer(),
    "fit × 1024": fits,
    "root layer with its gradient, n = 10 × 512": lambda rng: (
        size.with_gradient(size.root),
        [rng.normal(size=(512, 10))],
    ),
    "wLCP, n = 8 × 4096, float32": lambda rng: wlcps(8, 4096, np.float32),
    "wLCP, n = 100 × 64": lambda rng: wlcps(100, 64),
    "wLCP, n = 1000 × 1": lambda rng: wlcps(1000, 1),
    "wLCP, n = 8 × 4096, 1% infeasible": lambda rng: partly_infeasible(8, 4096),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", type=int, nargs="+", help="the rows to measure, counted from 0")
    rows = parser.parse_args().only or range(len(JOBS))
    jax.config.update("jax_enable_x64", True)
    header(f"jaxlm {jaxlm.__version__}", "job", "launches", "waits", "LU and Cholesky calls")
    for name in (list(JOBS)[index] for index in rows):
        row(name, *measure(*JOBS[name](np.random.default_rng(0))))
