"""A strict double of pycuda.driver: simulated device memory, and work that waits for a sync."""

import threading
import weakref
from types import SimpleNamespace

import numpy as np


class Cuda:
    """Stands in for the module. Misuse fails an assertion; `events` records what was destroyed."""

    class Error(Exception):
        pass

    device_attribute = SimpleNamespace(MULTIPROCESSOR_COUNT=16)
    event_flags = SimpleNamespace(BLOCKING_SYNC=1, DISABLE_TIMING=2)

    def __init__(self):
        self.device_name, self.multiprocessors = "Orin", 8
        self.memory, self.streams, self.pinned = {}, weakref.WeakValueDictionary(), []
        self.pushed, self.events = [], []
        self.allocations = self.bytes_copied = 0
        self.fail_allocation = None
        self._initialised = False

    def need_context(self):
        assert self.pushed[-1:] == [threading.get_ident()], "no context is current on this thread"

    def destroyed(self, what):
        self.events.append(what if self.pushed else f"{what} outside the context")

    def init(self):
        self._initialised = True

    def get_driver_version(self):
        return 12060

    def get_version(self):
        return 12, 6, 0

    def Device(self, index):
        assert self._initialised and index == 0
        context = SimpleNamespace(
            push=lambda: self.pushed.append(threading.get_ident()), pop=self._pop
        )
        return SimpleNamespace(
            name=lambda: self.device_name,
            compute_capability=lambda: (8, 7),
            get_attribute={16: self.multiprocessors}.__getitem__,
            retain_primary_context=lambda: context,
        )

    def _pop(self):
        self.need_context()
        self.pushed.pop()

    def Stream(self):
        self.need_context()
        stream = _Stream(self, 100 + len(self.events) + self.allocations)
        self.streams[stream.handle] = stream
        return stream

    def Event(self, flags):
        self.need_context()
        assert flags & self.event_flags.BLOCKING_SYNC, "a wait on this event would spin"
        return _Event(self)

    def mem_alloc(self, size):
        self.need_context()
        assert type(size) is int and size > 0
        self.allocations += 1
        if self.allocations == self.fail_allocation:
            raise self.Error("cuMemAlloc failed: out of memory")
        address = self.allocations << 32
        self.memory[address] = np.full(size, 0xFF, np.uint8)  # reads as NaN until it is written
        return _Allocation(self, address)

    def pagelocked_empty(self, shape, dtype):
        self.need_context()
        self.allocations += 1
        self.pinned.append(np.full(shape, -7, dtype))
        return self.pinned[-1]

    def memcpy_htod_async(self, device, host, stream):
        target, source = self._sides(device, host)
        stream.work.append(lambda: np.copyto(target, source))

    def memcpy_dtoh_async(self, host, device, stream):
        source, target = self._sides(device, host)
        stream.work.append(lambda: np.copyto(target, source))

    def _sides(self, device, host):
        self.need_context()
        assert any(host is p or host.base is p for p in self.pinned), (
            "the host buffer is not pinned"
        )
        assert host.flags.c_contiguous
        self.bytes_copied += host.nbytes
        return self.at(int(device), host.nbytes), host.reshape(-1).view(np.uint8)

    def launch(self, stream_handle, work):
        self.streams[stream_handle].work.append(work)

    def at(self, address, size):
        offset = address % 2**32
        assert address - offset in self.memory, "not an allocation"
        assert offset + size <= self.memory[address - offset].size, "beyond the allocation"
        return self.memory[address - offset][offset : offset + size]


class _Stream:
    def __init__(self, cuda, handle):
        self._cuda, self.handle, self.work = cuda, handle, []

    def __del__(self):
        self._cuda.destroyed("stream")


class _Event:
    def __init__(self, cuda):
        self._cuda, self._work, self._count = cuda, [], 0

    def record(self, stream):
        self._cuda.need_context()
        self._work, self._count = stream.work, len(stream.work)

    def synchronize(self):
        self._cuda.need_context()
        while self._count:
            self._count -= 1
            self._work.pop(0)()

    def __del__(self):
        self._cuda.destroyed("event")


class _Allocation:
    def __init__(self, cuda, address):
        self._cuda, self._address = cuda, address

    def __int__(self):
        return self._address

    def __del__(self):
        if not any(stream.work for stream in self._cuda.streams.values()):  # or else it leaks
            del self._cuda.memory[self._address]
        self._cuda.destroyed("buffer")
