"""The dashboard's main jobs, in Chromium. No page may complain, or ask any other server."""

import os
import re
from pathlib import Path

import pytest
from playwright.sync_api import expect

import simwright as sw
from simwright.runtime.journal import Journal
from support.commands import Command, without_report
from support.dashboards import copy_stored, dashboard_of
from support.waiting import numbers_in
from support.world_journals import TEXT, begin_world, move, role

ATTACK = '<img src=x onerror="console.error(1)"><script>console.error(2)</script>'
# The replication with a file `hold-N` waits for that file to go.
MODEL = """
import os, random, time

with open("imports.log", "a") as log:
    log.write(f"{os.getpid()}\\n")

def simulate(design, seed):
    with open("calls.log", "a") as log:
        log.write(".")
    number = os.path.getsize("calls.log")
    while os.path.exists(f"hold-{number}"):
        time.sleep(0.01)
    if number == 3:
        raise ValueError("the <b>queue</b> overflowed")
    return {"cost": 10 * (design["x"] - 0.3) ** 2 + random.Random(seed).gauss(0, 0.1)}
"""
STUDY = """
minimize = "cost"
budget = 24
planning = "off"
simulator = { python = "model.py:simulate" }
variables = { x = { type = "real", low = 0, high = 1 } }
"""

expect.set_options(timeout=90_000)


@pytest.fixture
def page(browser):
    complaints, requests = [], []
    page = browser.new_page()
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    yield page
    page.close()
    assert not complaints
    assert all(url.startswith(("http://127.0.0.1:", "data:")) for url in requests)


def shop(design, seed):
    noise = (seed % 11 - 5) / 100
    cost = 10 * (design["x"] - 0.3) ** 2 + (design["mode"] == ATTACK) + noise
    return {"cost": cost, "wait": 5 - 4 * design["x"] + noise}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    copy_stored(folder, "experiment")
    variables = {"x": sw.Real(0, 1, label="Share of staff"), "mode": sw.Choice(["plain", ATTACK])}
    study = {"minimize": "cost", "budget": 30, "planning": "off", "causes": {"cost": ["x", "mode"]}}
    with without_report():
        for seed, name in enumerate(("first", "second")):
            sw.optimize(shop, variables, **study, seed=seed, out=folder / name)
    (folder / "market").mkdir()
    with Journal(folder / "market/journal.sqlite", create=True) as journal:
        roles = {"baker": role("ann", "bob"), "town": role("town", actions={"notice": TEXT})}
        world = begin_world(journal, roles)
        for number in range(1, 46):
            ann = move("scripted", f"Ann's reason in round {number}. {ATTACK * (number == 30)}")
            world.play({"ann": ann, "town": move(action={"notice": "Bread!"})})
    with dashboard_of(folder) as client:
        yield client


def press(page, role, name):
    """Use a control from the keyboard."""
    page.get_by_role(role, name=name, exact=True).press("Enter")


def test_a_run_from_a_terminal_is_watched_paused_and_resumed(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"model.py": MODEL, "study.toml": STUDY, "hold-6": "", "hold-8": ""}.items():
        Path(name).write_text(text)
    with dashboard_of(tmp_path) as client:
        page.goto(client.url())
        expect(page.locator("main")).to_contain_text("No runs yet")
        with Command("run", "study.toml") as command:
            press(page, "link", "runs/study-1")
            expect(page.locator("#spent")).to_have_text("5 of 24 replications")
            expect(page.locator(".state")).to_have_text("Running")
            expect(page.locator(".step.active")).to_have_text("search")
            expect(page.locator("#failures")).to_contain_text("the <b>queue</b> overflowed")
            expect(page.locator("#best")).to_contain_text("Best result so far")
            expect(page.locator("#progress img")).to_be_visible()

            page.locator("#do-pause").focus()
            Path("hold-6").unlink()
            expect(page.locator("#spent")).to_have_text("7 of 24 replications")
            page.keyboard.press("Enter")
            expect(page.locator("#price")).to_have_text("Costs nothing")
            press(page, "button", "Pause")
            expect(page.locator(".state")).to_have_text("Pausing")
            page.wait_for_timeout(150)  # The run looks for the request only ten times a second.
            Path("hold-8").unlink()
            assert "The run is paused" in command.end().out
        expect(page.locator(".state")).to_have_text("Paused")

        press(page, "link", "Resume…")
        expect(page.locator("#price")).to_have_text("Spends up to 16 more replications")
        expect(page.locator("#quote")).to_contain_text("run the Python file model.py")
        assert len(numbers_in(Path("imports.log"))) == 1
        press(page, "button", "Resume")
        expect(page.locator(".state")).to_have_text("Finished")
        expect(page.locator("#design")).to_contain_text("Use this design")
        assert Path("calls.log").stat().st_size == 24

        for action, count, price in (("Confirm more", "12", 12), ("Extend", "10", 10)):
            before = Path("calls.log").stat().st_size
            press(page, "link", f"{action}…")
            page.locator("[name=count]").fill(count)
            expect(page.locator("#price")).to_have_text(f"Spends up to {price} more replications")
            page.get_by_role("button", name=action).click()
            total = before + price
            expect(page.locator("#spent")).to_have_text(f"{total} of {total} replications")
            expect(page.locator(".state")).to_have_text("Finished")
            assert Path("calls.log").stat().st_size == total
        page.goto("about:blank")
    assert os.getpid() not in numbers_in(Path("imports.log"))


def test_a_slider_moves_the_prediction_and_the_button_brings_it_back(page, stored):
    page.goto(stored.url("what-if", run="first"))
    cost, wait = (page.locator(f"#outcome-{number} b") for number in (1, 2))
    at_pick = cost.inner_text()
    assert float(at_pick) == pytest.approx(0, abs=0.2)
    page.get_by_role("slider", name="Share of staff").press("End")
    expect(page.locator("#settings")).to_contain_text("Share of staff 1 ")
    assert float(cost.inner_text()) == pytest.approx(4.9, abs=1.5)
    assert float(wait.inner_text()) == pytest.approx(1, abs=0.5)
    page.get_by_label("mode").select_option(index=1)
    expect(page.locator("#settings")).to_contain_text(ATTACK)
    press(page, "button", "Back to the pick")
    expect(cost).to_have_text(at_pick)


def test_two_runs_are_compared(page, stored):
    page.goto(stored.url())
    for name in ("first", "second"):
        page.get_by_label(f"Compare {name}").press("Space")
    with page.expect_response(re.compile("/list")):
        pass  # The ticks must outlast an update of the list.
    press(page, "button", "Compare the ticked runs")
    expect(page.locator("#comparison thead th")).to_have_text(["second", "first"])
    expect(page.locator("#comparison")).to_contain_text("Gain over second")
    expect(page.locator("#comparison img")).to_be_visible()


def test_replications_are_filtered_and_sorted(page, stored):
    page.goto(stored.url("table", run="first"))
    page.get_by_label("Column").select_option("x")
    page.get_by_label("Test").select_option("is above")
    page.get_by_label("Value").fill("0.4")
    page.keyboard.press("Enter")
    expect(page.locator("#filters-in-use")).to_contain_text("Share of staff is above 0.4")
    press(page, "link", "cost")
    expect(page.locator("[aria-sort=ascending]")).to_have_text("cost")
    frame = sw.load(stored.server.folder / "first").frame()
    expected = frame[frame.x > 0.4].sort_values("cost", kind="stable").replication
    assert 1 < len(expected) < 30
    expect(page.locator("tbody td:first-child")).to_have_text([*map(str, expected)])
    expect(page.get_by_role("link", name="cost", exact=True)).to_be_focused()


def test_a_transcript_is_read_by_round_and_agent(page, stored):
    page.goto(stored.url("overview", run="market"))
    press(page, "link", "Transcript")
    expect(page.locator("#moves p")).to_have_count(60)
    page.get_by_label("Agent").select_option("agent:ann")
    page.get_by_label("From round").fill("30")
    press(page, "button", "Show")
    expect(page.locator("#moves p")).to_have_count(16)
    expect(page.locator("#moves p").first).to_contain_text(f"Ann's reason in round 30. {ATTACK}")
    expect(page.locator(".notice:visible")).to_contain_text("made by scripted")
    press(page, "link", "Earlier")
    expect(page.locator(".pager")).to_contain_text("Rounds 10 to 29 of 45")


def test_every_page_fits_a_phone_and_shows_names_as_text(page, stored):
    page.set_viewport_size({"width": 360, "height": 740})
    for name, fields, shown in [
        ("", {}, ".runs"),
        ("overview", {"run": "first"}, "#progress img"),
        ("effects", {"run": "first"}, "#trade-off img"),
        ("what-if", {"run": "first"}, "#outcome-1"),
        ("table", {"run": "first"}, "#lines"),
        ("action", {"run": "first", "do": "extend"}, "#quote"),
        ("compare", {"run": ["first", "second"]}, "#comparison"),
        ("view", {"run": "market", "view": "transcript", "round": 30}, "#moves"),
        ("report", {"run": "market"}, "#filters"),
        ("replies", {"run": "experiment/finished"}, ".sides"),
    ]:
        page.goto(stored.url(name, **fields))
        expect(page.locator(shown)).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, name
        assert not page.locator("img[src=x]").count(), name
