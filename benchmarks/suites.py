"""Run the cases of a public collection in parallel and resumably. A case that crashes or hangs spoils no other."""

import argparse
import json
import multiprocessing
import os
import time
from collections.abc import Callable, Mapping, Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path

from tqdm import tqdm

from jaxode.backends.keys import key_of

Run = Callable[[Path], Sequence[str]]
Row = Sequence[str] | str  # What a case returned; or a text that says why it returned nothing.
_CASES_PER_PROCESS = 40  # A process never frees compiled code, so it is replaced.


def add_options(parser: argparse.ArgumentParser, log: str) -> None:
    """Add the options that all such commands have."""
    parser.add_argument("--every", type=int, default=1, help="run a fixed sample: one case in so many")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--log", type=Path, default=Path(log), help="what resuming reads")


def _serve(run: Run, connection: Connection) -> None:
    while True:
        try:
            connection.send(list(run(connection.recv())))
        except EOFError:
            return
        except Exception as error:
            connection.send(repr(error)[:300])


class _Worker:
    """A process that runs one case after another."""

    def __init__(self, run: Run) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(run, theirs), daemon=True)
        self.process.start()
        theirs.close()
        self.case, self.began, self.count = "", 0.0, 0

    def begin(self, case: str, path: Path) -> None:
        self.case, self.began, self.count = case, time.monotonic(), self.count + 1
        self.connection.send(path)

    def result(self, seconds: float) -> Row | None:
        """Return None while the case is still running."""
        try:
            if self.connection.poll():
                return self.connection.recv()
        except (EOFError, OSError):
            self.stop()
            return f"the process ended with the code {self.process.exitcode}"
        if time.monotonic() - self.began < seconds:
            return None
        self.stop()
        return f"it took over {seconds:g} s"

    def stop(self) -> None:
        self.process.kill()
        self.process.join()


def run_all(run: Run, cases: Mapping[str, Path], log: Path, jobs: int, seconds: float) -> dict[str, Row]:
    """Run the cases that the log does not yet hold for this version of the code, each within so many seconds."""
    version = key_of(run.__name__)
    lines = [json.loads(line) for line in log.read_text().splitlines() if line.endswith("]")] if log.exists() else []
    rows: dict[str, Row] = {line[1]: line[2] for line in lines if line[0] == version and line[1] in cases}
    log.parent.mkdir(parents=True, exist_ok=True)
    left, busy, idle = [name for name in reversed(list(cases)) if name not in rows], list[_Worker](), list[_Worker]()
    with log.open("a", buffering=1) as file, tqdm(total=len(cases), initial=len(rows), disable=None) as bar:
        file.write("\n")
        while left or busy:
            while left and len(busy) < jobs:
                busy.append(idle.pop() if idle else _Worker(run))
                busy[-1].begin(left[-1], cases[left.pop()])
            wait([worker.connection for worker in busy], timeout=1)
            for worker in list(busy):
                if (row := worker.result(seconds)) is None:
                    continue
                rows[worker.case] = row
                file.write(json.dumps([version, worker.case, row, round(time.monotonic() - worker.began, 1)]) + "\n")
                bar.update()
                busy.remove(worker)
                if worker.process.is_alive() and worker.count < _CASES_PER_PROCESS:
                    idle.append(worker)
                else:
                    worker.stop()
    for worker in idle:
        worker.stop()
    return {name: rows[name] for name in cases}
