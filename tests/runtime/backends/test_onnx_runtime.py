"""How ONNX Runtime's threads share a step."""

from unittest import mock

import pytest
import torch
from torch import nn

from edgehsi.runtime import machine
from edgehsi.runtime.backends import onnx_runtime
from tests.sharing.conftest import CLASSES, Compiled


@pytest.mark.parametrize(("patch", "session_threads"), [(1, 1), (2, 3), (3, 3)])
def test_only_a_model_of_one_pixel_is_cut_into_strips_and_it_has_no_seams(patch, session_threads):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Conv2d(5, 8, patch), nn.Flatten(), nn.Linear(8, CLASSES))
    compiled = Compiled(network, 5, patch)
    form = compiled.forms()[0]
    with (
        mock.patch.object(machine, "cores", return_value=3),
        mock.patch.object(onnx_runtime, "open_session", wraps=onnx_runtime.open_session) as opened,
    ):
        for block in (1, 4):
            assert compiled.error(form, samples=101, block=block) < 1e-5
    assert opened.call_args.args[1] == session_threads
