"""The report in Chromium: one real run that a scripted model plans, and one of awkward text."""

import json
import random

import pytest

import simwright as sw
from simwright.runtime.folder import REPORT, RESULT
from support.rehearsals import rehearse_briefly
from support.scripted_server import ScriptedServer, schema_of

MARKUP = "</svg></style><script>document.title='ran'</script><img src=x>"
AWKWARD = [MARKUP, '" onload="x', "$x^$", "_hidden", "待ち時間 انتظار", "{{ 7 * 7 }}", "w" * 5000]
BASELINE = {"staff": 6, "pace": 0.5}
PHONE = 360
OVERFLOW = "document.documentElement.scrollWidth - document.documentElement.clientWidth"


def simulate(design, seed):
    if seed % 12 == 0:
        raise ValueError(f"the desk jammed at seed {seed}")
    noise = random.Random(seed).gauss
    wait = 30 / design["staff"] + 4 * (design["pace"] - 0.6) ** 2 + noise(0, 0.3)
    return {"cost": 10 * design["staff"] + wait + noise(0, 1), "wait": wait}


def reply(body):
    if schema_of(body) == "Proposal":
        return {"reason": MARKUP, "stages": [{"method": "ga", "evaluations": 30}]}
    return {"methods": ["ga"]} if schema_of(body) == "Baselines" else "I would rather not say."


@pytest.fixture(scope="module")
def folder(browser, tmp_path_factory):
    out = tmp_path_factory.mktemp("report") / "desk"
    with ScriptedServer(reply) as server, pytest.MonkeyPatch.context() as patch:
        rehearse_briefly(patch)
        sw.optimize(
            simulate,
            {"staff": sw.Integer(1, 8), "pace": sw.Real(0, 1)},
            minimize="cost",
            constraints=["wait <= 9", "staff + pace <= 7"],
            baseline=BASELINE,
            description="A service desk.",
            budget=80,
            seed=1,
            model={"name": "scripted", "base_url": server.url, "repairs": 0},
            out=out,
        )
    return out


def test_the_answer_comes_first_and_matches_the_result(folder, visit):
    result, page = json.loads((folder / RESULT).read_text()), visit(folder / REPORT).page
    answer = page.locator("section").first
    assert answer.locator("h2").inner_text() == "Use this design"
    assert page.locator(".figure").bounding_box()["y"] < 500
    names = answer.locator(".design tbody th").all_inner_texts()
    settings = map(float, answer.locator(".design b").all_inner_texts())
    changed = {name: value for name, value in result["design"].items() if value != BASELINE[name]}
    # The table gives round numbers, and the text below it the value that was measured.
    assert dict(zip(names, settings, strict=False)) == pytest.approx(changed, abs=0.1)
    assert f"{result['design']['pace']:.6g}" in answer.text_content()
    shown = map(float, page.locator("#estimate .figure, #estimate b").all_inner_texts())
    mean, low, high = (result["estimate"][key] for key in ("mean", "low", "high"))
    assert list(shown) == pytest.approx([mean, low, high], abs=(high - low) / 19)
    assert page.locator(".limit .badge").first.inner_text() == result["constraints"][0]["verdict"]
    gain = float(page.locator("#gain b").inner_text().split()[0])
    assert gain == pytest.approx(result["gain"]["mean"], abs=0.5)
    assert f"language model scripted, in {result['model_calls']} calls" in answer.inner_text()


def test_every_section_is_there_in_order_with_its_pictures(folder, visit):
    page = visit(folder / REPORT).page
    sections = page.locator("section").evaluate_all("all => all.map(section => section.id)")
    expected = "answer pick progress changes skeleton fit schedules effects failures spending"
    assert [name for name in sections if name in expected.split()] == expected.split()
    for selector, count in (("#progress img", 1), ("svg", 1), ("#fit img", 1), ("#effects img", 4)):
        boxes = [picture.bounding_box() for picture in page.locator(selector).all()]
        assert len(boxes) == count
        assert all(box["width"] > 150 and box["height"] > 60 for box in boxes)
    assert page.evaluate("[...document.images].every(image => image.naturalWidth && image.alt)")
    assert {"staff", "pace", "wait", "cost"} <= set(page.locator("svg text").all_text_contents())
    assert MARKUP in page.locator("#schedules").inner_text()
    assert "by scripted" in page.locator("#schedules").inner_text()
    assert "Breaks a constraint" in page.locator("#effects").inner_text()
    assert page.locator(".failure").count() == 1
    assert "in simulate" in page.locator("#failures pre").inner_text()
    assert "no usable reply" in page.locator("#spending").inner_text()


def test_the_dots_are_painted_where_the_axis_says(stage, visit):
    run = stage()
    run.add({"x": 0.5}, 0, 40, 100)
    run.report()
    page = visit(run.path).page
    painted = page.locator("#progress img").evaluate(
        """image => {
            const box = image.getBoundingClientRect();
            const labels = [...document.querySelectorAll('#progress .y-axis span')];
            const pen = new OffscreenCanvas(box.width, box.height).getContext('2d');
            pen.drawImage(image, 0, 0, box.width, box.height);
            return labels.filter(label => {
                const y = label.getBoundingClientRect().top + 8 - box.top;
                const [red, , blue] = pen.getImageData(box.width / 2, y, 1, 1).data;
                return blue > red + 100;
            }).map(label => label.textContent);
        }"""
    )
    assert painted == ["40"]


@pytest.mark.parametrize("width", [1100, PHONE])
def test_the_page_stands_alone_and_fits_the_screen(folder, visit, width):
    seen = visit(folder / REPORT, width)
    assert [url for url in seen.requests if not url.startswith("data:")] == [seen.page.url]
    assert seen.complaints == []
    assert seen.page.evaluate(OVERFLOW) == 0


def test_the_policy_stops_a_script_that_got_into_the_file(stage, visit):
    run = stage()
    run.report()
    page = run.path.read_text(encoding="utf-8").replace("<main>", f"<main>{MARKUP}")
    run.path.write_text(page, encoding="utf-8")
    seen = visit(run.path)
    assert seen.page.title() != "ran"
    assert sum("Content Security Policy" in complaint for complaint in seen.complaints) >= 2


@pytest.mark.filterwarnings("error")
def test_awkward_text_stays_text_everywhere(stage, visit, capfd):
    goal, everything = MARKUP + "!", " ".join(AWKWARD)
    variables = dict.fromkeys(AWKWARD, sw.Real(0, 1)) | {"kind": sw.Choice(AWKWARD)}
    run = stage(variables, maximize=goal, description=everything)
    ours = dict.fromkeys(AWKWARD, 0.5) | {"kind": MARKUP}
    theirs = dict.fromkeys(AWKWARD, 0.25) | {"kind": AWKWARD[-1]}
    run.add(ours, {goal: 1}, {goal: 2}, phase="race")
    run.add(theirs, {goal: 3}, phase="race")
    run.add(theirs, error=f"{everything}\n{everything}")
    moments = {"means": [1.0], "doubts": [1.0], "noises": [1.0]}
    run.keep("finalists", "0/", [{"design": design, **moments} for design in (ours, theirs)])
    skeleton = {
        "inputs": list(variables),
        "objective": goal,
        "causes": {everything: AWKWARD, goal: [everything, "kind"]},
        "descriptions": dict.fromkeys([*AWKWARD, goal], everything),
        "source": MARKUP,
        "notes": [{"action": "dropped", "cause": text, "reason": text} for text in AWKWARD],
    }
    run.keep("skeletons", "0/4", [skeleton])
    run.journal.put("note", "0/note", {"text": everything})
    run.journal.put("fallback", "0/step", {"part": MARKUP, "reason": everything})
    run.finish(ours, 1.5)
    run.report()
    assert capfd.readouterr().err == ""

    seen = visit(run.path, PHONE)
    page = seen.page
    assert seen.complaints == []
    assert page.locator("script, img[src=x], [onload]").count() == 0
    assert page.evaluate(OVERFLOW) == 0
    for section in ("answer", "pick", "skeleton", "effects", "failures", "notes", "study"):
        text = page.locator(f"#{section}").text_content()
        assert all(awkward[:40] in text for awkward in AWKWARD), section
    assert page.locator("svg .node").evaluate_all(
        """nodes => nodes.every(node => [...node.querySelectorAll('text')].every(
            text => text.getBBox().width <= node.querySelector('rect').getBBox().width))"""
    )
