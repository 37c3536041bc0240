"""Run the code that becomes PTX on the CPU: after LLVM has optimised it for the GPU, and from its entry point.

Each CUDA thread is a thread of Python, which supplies its indices and its warp's votes. Warps start in shuffled order,
several at a time. Members are claimed from a counter, so a warp may have fewer than 32 threads.
"""

import ctypes
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import jax
import llvmlite.binding as llvm
import numpy as np

from jaxode.backends import cuda, native
from jaxode.compiler.emit.cuda import BLOCK, ENTRY
from jaxode.core.program import Target

GUARD, POISON = 256, 0xA5  # Bytes on each side of every buffer, and what they and unwritten results hold.
_here = threading.local()


class Warp:
    """Threads that vote and exchange values together. `votes` counts the ballots that they have held."""

    def __init__(self, width):
        self.values, self.barrier, self.votes = [0] * width, threading.Barrier(width, timeout=60), 0

    def exchange(self, value):
        """Give a value, wait for the warp's other threads, and return the values of all."""
        if len(self.values) == 1:
            return [value]
        self.values[_here.index % 32] = value
        self.barrier.wait()
        values = list(self.values)
        self.barrier.wait()
        return values


def _ballot(mask, vote):
    _here.warp.votes += _here.index % 32 == 0
    return sum((value & 1) << lane for lane, value in enumerate(_here.warp.exchange(vote)))


_WORD = ctypes.c_uint32
_INTRINSICS = {
    "read.ptx.sreg.tid.x": ctypes.CFUNCTYPE(_WORD)(lambda: _here.index),
    "read.ptx.sreg.ctaid.x": ctypes.CFUNCTYPE(_WORD)(lambda: _here.block),
    "read.ptx.sreg.nctaid.x": ctypes.CFUNCTYPE(_WORD)(lambda: _here.blocks),
    "vote.ballot.sync": ctypes.CFUNCTYPE(_WORD, _WORD, _WORD)(_ballot),
    "shfl.sync.idx.i32": ctypes.CFUNCTYPE(*[_WORD] * 5)(lambda _, value, lane, __: _here.warp.exchange(value)[lane]),
}


class Emulator:
    """Stands in for the GPU. `kernels` maps the PTX of each kernel that was built to its code for the CPU."""

    def __init__(self):
        self.kernels, self.width, self.warps = {}, 1, []

    def to_ptx(self, real, module):
        """Return the PTX that the `real` function makes of a module, and also compile the module for the CPU."""
        text = str(module).replace("@llvm.nvvm.", "@emulated.").replace("define ptx_kernel", "define")
        triple, processor, features = native.processor()
        for name, function in _INTRINSICS.items():
            llvm.add_symbol(f"emulated.{name}", ctypes.cast(function, ctypes.c_void_p).value)
        host = llvm.parse_assembly(re.sub(r"^target .*$", "", text, flags=re.MULTILINE), llvm.create_context())
        machine = llvm.Target.from_triple(triple).create_target_machine(processor, features, opt=2, jit=True)
        engine = llvm.create_mcjit_compiler(host, machine)
        engine.finalize_object()
        ptx = real(module)
        self.kernels.setdefault(ptx, engine)
        return ptx

    def launch(self, ptx, blocks, shapes, *operands):
        """Stand in for `cuda.launch`, with a callback that runs the kernel on the CPU."""
        entry = re.search(rf"\.entry {ENTRY}\((.*?)\)", ptx, re.DOTALL)
        assert entry[1].count(".param .u64") == entry[1].count(".param") == len(operands) + len(shapes)
        return jax.pure_callback(partial(self._run, ptx, blocks, shapes), shapes, *operands)

    def _run(self, ptx, blocks, shapes, *operands):
        """Run a kernel, and check that it wrote neither outside its buffers nor to its inputs."""
        given = [np.ascontiguousarray(x).view(np.uint8).ravel() for x in map(np.atleast_1d, operands)]
        sizes = [len(x) for x in given] + [shape.size * shape.dtype.itemsize for shape in shapes]
        buffers = [np.full(size + 2 * GUARD, POISON, np.uint8) for size in sizes]
        buffers[len(given)] = buffers[1]  # The counter is both an operand and a result.
        for buffer, data in zip(buffers, given, strict=False):
            buffer[GUARD:-GUARD] = data
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(buffers))
        kernel = signature(self.kernels[ptx].get_function_address(ENTRY))
        self._spread(partial(kernel, *(buffer.ctypes.data + GUARD for buffer in buffers)), blocks)
        assert all((buffer[:GUARD] == POISON).all() and (buffer[-GUARD:] == POISON).all() for buffer in buffers)
        assert all((buffers[k][GUARD:-GUARD] == data).all() for k, data in enumerate(given) if k != 1)
        results = zip(buffers[len(given) :], shapes, strict=True)
        return [buffer[GUARD:-GUARD].view(shape.dtype).reshape(shape.shape) for buffer, shape in results]

    def _spread(self, kernel, blocks):
        """Call a kernel once in each thread of some blocks."""

        def run_thread(warp, first, lane):
            _here.warp = warp
            _here.blocks = blocks
            _here.block, _here.index = divmod(first + lane, BLOCK)
            ctypes.CDLL(None).fesetenv(ctypes.c_void_p(-1))  # As on a GPU, subnormal numbers are not flushed.
            kernel()

        def run_warp(first):
            warp = Warp(self.width)
            lanes = np.random.default_rng(first).permutation(self.width).tolist()
            with ThreadPoolExecutor(self.width) as pool:
                list(pool.map(partial(run_thread, warp, first), lanes))
            return warp

        first_threads = 32 * np.random.default_rng(0).permutation(blocks * BLOCK // 32)
        with ThreadPoolExecutor(3) as pool:
            self.warps = list(pool.map(run_warp, first_threads.tolist()))


_EMULATOR = Emulator()  # Kernels outlive a test, in the solver's caches.


@contextmanager
def emulated(width=1):
    """Send `backend="kernel"` to the emulator, with so many threads in a warp. "auto" still gets the CPU's kernel."""

    def target_for(backend, platform, is_approved=False):
        return {"kernel": Target.CUDA, "auto": Target.CPU, "xla": Target.XLA}[backend]

    _EMULATOR.width = width
    jax.clear_caches()
    try:
        with (
            patch("jaxode.backends.task.target_for", target_for),
            patch.multiple(cuda, to_ptx=partial(_EMULATOR.to_ptx, cuda.to_ptx), launch=_EMULATOR.launch),
        ):
            yield _EMULATOR
    finally:
        jax.clear_caches()
