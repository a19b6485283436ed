"""Chromium, driven through its DevTools pipe, and a link as slow as the field's."""

import base64
import itertools
import json
import os
import socket
import socketserver
import subprocess
import threading
import time
from contextlib import contextmanager, suppress

_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--remote-debugging-pipe"),
)
PHONE, SMALL_PHONE, LAPTOP = (390, 844), (320, 568), (1366, 768)


class Tab:
    """One tab. `tab(script)` gives the value of some JavaScript."""

    def __init__(self, process):
        self._process = process
        self._ids = itertools.count(1)
        self._unread = b""
        self._session = {}
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)

    def call(self, method, **params):
        message = {"id": next(self._ids), "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()
        while (answer := self._next_message()).get("id") != message["id"]:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def _next_message(self):
        while b"\0" not in self._unread:
            data = self._process.stdout.read1()
            assert data, "Chromium has gone"
            self._unread += data
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def __call__(self, script):
        answer = self.call("Runtime.evaluate", expression=script, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def resize(self, size):
        metrics = {"width": size[0], "height": size[1], "deviceScaleFactor": 1}
        self.call("Emulation.setDeviceMetricsOverride", **metrics, mobile=size != LAPTOP)

    def open(self, port, size=PHONE):
        self.resize(size)
        self.call("Page.navigate", url=f"http://127.0.0.1:{port}/")

    def each(self, selector, value="e.textContent"):
        """That value of each element `e` that matches."""
        return self(f"[...document.querySelectorAll({json.dumps(selector)})].map(e => {value})")

    def text(self, selector):
        return "\n".join(self.each(selector))

    def boxes(self, selector):
        return self.each(selector, "e.getBoundingClientRect().toJSON()")

    def wait_for(self, selector, words, seconds=40):
        deadline = time.monotonic() + seconds
        while words not in self.text(selector):
            assert time.monotonic() < deadline, (words, self("document.body.innerText"))
            time.sleep(0.03)

    def tap(self, selector):
        box = self.boxes(selector)[0]
        place = {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2}
        for kind in ("mousePressed", "mouseReleased"):
            self.call("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **place)

    def choose(self, selector, value):
        self.each(
            selector, f"(e.value = {json.dumps(value)}, e.dispatchEvent(new Event('change')))"
        )

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))


@contextmanager
def chromium(program, folder):
    """Gives a `Tab`. Chromium takes its commands on descriptor 3, and answers on 4."""
    flags = [*_FLAGS, f"--user-data-dir={folder}", *(["--no-sandbox"] if os.geteuid() == 0 else [])]
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", program, *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            yield Tab(process)
        finally:
            process.terminate()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


@contextmanager
def slow_link(port, bits_a_second, delay=0.05):
    """A proxy of that port on loopback. All its connections share the rate, as on one radio.

    It has its own `port`, and `sizes`, the bytes of each answer.
    """
    air = threading.Lock()

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as aircraft:
                if not (asked := self.request.recv(65_536)):
                    return
                time.sleep(delay)
                aircraft.sendall(asked)
                size = 0
                while packet := aircraft.recv(1400):
                    with air:
                        time.sleep(8 * len(packet) / bits_a_second)
                    self.request.sendall(packet)
                    size += len(packet)
                proxy.sizes.append(size)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as proxy:
        proxy.daemon_threads = True
        proxy.port = proxy.server_address[1]
        proxy.sizes = []
        threading.Thread(target=proxy.serve_forever, args=(0.02,)).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
