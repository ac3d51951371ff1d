"""Search planted problems for false successes and wrong gradients, and fail if there are any.

The generators and the judges are in tests/planted. With tests/ on the path,
`planted.search.instance(family, precision, seed, index)` gives one instance again.
"""

import argparse
import os
import sys
import time
from pathlib import Path

import jax
import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from planted.search import FAMILIES, MAX_STEPS, describe, search

COLUMNS = "family,instances,solved,false,gradients checked,wrong,NaN,lost,gained,seconds".split(",")
SHOWN = 5  # instances of each kind in each family, under --verbose


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000, help="for all families together")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--precision", choices=["float32", "float64"], default="float64")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--max-steps", type=int, default=MAX_STEPS)
    parser.add_argument("--no-gradients", dest="gradients", action="store_false")
    parser.add_argument("--save", type=Path, help="an .npz file for the outcome of each instance")
    parser.add_argument("--against", type=Path, help="a saved run, to count the lost and gained")
    parser.add_argument("--verbose", action="store_true", help="name the first bad instances")
    return parser.parse_args()


def changes(outcomes, before):
    """What is no longer solved rightly, and what is newly, among the instances of both runs."""
    count = min(len(before), len(outcomes.success))
    now, before = outcomes.right[:count], before[:count]
    return before & ~now, now & ~before


def show(name, outcomes, lost, options):
    kinds = {reason: outcomes.fault == reason for reason in np.unique(outcomes.fault) if reason}
    for reason, chosen in (kinds | {"wrong gradient": outcomes.wrong, "lost": lost}).items():
        for index in np.flatnonzero(chosen)[:SHOWN]:
            labels = describe(name, options.precision, options.seed, index)
            print(f"  {reason} (of {chosen.sum()}), {labels}", file=sys.stderr)


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def main():
    options = arguments()
    # Much of the time goes on compiling.
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11, 1):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    jax.config.update("jax_traceback_in_locations_limit", 0)
    run = f"{options.precision}, seed {options.seed}"
    earlier = dict(np.load(options.against)) if options.against else {"run": run}
    if earlier["run"] != run:
        sys.exit(f"{options.against} is for {earlier['run']}")

    print_row(*COLUMNS)
    print_row(*["---"] * len(COLUMNS))
    saved, total, passed = {"run": run}, 0, True
    for name in options.families:
        count, started = max(round(options.count * FAMILIES[name].share), 1), time.perf_counter()
        found = search(
            name, options.precision, count, options.seed, options.gradients, options.max_steps
        )
        lost, gained = changes(found, earlier.get(f"{name}/right", np.zeros(0, bool)))
        counted = found.success, found.false, found.checked, found.wrong, found.nan, lost, gained
        row = [len(found.success), *map(np.sum, counted), round(time.perf_counter() - started)]
        print_row(name, *row)
        total += np.array(row)
        passed &= not (found.false.any() or found.wrong.any())
        fields = found._asdict() | {"right": found.right}
        saved |= {f"{name}/{field}": array for field, array in fields.items()}
        if options.verbose:
            show(name, found, lost, options)
        jax.clear_caches()  # A process can hold only so much compiled code.
    print_row("all", *total)
    if options.save:
        np.savez_compressed(options.save, **saved)
    if not passed:
        sys.exit("There are false successes or wrong gradients")


if __name__ == "__main__":
    main()
