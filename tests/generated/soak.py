"""Run generated problems with consecutive seeds, and write a script that reproduces each fault."""

import argparse
import itertools
import math
import os
import random
import sys
import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.generated.checking import Fault, draw, execute, prepare, script_of
from tests.generated.reducing import reduce
from tests.generated.workers import Died, TimedOut, Worker


def judge(worker, text):
    """Run a script in a worker. Return its `Fault` or None, and what it printed."""
    try:
        return worker.call(execute, text)
    except Died as error:
        return Fault("hang" if isinstance(error, TimedOut) else "crash", str(error)), ""


class Soak:
    """Hands out seeds to a thread for each worker, and collects the faults."""

    def __init__(self, options):
        self.options = options
        self.deadline = math.inf if options.minutes is None else time.monotonic() + 60 * options.minutes
        self.lock = threading.Lock()
        self.seeds = (seed for seed in itertools.count(options.first) if options.matching in str(draw(seed)))
        self.started, self.last = 0, options.first
        self.seconds = 0.0
        self.faulty = []

    def next_seed(self):
        with self.lock:
            if self.started == self.options.count or time.monotonic() > self.deadline:
                return None
            self.started, self.last = self.started + 1, next(self.seeds)
            return self.last

    def say(self, line):
        with self.lock:
            print(line, flush=True)

    def keep(self, seed, case, text, fault):
        path = self.options.out / f"seed_{seed}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        heading = textwrap.wrap(f"Seed {seed}: {case}", 118) + textwrap.wrap(str(fault), 118)
        path.write_text("".join(f"# {line}\n" for line in heading) + "\n" + text)
        return path

    def shrink(self, worker, seed, case, fault):
        """Reduce a case, replacing its script with each simpler one that has the same kind of fault."""

        def still_fails(simpler):
            text = worker.call(script_of, simpler)
            found = text and judge(worker, text)[0]
            if not found or found.kind != fault.kind:
                return False
            self.keep(seed, simpler, text, found)
            return True

        self.say(f"seed {seed} reduces to: {reduce(case, still_fails)}")

    def run(self, worker, seed):
        start = worker.seconds
        case, text = worker.call(prepare, seed)
        prepared = worker.seconds
        fault, printed = judge(worker, text)
        with self.lock:
            self.seconds += worker.seconds - start
        if self.options.verbose:
            cost = f"{prepared - start:.1f} s for the reference, {worker.seconds - prepared:.1f} s for the run"
            self.say(f"seed {seed}: {case}\n" + textwrap.indent(printed + cost, "    "))
        if fault:
            self.faulty.append(seed)
            self.say(f"FAULT in seed {seed}: {fault}\n    {case}\n    {self.keep(seed, case, text, fault)}")
            if self.options.reduce:
                self.shrink(worker, seed, case, fault)

    def work(self):
        worker = Worker(self.options.limit)
        try:
            for seed in iter(self.next_seed, None):
                self.run(worker, seed)
        finally:
            self.deadline = -math.inf  # If this thread failed, the others stop too.
            worker.close()


def parse(arguments):
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    parser = argparse.ArgumentParser(prog="python -m tests.generated.soak", description=__doc__)
    length = parser.add_mutually_exclusive_group(required=True)
    length.add_argument("--minutes", type=float, help="start no problem after this long")
    length.add_argument("--count", type=int, help="run this many problems")
    parser.add_argument("--first", type=int, default=random.randrange(10**9), help="the first seed; by default, random")
    parser.add_argument("--matching", default="", help="run only the problems whose description holds this text")
    parser.add_argument("--jobs", type=int, default=cores, help="worker processes; by default, one for each core")
    parser.add_argument("--limit", type=float, default=120, help="seconds of CPU time after which a problem has hung")
    parser.add_argument("--out", type=Path, default=Path("build/soak"), help="the folder for the scripts of faults")
    parser.add_argument("--no-reduce", dest="reduce", action="store_false", help="keep each fault as it was drawn")
    parser.add_argument("--verbose", action="store_true", help="print every problem, with its errors and its cost")
    options = parser.parse_args(arguments)
    for name in ("minutes", "count", "jobs", "limit"):
        if getattr(options, name) is not None and not getattr(options, name) > 0:
            parser.error(f"--{name} must be positive; got {getattr(options, name)}")
    if options.first < 0:
        parser.error(f"--first must not be negative; got {options.first}")
    if not any(options.matching in str(draw(seed)) for seed in range(5000)):
        parser.error(f"no problem's description holds {options.matching!r}; --verbose prints some")
    return options


def main(arguments=None):
    """Run the command, and return its exit status: 1 if any problem has a fault."""
    options = parse(arguments)
    print(f"first seed {options.first}", flush=True)
    soak = Soak(options)
    with ThreadPoolExecutor(options.jobs) as pool:
        try:
            for thread in [pool.submit(soak.work) for _ in range(options.jobs)]:
                thread.result()
        finally:
            soak.deadline = -math.inf
    seeds = f"seeds {options.first} to {soak.last}"
    faults = f"faults: {len(soak.faulty)}" + f" {sorted(soak.faulty)}" * bool(soak.faulty)
    print(f"{seeds}: {soak.started} problems, {soak.seconds / max(soak.started, 1):.1f} s of CPU each, {faults}")
    return int(bool(soak.faulty))


if __name__ == "__main__":
    sys.exit(main())
