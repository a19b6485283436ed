import threading
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
import yaml

from edgehsi.runtime.profile import read_profile
from edgehsi.runtime.sources.base import Lines
from edgehsi.runtime.sources.kinds import open_source
from tests.support.aravis_double import installed


@pytest.fixture
def frames(scene):
    """The scene as a camera's frames, in 12 bits."""
    return (scene.array // 2).clip(1, 4000).astype(np.uint16).transpose(0, 2, 1)


@pytest.fixture
def profile(scene, tmp_path):
    """Writes a profile for a camera of the double. Other keys than these are the camera's."""

    def write(rate=200, source="genicam://127.0.0.1", flight=(), **camera):
        keys = {"source": source, "header": str(scene.cube), "rate": rate, "camera": camera}
        (path := tmp_path / "flight.yaml").write_text(
            yaml.safe_dump(keys | dict(flight), sort_keys=False)
        )
        return path

    return write


@pytest.fixture
def capture(profile):
    """Takes some lines from a camera. `meanwhile` is called with the count after each."""

    def take(camera, release=20, lines=3, meanwhile=lambda _: None, **keys):
        taken = []
        with installed(camera, release) as calls:
            settings = read_profile(profile(**keys))
            source = open_source(settings.source, settings)
            with closing(source.read(1, threading.Event())) as items:
                for item in (item for item in items if isinstance(item, Lines)):
                    if not taken:
                        known = source.metadata.capture
                    taken.append(item)
                    meanwhile(len(taken))
                    if len(taken) == lines:
                        break
        return SimpleNamespace(
            frames=np.concatenate([item.raw for item in taken]).transpose(0, 2, 1),
            times=np.concatenate([item.arrived for item in taken]),
            known=known,
            source=source,
            usb_mode=calls.usb_mode,
        )

    return take
