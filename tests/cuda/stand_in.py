"""A stand-in for NVIDIA's driver, and for a machine whose default device is its GPU."""

import ctypes
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

from benchmarks import nvidia
from jaxode.backends import approval, card

GIB = 2**30


class Driver:
    """Answers as the library would for an RTX 3080. With `assembles`, frames are those that `ptxas` gives."""

    def __init__(self, name="RTX 3080", capability=(8, 6), version=13000, frame=0, assembles=False):
        self.name, self.version, self.frame, self.assembles = name, version, frame, assembles
        self.attributes, self.held = {16: 68, 39: 1536, 75: capability[0], 76: capability[1]}, 0

    def __getattr__(self, name):
        """The calls that only take or give back something."""
        change = {"cuDevicePrimaryCtxRetain": 1, "cuDevicePrimaryCtxRelease_v2": -1, "cuModuleUnload": -1}
        change |= {"cuCtxPushCurrent_v2": 1, "cuCtxPopCurrent_v2": -1, "cuInit": 0, "cuDeviceGet": 0}

        def call(*arguments):
            self.held += (change | {"cuModuleGetFunction": 0})[name]
            return 0

        return call

    def cuDeviceGetName(self, buffer, length, device):
        buffer.value = self.name.encode()

    def cuDeviceTotalMem_v2(self, result, device):
        assert isinstance(result._obj, ctypes.c_size_t)
        result._obj.value = 10 * GIB

    def cuDeviceGetAttribute(self, result, code, device):
        result._obj.value = self.attributes[code]

    def cuDriverGetVersion(self, result):
        result._obj.value = self.version

    def cuModuleLoadData(self, module, ptx):
        self.held += 1
        self.frame = nvidia.assemble(ptx.decode(), "sm_86").local if self.assembles else self.frame

    def cuFuncGetAttribute(self, result, code, function):
        assert code == 3
        result._obj.value = self.frame


def _forget():
    for function in (card.current, approval._recorded, approval._mention_once):
        function.cache_clear()


@contextmanager
def gpu(**description):
    """Pretend that JAX uses a GPU, of whose memory JAX's pool takes three quarters. Yield its `Driver`."""
    device = SimpleNamespace(local_hardware_id=0, memory_stats=lambda: {"bytes_limit": 7.5 * GIB})
    jax = SimpleNamespace(local_devices=lambda: [device])
    driver = Driver(**description)
    _forget()
    try:
        with patch.multiple(card, _driver=lambda: driver, default_platform=lambda: "cuda", jax=jax):
            yield driver
    finally:
        _forget()
    assert driver.held == 0
