"""Through gaps, resets, reconnections, overload and stops, every line is accounted for."""

import itertools
import threading

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from edgehsi.results import as_json
from edgehsi.runtime.flight.flight import Flight
from edgehsi.runtime.sources.receiver import Backlog
from tests.support.programs import read_log
from tests.support.scenes import read_map
from tests.support.servers import framed, server

EVENTS = ("gap", "reset", "reconnection", "torn line", "garbled counter")
LEGS = st.tuples(st.integers(3, 25), st.sampled_from(EVENTS), st.integers(1, 40))


def camera(legs, cube, size):
    """What each connection sends; and each row's line of the cube, or None, and its counter."""
    connections, rows, counter, garbled = [b""], [], 256**size - 30, False
    for lines, event, lost in legs:
        for _ in range(lines):
            line, counter = len(rows) % len(cube), counter % 256**size
            connections[-1] += framed(cube[line : line + 1], [counter ^ garbled << 13], size)
            rows.append((line, counter))
            counter, garbled = counter + 1, False
        if event == "torn line":
            connections[-1] += framed(cube[:1], [counter % 256**size], size)[:-lost]
        if event in ("gap", "torn line"):
            rows += [(None, None)] * lost
            counter += lost
        if event in ("reconnection", "torn line"):
            connections.append(b"")
        counter = counter + 30_000 if event == "reset" else counter
        garbled = event == "garbled counter"
    while rows[-1][0] is None:  # nothing comes after these, to show that they were lost
        rows.pop()
    return [data for data in connections if data], rows


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    legs=st.lists(LEGS, min_size=1, max_size=6),
    size=st.sampled_from([2, 4]),
    queue=st.sampled_from([3, 1000]),
    stop_at=st.none() | st.integers(1, 60),
)
def test_every_line_is_accounted_for(
    bundle, scene, classify, tmp_path, monkeypatch, legs, size, queue, stop_at
):
    connections, rows = camera(legs, scene.array, size)
    stop, received, put, out = threading.Event(), [], Backlog.put, tmp_path / "map.hdr"

    def counting(backlog, item):
        received.append(getattr(item, "lines", 1))
        if sum(received) >= min(stop_at or len(rows), len(rows)):
            stop.set()
        put(backlog, item)

    with monkeypatch.context() as patch, server(*connections, patience=1.5) as address:
        patch.setattr(Backlog, "put", counting)
        options = {"header": scene.cube, "counter_bytes": size, "queue_lines": queue}
        result = as_json(
            Flight(bundle, address, out=out, force=True, **options).run(stop, check=False)
        )
    labels, log = read_map(out), read_log(out)
    assert len(labels) == len(log) == result["lines_in"] == sum(received)
    assert min(stop_at or len(rows), len(rows)) <= len(labels) <= len(rows)
    flags = [row["flags"] for row in log]
    assert [flag == "missing" for flag in flags] == [line is None for line, _ in rows[: len(log)]]
    lost = np.isin(flags, ["missing", "dropped"])
    assert lost.sum() == result["lines_dropped"] and not labels[lost].any()
    starts = [n for n, flag in enumerate(flags) if not n or flag == "restart"]
    for start, end in itertools.pairwise([*starts, len(log)]):
        if run := [n for n in range(start, end) if not lost[n]]:
            assert [int(log[n]["counter"]) for n in run] == [rows[n][1] for n in run]
            np.testing.assert_array_equal(
                labels[run], classify(scene.array[[rows[n][0] for n in run]])
            )
