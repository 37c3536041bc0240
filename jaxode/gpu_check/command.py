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
# If the kernel won on every sweep, it is approved for steps of up to this many times the work of the largest sweep, so
# that the gradient of such a sweep is covered too.
_BEYOND_THE_LARGEST = 8
_LINES_OF_ERRORS = 10  # How much of the end of the child's stderr is shown after a crash.


class Timing(NamedTuple):
    """How long a sweep took on each back end.

    Attributes:
        name: The sweep.
        members: The size of its batch.
        kernel: The seconds that the kernel took.
        xla: The seconds that XLA took.
        work: The operations in one step of the kernel.
    """

    name: str
    members: int
    kernel: float
    xla: float
    work: int


@dataclass
class Report:
    """What the child has told so far.

    Attributes:
        card: The GPU's name, and the versions of its driver and of JAX.
        record: The name of the record for that card and those versions.
        stage: What the child began last.
        refusal: Why the check cannot run here, if it cannot.
        wrong: The checks that gave a wrong answer.
        timings: The sweeps that have been timed.
        has_skipped: Whether some sweep was too large for the kernel on this GPU.
        is_finished: Whether the child has reached its end.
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
                is_right = error <= tolerance  # NaN is wrong.
                if not is_right:
                    self.wrong.append(name)
                print(f"  {name:24} {'ok' if is_right else 'WRONG':6} error {error:.1e}", flush=True)
            case {"kind": "timed", "name": name, "members": members, "kernel": kernel, "xla": xla, "work": work}:
                timing = Timing(name=name, members=members, kernel=kernel, xla=xla, work=work)
                self.timings.append(timing)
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
        """The operations in a step up to which the kernel is likely to be faster, judging by the sweeps that it won.

        Sweeps count only up to the smallest that the kernel lost.
        """
        most = 0
        for timing in sorted(self.timings, key=lambda timing: timing.work):
            if timing.kernel >= timing.xla:
                return most
            most = timing.work
        return most if self.has_skipped else _BEYOND_THE_LARGEST * most


def _follow(child: Sequence[str], seconds: float, report: Report) -> str | None:
    """Run the command `child` to its end, and pass its messages to `report`. Stop it if it is silent for `seconds`.

    Return what went wrong with the process itself, if anything did.
    """
    has_hung = threading.Event()
    with (
        tempfile.TemporaryFile("w+", errors="replace") as errors,
        subprocess.Popen(child, stdout=subprocess.PIPE, stderr=errors, text=True, errors="replace") as process,
    ):

        def stop() -> None:
            has_hung.set()
            process.kill()

        def start_timer() -> threading.Timer:
            timer = threading.Timer(seconds, stop)
            timer.start()
            return timer

        assert process.stdout is not None
        timer = start_timer()
        try:
            for line in process.stdout:
                if line.startswith(PREFIX) and line.endswith("\n"):  # A crash may cut a line short.
                    timer.cancel()
                    timer = start_timer()
                    report.note(line.removeprefix(PREFIX))
            process.wait()
        finally:
            timer.cancel()
            process.kill()
        if has_hung.is_set():
            return f"It hung in {report.stage}, and was stopped after {seconds:g} s."
        has_ended_early = not report.is_finished and report.refusal is None
        if process.returncode or has_ended_early:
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
        wrong = f"It gave a wrong answer in: {'; '.join(report.wrong)}. " if report.wrong else ""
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
