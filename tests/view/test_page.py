"""The report in headless Chromium, which is driven through its own protocol over two pipes."""

import base64
import json
import os
import re
import select
import shutil
import subprocess
from dataclasses import replace
from typing import get_args

import numpy as np
import pytest

from rpinn.evaluate.answer import load_answer
from rpinn.evaluate.metrics import answer_metrics
from rpinn.network.features import Corner, Direct, Feature, Front, Level, Pole, Product, Range, Wave
from rpinn.network.model import load_model, new_model
from rpinn.view import notebook
from rpinn.view.page import network, samples
from rpinn.view.report import write_report
from rpinn.view.summary import Summary

pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")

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


class Page:
    """The report of one run, as a person handles it."""

    def __init__(self, browser, run, folder, name="one", **size):
        write_report(folder, name, Summary([run], {}))
        browser.open(folder / "report.html", **size)
        self.browser = browser
        self.answer = load_answer(run.folder / "iter_1/model.safetensors")
        self.model = self.answer.model

    def set(self, selector, value, event):
        self.browser.run(
            f"{{const e = document.querySelector({json.dumps(selector)}); "
            f"e.value = {json.dumps(value)}; e.dispatchEvent(new Event('{event}'))}}"
        )

    def slide(self, name, share):
        self.set(f"[type=range][aria-label='{name}']", 1000 * share, "input")

    def go_to(self, **place):
        for name, value in place.items():
            self.set(f"[type=text][aria-label='{name}']", value, "change")

    def point_at(self, x, y, kind="mouseMoved"):
        """Shares of the picture's width and height."""
        left, top, across, down = self.browser.run(
            "{const c = document.querySelector('.picture'), r = c.getBoundingClientRect();"
            f"[r.left, r.top, ...c.box.place([{x}, {y}])]}}"
        )
        self.browser.mouse(kind, left + across, top + down)

    def texts(self, selector):
        return self.browser.run(
            f"[...document.querySelectorAll('{selector}')].map(e => e.innerText)"
        )

    def drawn(self, selector):
        return self.browser.run(f"document.querySelector('{selector}').toDataURL()")

    def reading(self):
        """The value, or None outside the domain; and the point at which the page says it is."""
        (said, *_), (place,) = self.texts(".readout strong"), self.texts(".readout span")
        point = np.array([re.findall(r"= ([^,\s]+)", place)], float)
        return None if said.startswith("outside") else float(said.split()[2]), point

    def error(self):
        return float(self.texts(".readout strong")[0].split(" ± ")[1].split()[0])

    def press(self, selector, key):
        self.browser.run(f"document.querySelector({json.dumps(selector)}).focus()")
        self.browser.call("Input.dispatchKeyEvent", type="keyDown", key=key)
        self.browser.frames(2)

    def top(self, selector):
        return self.browser.run(
            f"document.querySelector({json.dumps(selector)}).getBoundingClientRect().top"
        )


def copied(run, folder, **metrics):
    run = replace(run, folder=shutil.copytree(run.folder, folder / "run"))
    path = run.folder / "metrics.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | metrics))
    return run


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    browser = Browser(tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture
def browser(chromium):
    chromium.complaints.clear()
    yield chromium
    assert not chromium.complaints
    assert set(chromium.requests) <= {"file:", "data:"} and chromium.requests.count("file:") == 1


def test_the_picture_the_section_and_the_value_follow_a_slider(browser, published, tmp_path):
    page = Page(browser, published("plate"), tmp_path)
    before = page.drawn(".picture"), page.drawn(".section")
    page.slide("t", 0.85)
    assert page.drawn(".picture") != before[0] and page.drawn(".section") != before[1]
    for kind, (x, y) in (("mouseMoved", (0.2, 0.7)), ("click", (0.9, 0.1))):
        page.point_at(x, y, kind)
        value, point = page.reading()
        assert point[0] == pytest.approx([x, y, 2.7], abs=0.005)
        assert value == pytest.approx(page.model(point)[0, 0], abs=1e-4)
    browser.mouse("mouseMoved", 1, 1)
    assert np.array_equal(page.reading()[1], point)


@pytest.mark.parametrize("name", ["ode", "inverse", "block", "ball"])
def test_the_page_gives_pythons_values_inside_the_domain_only(browser, published, tmp_path, name):
    page = Page(browser, published(name), tmp_path)
    domain, last = page.model.statement.domain, len(page.model.statement.unknowns) - 1
    if last:
        page.set("[name=Field]", last, "change")
    for unit in [*np.random.default_rng(0).random((6, domain.dimension)), 0.5, 0, 1]:
        point = domain.lower + unit * domain.extent
        page.go_to(**dict(zip(domain.coordinates, point, strict=True)))
        inside = domain.contains(point[None])[0]
        expected = pytest.approx(page.model(point[None])[0, last], abs=1e-3) if inside else None
        assert page.reading()[0] == expected
    assert not page.texts(".absent")


def test_the_page_knows_every_feature_and_activation(browser, published, tmp_path):
    run = copied(published("designs"), tmp_path)
    model = load_model(path := run.folder / "iter_1/model.safetensors")
    powers = [(0.6, 0, 0, 0), (0.5, 0.2, 1, 0), (1, 0, 0, 1), (0, 0, 0, 1)]
    features = (
        Product(0, 2),
        *(feature for feature in model.features if isinstance(feature, Range)),
        Level(0.1, (0.2, 0.3), (1, -2), ((1, 0.5), (0.5, 2))),
        Wave((0, 0, 1), (3, 0, -2)),
        Corner((0, 0), (0.8, 0.6), (-0.6, 0.8), 0.3, 1, powers),
        Direct((1, 1), (-0.6, -0.8), (0.8, -0.6), 0, 1, [(-1, 0, 0, 0), (0, 0, 0, 1)], 0),
        Corner(
            (0, 0, 1),
            (1, 0, 0),
            (0, 1, 0),
            0,
            1,
            powers[:1],
            ends=[(0, 0, 0.5), (0, 0, 4)],
            bend=0.3,
        ),
        Pole((2, 1), ((2, 0), (0, 3)), 5, 2),
        Pole((2, 1, 0), np.eye(3).tolist(), 5, 1),
        *(Front(0, (0, 0), (4, 0), start=1, span=2, order=order) for order in (0, 1, 2)),
    )
    assert set(map(type, features)) >= set(get_args(Feature))
    sizes = (3 + sum(feature.width for feature in features), 5, 3, 5)
    model = new_model(model.statement, sizes, "tanh", model.scaling, np.random.default_rng(0))
    model.changed(features=features).save(path)
    page = Page(browser, run, tmp_path)
    for point in ([0.3, 0.6, 1.5], [0.9, 0.1, 1.2], [0, 0, 1]):
        page.go_to(**dict(zip("xyt", point, strict=True)))
        # The page prints eight digits of the largest value, which the pole at (1, 1) makes large.
        assert page.reading()[0] == pytest.approx(page.model(page.reading()[1])[0, 0], abs=1e-4)
    for activation in ("sin", "sigmoid", "silu", "softplus"):
        # One neuron that passes the first input on, which is -0.8 here.
        plain = model.changed(
            sizes=(3, 1, 1), activation=activation, theta=np.array([1.0, 0, 0, 0, 1, 0])
        )
        expected = (plain(np.array([[0.1, 0, 1]])) - plain.scaling.offset) / plain.scaling.size
        assert browser.run(f"ACTIVATIONS.{activation}(-0.8)") == pytest.approx(expected[0, 0])


def test_fields_and_outputs_follow_the_ranges_in_each_material(browser, published, tmp_path):
    page = Page(browser, published("insert"), tmp_path)
    page.slide("a", 0.83)
    page.slide("b", 0.3)
    page.set("[name=Field]", 1, "change")
    for x, is_core in ((0.21, True), (0.19, False), (1.29, False)):
        page.go_to(x=x, y=0.5)
        value, point = page.reading()
        slope = page.model.derivatives(point, [(0,)])[(0,)][0, 0]
        assert value == pytest.approx(-slope * (point[0, 2] if is_core else 1), abs=2e-3)
        assert (page.texts(".readout small") == [" (in core)"]) == is_core
    assert point[0, 2:] == pytest.approx([0.1 * 100**0.83, 1.3], rel=1e-3)
    page.go_to(x=1.31)
    assert page.reading()[0] is None
    point[0, :2] = 0.4, 0.6
    expected = page.model(point)[0, 0], 0.4 * np.pi * point[0, 2]
    for text, true in zip(page.texts(".output"), expected, strict=True):
        assert float(text.split()[2]) == pytest.approx(true, rel=1e-2)


def test_the_page_of_a_family_follows_windows_of_time_and_tables(browser, published, tmp_path):
    run = copied(published("designs"), tmp_path)
    first, second = (load_model(run.folder / f"iter_{k}/model.safetensors") for k in (0, 1))
    joined = first.changed(windows=(first, second), ends=(1.8, 3))
    joined.save(run.folder / "iter_1/model.safetensors")
    page = Page(browser, run, tmp_path)
    page.set("[name=Field]", 1, "change")
    for t, window in ((1.79, first), (2.333, second)):
        page.go_to(x=0.6, t=t)
        value, point = page.reading()
        assert value == pytest.approx(2.5 * window(point)[0, 0], abs=2e-2)
    assert page.texts(".absent") == ["This page cannot show excess. See solution.vtu."]


def test_a_field_that_differs_from_pythons_is_not_shown(browser, published, tmp_path, monkeypatch):
    honest = network._pieces
    monkeypatch.setattr(network, "_pieces", lambda m: honest(m.with_theta(m.theta * 1.0001)))
    page = Page(browser, published("ball"), tmp_path)
    assert page.texts(".absent") == ["This page cannot show u. See solution.vtu."]
    assert not page.texts(".readout")


def test_the_page_shows_the_corrected_answer_up_to_its_curved_wall(browser, published, tmp_path):
    page = Page(browser, published("disc"), tmp_path)
    for x, y in [(0.6, 0.8), (-0.28, -0.96), *np.random.default_rng(0).uniform(-0.7, 0.7, (4, 2))]:
        page.go_to(x=x, y=y)
        assert abs(page.reading()[0] - (x**2 + y**2 + x)) < 3 * page.error() < 1e-3
    page.go_to(x=0.603, y=0.804)
    assert page.reading()[0] is None


def test_the_page_prints_only_the_digits_that_hold(browser, published, tmp_path):
    """This network is untrained, so its error is about as large as the solution."""
    page = Page(browser, published("square"), tmp_path)
    page.go_to(x=0.9, y=1.8)
    true = abs(page.reading()[0] - 2.61)
    assert 0.5 < true <= page.error() < 8 * true
    assert re.fullmatch(r"u = -?\d+ ± \d+", page.texts(".readout strong")[0])


def test_a_box_reads_a_decimal_comma_and_says_why_it_refuses(browser, published, tmp_path):
    page = Page(browser, published("rod"), tmp_path)
    page.go_to(x="0,5", t=" 1,5 ")
    assert page.reading()[0] == pytest.approx(3.25, abs=1e-4)
    assert page.texts(".readout strong")[0].endswith(" K")
    assert float(page.texts(".output")[0].split()[2]) == pytest.approx(1 / 3 + 3, abs=1e-4)
    for entry, reason in (("15", "t was solved from 0 to 2"), ("1.5.", "is not a number")):
        page.go_to(t=entry)
        assert reason in page.texts(".refusal")[1] and page.reading()[1][0, 1] == 1.5
    assert "could mean" in browser.run("typed('1,500', {low: 0, high: 2000})")
    page.press("[type=text][aria-label=t]", "ArrowUp")
    assert page.reading()[1][0, 1] == 1.52 and page.texts(".refusal") == ["", ""]
    assert browser.run("document.querySelectorAll('[type=range]')[1].ariaValueText") == "1.52 s"
    assert page.texts(".slider small span") == ["0", "1", "0", "2"]


def test_a_run_that_did_not_converge_says_so_first_with_its_warning(browser, published, tmp_path):
    missed = {"converged": False, "holds_until": 1.25, "warnings": ["Raise `budget`."]}
    page = Page(browser, copied(published("rod"), tmp_path, **missed), tmp_path)
    assert page.texts("h1 + .failed")[0].startswith("Not converged. It holds up to t = 1.25.")
    assert page.texts("h1 + .failed li code") == ["budget"]
    for t, marks in ((1.2, []), (1.3, ["not to be trusted after t = 1.25"])):
        page.go_to(t=t)
        assert page.texts("mark") == marks


def test_a_study_with_a_failed_run_shows_the_cause_and_the_rest(browser, published, tmp_path):
    failed = replace(published("ode"), problem="lost", folder=tmp_path / "absent")
    summary = Summary([failed, published("ode")], {failed.folder: "Raise `budget`."})
    write_report(tmp_path, "study", summary)
    browser.open(tmp_path / "report.html", width=390)
    said = browser.run("document.querySelector('.failed').innerText")
    assert said.split("\n") == ["1 of 2 runs failed", "lost, rpinn, seed 0: Raise budget."]
    assert browser.run("document.querySelector('.readout').innerText").startswith("u = ")
    assert browser.run("document.querySelector('.cut + .sideways').offsetHeight") > 0
    assert browser.run("document.documentElement.scrollWidth") == 390


def test_a_solid_can_be_turned_cut_and_deformed(browser, published, tmp_path):
    page = Page(browser, published("brick"), tmp_path, width=390)
    steps = [
        lambda: browser.run("document.querySelector('[name=Deformed]').click()"),
        lambda: page.press(".solid", "ArrowLeft"),
        lambda: page.set("[name=Cut]", 1, "change"),
        lambda: page.go_to(x=0.4),
    ]
    pictures = [page.drawn(".solid")]
    for step in steps:
        step()
        browser.frames(2)
        pictures.append(page.drawn(".solid"))
    assert len(set(pictures)) == 5 and min(map(len, pictures)) > 10_000
    page.go_to(x=1.5, y=0.5, z=0.75)
    assert page.reading()[0] is None


def test_a_page_from_an_answer_alone_steps_through_its_modes(browser, answer_of, tmp_path):
    answer, page = answer_of("string"), Page.__new__(Page)
    notebook.write_page(tmp_path / "page.html", "string", answer, answer_metrics(answer))
    browser.open(tmp_path / "page.html")
    page.browser = browser
    assert [float(line.split()[4]) for line in page.texts(".numbers div")] == pytest.approx(
        [1, 2, 3]
    )
    page.set("[name=Field]", 2, "change")
    page.go_to(x=0.1)
    assert abs(page.reading()[0]) == pytest.approx(2**0.5 * np.sin(0.3 * np.pi), abs=1e-4)


def test_names_stay_text_and_a_phone_shows_an_output_by_its_slider(
    browser, published, tmp_path, monkeypatch
):
    name = "</script><img src=x onerror=console.error(1)><!--"
    honest = samples.all_fields
    monkeypatch.setattr(samples, "all_fields", lambda *at: {name: honest(*at)["u"]})
    page = Page(browser, published("rod"), tmp_path, name, width=360, height=740)
    assert page.texts("h1") == [name] and page.texts(".readout")[0].startswith(name)
    assert browser.run("document.documentElement.scrollWidth") == 360
    assert page.top(".picture") < 400
    assert 0 < page.top(".output") - page.top("[type=range][aria-label=t]") < 80
