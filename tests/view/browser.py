"""Headless Chromium, driven through its own protocol over a pair of pipes."""

import base64
import json
import os
import select
import subprocess

_FLAGS = "--headless --no-sandbox --disable-gpu --no-first-run --disable-background-networking "
_FLAGS += "--disable-component-update --disable-extensions --no-zygote --remote-debugging-pipe"
_COMPLAINTS = ("Runtime.exceptionThrown", "Runtime.consoleAPICalled", "Log.entryAdded")


class Browser:
    """complaints: all that reached the console. requests: the addresses that pages asked for."""

    def __init__(self, profile):
        command = (
            f'exec chromium {_FLAGS} --user-data-dir="$0" 3<&0 4>&1 </dev/null >/dev/null 2>&1'
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        self.process = subprocess.Popen(["sh", "-c", command, profile], **pipes)
        self.unread, self.session, self.complaints, self.requests = b"", {}, [], []
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def close(self):
        self.process.communicate(timeout=60)  # it ends with its pipe

    def call(self, method, **params):
        request = {"id": 1, "method": method, "params": params} | self.session
        self.process.stdin.write(json.dumps(request).encode() + b"\0")
        reply = self._until(lambda message: "id" in message)
        assert "error" not in reply, reply
        return reply["result"]

    def _until(self, is_wanted):
        while True:
            while b"\0" not in self.unread:
                assert select.select([self.process.stdout], [], [], 120)[0], "Chromium is silent"
                more = os.read(self.process.stdout.fileno(), 1 << 20)
                assert more, "Chromium has ended"
                self.unread += more
            text, _, self.unread = self.unread.partition(b"\0")
            if (message := json.loads(text)).get("method") in _COMPLAINTS:
                self.complaints.append(message["params"])
            elif message.get("method") == "Network.requestWillBeSent":
                self.requests.append(message["params"]["request"]["url"][:5])
            if is_wanted(message):
                return message

    def open(self, path, width=1200, height=900, ratio=1):
        size = {"width": width, "height": height, "deviceScaleFactor": ratio}
        self.call("Emulation.setDeviceMetricsOverride", mobile=width < 500, **size)
        self.requests.clear()
        self.call("Page.navigate", url=path.as_uri())
        self._until(lambda message: message.get("method") == "Page.loadEventFired")
        self.frames(3)

    def frames(self, count):
        for _ in range(count):
            self.run("new Promise(requestAnimationFrame)")

    def run(self, expression):
        options = {"returnByValue": True, "awaitPromise": True}
        found = self.call("Runtime.evaluate", expression=expression, **options)
        assert "exceptionDetails" not in found, found
        return found["result"].get("value")

    def mouse(self, kind, x, y):
        """mouseMoved, or a whole click."""
        press = {"button": "left", "clickCount": 1}
        kinds = {"mousePressed": press, "mouseReleased": press} if kind == "click" else {kind: {}}
        for name, options in kinds.items():
            self.call("Input.dispatchMouseEvent", type=name, x=x, y=y, **options)
        self.frames(1)

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))
