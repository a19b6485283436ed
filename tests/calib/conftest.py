import sys
from types import SimpleNamespace

import pytest

from tests.support.fake_cuda import Cuda
from tests.support.fake_tensorrt import make_tensorrt


@pytest.fixture
def gpu(request, monkeypatch):
    cuda = Cuda()
    trt = make_tensorrt(getattr(request, "param", "10.3"), cuda)
    monkeypatch.setitem(sys.modules, "tensorrt", trt)
    monkeypatch.setitem(sys.modules, "pycuda.driver", cuda)
    yield SimpleNamespace(cuda=cuda, trt=trt, world=trt._world)
    assert not cuda.pushed, "a context was left pushed"
    assert not cuda.memory, "device memory leaked"
    assert not [event for event in cuda.events if "outside" in event]
