"""A process that runs functions under a time limit, and is replaced when it hangs, dies or has grown old."""

import gc
import multiprocessing
import os
import signal
import time
import traceback
from importlib.metadata import version

CALLS_IN_A_LIFE = 60  # Compiled code is never freed: about 30 MB for each problem, which takes two calls.
WALL_IN_CPU_LIMITS = 5  # The limit is on CPU time, which a busy machine does not stretch; this one is for deadlocks.


class Died(Exception):
    """The process ended during a call."""


class TimedOut(Died):
    """The process was killed for taking too long."""


def _serve(connection, limit):
    # As in the tests' configuration: these halve XLA's share of the compile time. Later versions lack the second.
    old_emitters = " --xla_cpu_use_fusion_emitters=false" * version("jax").startswith("0.10.")
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0" + old_emitters)
    os.environ.setdefault("JAXODE_NUM_THREADS", "1")
    gc.set_threshold(50_000)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C means.
    while True:
        try:
            function, arguments = connection.recv()
        except EOFError:
            return
        if hasattr(signal, "setitimer"):
            signal.setitimer(signal.ITIMER_PROF, limit)  # Its signal has no handler, so it ends even native code.
        start = time.process_time()
        try:
            result, error = function(*arguments), None
        except Exception:
            result, error = None, traceback.format_exc()
        connection.send((result, error, time.process_time() - start))


class Worker:
    """Runs each call within `limit` seconds of CPU time, and adds up that time in `seconds`."""

    def __init__(self, limit):
        self.limit = limit
        self.seconds = 0.0
        self.process = None

    def _start(self):
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, self.limit), daemon=True)
        self.process.start()
        theirs.close()
        self.calls = 0

    def close(self):
        if self.process is not None:
            self.process.kill()
            self.process.join()
            self.connection.close()
            self.process = None

    def call(self, function, *arguments):
        """Return `function(*arguments)`, or raise `TimedOut` or `Died`."""
        if self.process is None or self.calls >= CALLS_IN_A_LIFE:
            self.close()
            self._start()
        self.calls += 1
        self.connection.send((function, arguments))
        if not self.connection.poll(WALL_IN_CPU_LIMITS * self.limit):
            self.close()
            raise TimedOut(f"no result after {WALL_IN_CPU_LIMITS * self.limit:g} s")
        try:
            result, error, seconds = self.connection.recv()
        except (EOFError, ConnectionError):
            self.process.join()
            code = self.process.exitcode
            self.close()
            if hasattr(signal, "SIGPROF") and code == -signal.SIGPROF:
                self.seconds += self.limit
                raise TimedOut(f"no result after {self.limit:g} s of CPU time") from None
            raise Died(f"the process ended with code {code}") from None
        self.seconds += seconds
        if error:
            raise RuntimeError(f"{function.__name__} failed in a worker:\n{error}")
        return result
