"""Time jaxlm on a GPU, beside a peer on the same GPU and jaxlm on this machine's CPU.

Both solvers on the GPU run under `jit`, on data that are already there. The CPU runs outside `jit`,
where it uses every core. All programs of one precision compile side by side, and are then timed on
a quiet machine. Without a GPU, its path runs on the CPU at a small size, only as a check.
"""

import argparse
import contextlib
import functools
import importlib.util
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import gpu_jobs
import jax
import numpy as np
from timing import header, milliseconds, race, row

import jaxlm
from jaxlm.linalg.kernels.native.library import loaded
from jaxlm.support.platforms import as_on_accelerator

COLUMNS = "job", "solver", "ms", "over jaxlm", "right", "wrong claims", "compile (s)", "peak (MiB)"


def compiling(pool, name, solver, data):
    """A future of the compiled program and of its seconds. Only XLA's part is in the background."""
    began = time.perf_counter()
    with jax.default_matmul_precision("highest"):  # A peer would otherwise work in TF32.
        lowered = jax.jit(solver).lower(data)
    traced = time.perf_counter() - began

    def compiled():
        began = time.perf_counter()
        program = lowered.compile()
        seconds = traced + time.perf_counter() - began
        print(f"Compiled {name} in {seconds:.0f} s.", flush=True)
        return program, seconds

    return pool.submit(compiled)


def programs_for(pool, name, job, has_gpu):
    # On a GPU a user's program also traces the CPU's path, which counts towards the compile time.
    with contextlib.nullcontext() if has_gpu else as_on_accelerator():
        programs = {"jaxlm": compiling(pool, f"jaxlm's {name}", job.ours, job.data)}
    if importlib.util.find_spec(job.peer):
        programs[job.peer] = compiling(pool, f"{job.peer}'s {name}", job.theirs, job.data)
    else:
        print(f"{job.peer} is not installed, so it is skipped for the {name}.", flush=True)
    return programs


def on_cpu(job):
    """A call that is ready to be timed, and the seconds of its first run."""
    data = jax.device_put(job.data, cpu := jax.devices("cpu")[0])

    def run():
        with jax.default_device(cpu):
            return job.ours(data)

    began = time.perf_counter()
    jax.block_until_ready(run())
    return run, time.perf_counter() - began


def peak_mebibytes(program):
    """What XLA reserves for a call: its arguments, its results and its working arrays."""
    memory = program.memory_analysis()
    parts = memory.argument_size_in_bytes, memory.output_size_in_bytes, memory.temp_size_in_bytes
    return f"{sum(parts) / 2**20:,.0f}"


def compare(name, job, programs, cpu_run, cpu_seconds):
    """Print a row for each solver. Returns how many wrong answers jaxlm called solved."""
    data = jax.device_put(job.data)
    runs = {solver: functools.partial(program, data) for solver, (program, _) in programs.items()}
    timings, wrong = race(runs | {"jaxlm on the CPU": cpu_run}, rounds=2, patience=1), 0
    for solver, timing in timings.items():
        result = jax.device_get(timing.result)
        answers, claimed = (result, None) if solver == job.peer else result
        right = job.is_right(answers)
        claims = "" if claimed is None else int(np.sum(claimed & ~right))
        program, seconds = programs.get(solver, (None, cpu_seconds))
        speed = milliseconds(timing), f"{timing.seconds / timings['jaxlm'].seconds:.1f}×"
        costs = f"{seconds:.0f}", peak_mebibytes(program) if program else ""
        row(name, solver, *speed, f"{right.mean():.3%}", claims, *costs)
        wrong += claims or 0
    return wrong


def run(precisions=("float32", "float64"), only=""):
    """Print a table for each precision. Returns how many wrong answers jaxlm called solved."""
    has_gpu, wrong = jax.default_backend() != "cpu", 0
    kernels = "with" if loaded() else "without"
    print(
        f"jaxlm {jaxlm.__version__} and JAX {jax.__version__} on {jax.devices()[0].device_kind}, "
        f"beside {os.cpu_count()} cores {kernels} the kernels."
    )
    if not has_gpu:
        print("There is no GPU, so its path runs on the CPU at a small size. Ignore the times.")
        jax.config.update("jax_disable_most_optimizations", True)
    for dtype in precisions:
        jax.config.update("jax_enable_x64", dtype == "float64")  # optimistix mixes them otherwise.
        jobs, futures = {}, {}
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            for kind, make, size, count in gpu_jobs.FULL if has_gpu else gpu_jobs.SMALL:
                if only in (name := f"{kind}, {size} × {count:,}"):
                    jobs[name] = make(size, count, dtype)
                    futures[name] = programs_for(pool, name, jobs[name], has_gpu)
            cpu = {name: on_cpu(job) for name, job in jobs.items()}  # While the others compile.
        header(dtype, *COLUMNS)
        for name, job in jobs.items():
            programs = {solver: future.result() for solver, future in futures[name].items()}
            wrong += compare(name, job, programs, *cpu[name])
    return wrong


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    both = list(gpu_jobs.TOLERANCES)[::-1]
    parser.add_argument("--precisions", nargs="+", choices=both, default=both)
    parser.add_argument("--only", default="", help="the jobs whose names contain this")
    if run(**vars(parser.parse_args())):
        sys.exit("jaxlm called a wrong answer solved")
