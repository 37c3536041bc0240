"""Run the check in a child process, report on it, and record a pass.

A bad address spoils a process's GPU for good, and a launch cannot be stopped. So this process never touches the GPU.
"""

import json
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxode.backends import approval
from jaxode.gpu_check.child import PREFIX

CHILD = (sys.executable, "-m", "jaxode.gpu_check.child")
_SECONDS = 300.0  # For each stage, with its compiling.
# If the kernel won on every sweep, it is taken for up to so many times the largest one's work, as in its gradient.
_BEYOND_THE_LARGEST = 8
_LINES_OF_ERRORS = 10


class Timing(NamedTuple):
    """The seconds that a sweep took on each back end, and the operations in its step."""

    name: str
    members: int
    kernel: float
    xla: float
    work: int


@dataclass
class Report:
    """What the child has told so far.

    Attributes:
        record: The name of the record for its card and versions.
        stage: What it began last.
        wrong: The checks that gave a wrong answer.
    """

    card: dict[str, str] = field(default_factory=dict)
    record: str | None = None
    stage: str = "its start"
    refusal: str | None = None
    wrong: list[str] = field(default_factory=list)
    timings: list[Timing] = field(default_factory=list)
    has_skipped: bool = False
    is_finished: bool = False

    def note(self, line: str) -> None:
        """Take in a line from the child, and print what it means."""
        match json.loads(line):
            case {"kind": "card", "record": record, "name": name, "driver": driver, "jax": version}:
                self.card = {"card": name, "driver": driver, "jax": version}
                self.record = record
                print(f"{name}, with {driver} and JAX {version}", flush=True)
            case {"kind": "begun", "name": name}:
                self.stage = name
            case {"kind": "checked", "name": name, "error": error, "tolerance": tolerance}:
                self.wrong += [] if error <= tolerance else [name]
                print(f"  {name:24} {'ok' if error <= tolerance else 'WRONG':6} error {error:.1e}", flush=True)
            case {"kind": "timed", "name": name, "members": members, "kernel": kernel, "xla": xla, "work": work}:
                self.timings.append(timing := Timing(name=name, members=members, kernel=kernel, xla=xla, work=work))
                print(f"  {'':24} {timing.members:,} members: kernel {timing.kernel:.3g} s, XLA {timing.xla:.3g} s")
            case {"kind": "skipped", "name": name, "reason": reason}:
                self.has_skipped = True
                print(f"  {name:24} skipped: {reason}", flush=True)
            case {"kind": "refused", "reason": reason}:
                self.refusal = reason
            case {"kind": "finished"}:
                self.is_finished = True

    @property
    def most_work(self) -> int:
        """The operations in a step up to which the kernel is likely to be faster: short of its first loss."""
        most = 0
        for timing in sorted(self.timings, key=lambda timing: timing.work):
            if timing.kernel >= timing.xla:
                return most
            most = timing.work
        return most if self.has_skipped else _BEYOND_THE_LARGEST * most


def _follow(child: Sequence[str], seconds: float, report: Report) -> str | None:
    """Run the child to its end. Return what went wrong with the process itself, if anything did."""
    has_hung = threading.Event()
    with (
        tempfile.TemporaryFile("w+", errors="replace") as errors,
        subprocess.Popen(child, stdout=subprocess.PIPE, stderr=errors, text=True, errors="replace") as process,
    ):

        def stop() -> None:
            has_hung.set()
            process.kill()

        assert process.stdout is not None
        (timer := threading.Timer(seconds, stop)).start()
        try:
            for line in filter(lambda line: line.startswith(PREFIX) and line.endswith("\n"), process.stdout):
                timer.cancel()
                (timer := threading.Timer(seconds, stop)).start()
                report.note(line.removeprefix(PREFIX))
            process.wait()
        finally:
            timer.cancel()
            process.kill()
        if has_hung.is_set():
            return f"It hung in {report.stage}, and was stopped after {seconds:g} s."
        if process.returncode or not report.is_finished and report.refusal is None:
            errors.seek(0)
            last = "".join(errors.readlines()[-_LINES_OF_ERRORS:])
            return f"It crashed in {report.stage}, with the exit code {process.returncode}.\n{last}".rstrip()
    return None


def run(child: Sequence[str] = CHILD, seconds: float = _SECONDS) -> int:
    """Run the command, and return its exit code: 0 for a pass that was recorded, 2 if it could not run, else 1."""
    report = Report()
    fault = _follow(child, seconds, report)
    if report.refusal is not None:
        print(report.refusal, file=sys.stderr)
        return 2
    if fault or report.wrong or report.record is None:
        if report.record is not None:
            approval.withdraw(report.record)
        wrong = f"It gave a wrong answer in: {'; '.join(report.wrong)}. " * bool(report.wrong)
        print(f'FAILED. {wrong}{fault or ""}\nbackend="auto" will use XLA on this GPU. Please report this output.')
        return 1
    try:
        details = {**report.card, "timings": [timing._asdict() for timing in report.timings]}
        path = approval.write(report.record, report.most_work, details)
    except OSError as error:
        print(f'PASSED, but that could not be recorded: {error}. To use the kernel, pass backend="kernel".')
        return 1
    use = f"takes the kernel for steps of up to {report.most_work:,} operations" if report.most_work else "keeps to XLA"
    print(f'PASSED. In a new process, backend="auto" {use}. To undo that, delete {path}.')
    return 0
