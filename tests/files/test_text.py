"""Limits: an oversized file is not read, and no message is long."""

import tracemalloc

import numpy as np
import pytest

from edgehsi import InputError
from edgehsi.files.text import read_text


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "big.hdr").open("wb") as file:
        file.truncate(2**25)
    tracemalloc.start()
    with pytest.raises(InputError, match="larger than 16 MiB"):
        read_text(tmp_path / "big.hdr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20


def test_what_a_file_holds_cannot_make_a_message_long(cli, tmp_path):
    np.savez(tmp_path / "a.npz", **{f"cube_{n}": np.ones((2, 2, 2)) for n in range(300)})
    (tmp_path / "b.hdr").write_text("ENVI\nbands = 1\nbands = {" + "2,\n" * 5000 + "}")
    for name, remedy in (("a.npz", "Name one"), ("a.npz:x", "more"), ("b.hdr", "Keep the right")):
        message = cli.refuses("info", tmp_path / name)
        assert remedy in message
        assert len(message) < 700 and message.count("\n") < 9
