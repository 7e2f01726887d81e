"""The report's first page: what to change, what that gains and costs, and which limits bind."""

import random
import re

import pytest

import simwright as sw
from simwright.report import figures
from simwright.report.binding import binding_constraints, range_ends
from simwright.runtime.folder import REPORT
from simwright.runtime.spec import BUDGET_WITH_TIME_LIMIT
from support.pages import first_page

MARKUP = "<img src=x onerror=alert(1)>"
A, B = {"x": 0.25}, {"x": 0.75}


def clinic(design, seed):
    """The day's load adds far more noise to each output than any difference between designs."""
    load, own = random.Random(seed).gauss(0, 1), random.Random(f"{seed}{design}").gauss
    return {
        "cost": 100 * design["staff"] - 30 * design["pace"] + 20 * load + own(0, 1),
        "wait": 60 / design["staff"] + own(0, 0.5),
        "queue": 500 - 2 * design["staff"] + 100 * load + own(0, 0.1),
        "rooms": 3,
    }


@pytest.fixture(scope="module")
def answer(tmp_path_factory):
    return sw.optimize(
        clinic,
        {"staff": sw.Integer(1, 9, label="staff on duty", unit="people"), "pace": sw.Real(0, 2)},
        minimize="cost",
        constraints=["wait <= 17", "queue <= 9000", "staff + pace <= 30"],
        baseline={"staff": 7, "pace": 1.0},
        outputs={"cost": {"label": "daily cost", "unit": "$"}},
        labels={"wait": {"label": "waiting time", "unit": "minutes"}, "rooms": MARKUP},
        budget=70,
        planning="off",
        out=tmp_path_factory.mktemp("first") / "clinic",
    )


@pytest.fixture(scope="module")
def report(answer, tmp_path_factory):
    return next(tmp_path_factory.getbasetemp().glob("first[0-9]*/clinic")) / REPORT


def test_it_says_what_to_change_and_what_that_gains(answer, report):
    page = first_page(report)
    assert "Staff on duty 7 people 4 people (-3)" in page
    gain = re.search(r"daily cost falls by \$([\d.]+) \(\d+%\) on average", page)
    assert float(gain[1]) == pytest.approx(270 + 30 * answer.design["pace"], abs=3)
    low, high = re.search(r"this lies between \$([\d.]+) and \$([\d.]+)\.", page).groups()
    assert (float(low), float(high)) == pytest.approx((answer.gain.low, answer.gain.high), abs=0.1)


def test_a_cost_that_the_noise_would_hide_shows_since_the_seeds_are_paired(answer, report):
    assert answer.outputs["queue"].high - answer.outputs["queue"].low > 60
    found = re.search(r"Queue .*? \+([\d.]+) \+([\d.]+) to \+([\d.]+) higher", first_page(report))
    assert [*map(float, found.groups())] == pytest.approx([6, 6, 6], abs=0.5)
    assert f"{MARKUP} 3 3 0 the same" in first_page(report)


def test_it_tells_a_limit_that_binds_from_one_that_does_not(report):
    page = first_page(report)
    assert "met binds Waiting time must be at most 17 minutes on average." in page
    assert "staff on duty at 3 people would improve daily cost by about $" in page
    assert re.search(r"met Queue must be at most 9000 on average\..* to spare", page)
    assert "pace at the top of its range" in page
    assert "also meets staff + pace <= 30" in page


def test_the_summary_has_the_labels_the_units_and_the_other_outputs(answer):
    text = sw.summarize(answer)
    assert "staff on duty (staff)  4 people  (baseline: 7 people)" in text
    assert "Expected daily cost: $" in text
    assert re.search(r"wait <= 17 is met: on average, waiting time is [\d.]+ minutes", text)
    assert re.search(r"waiting time \(wait\) +[\d.]+ minutes, a change of \+6\.\d+ minutes", text)


def test_it_fits_one_printed_page_and_a_phone_and_its_labels_stay_text(report, visit):
    page = visit(report, 360).page
    assert page.locator("img[src=x]").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    tables = "[...document.querySelectorAll('#answer .scroll')]"
    assert page.evaluate(f"{tables}.every(t => t.scrollWidth <= t.clientWidth)")
    for sections, pages in (("#answer, #study", 2), ("#answer", 1)):
        page.evaluate(
            f"document.querySelectorAll('footer, nav, section:not({sections})')"
            ".forEach(part => part.remove())"
        )
        assert page.pdf(format="Letter").count(b"/Type /Page\n") == pages


def estimate(mean, half):
    ends = {"low": mean - half, "high": mean + half}
    return {"mean": mean, **ends, "confidence": 0.95, "replications": 20}


def verdict(constraint, quantity, bound, **more):
    named = {"constraint": constraint, "quantity": quantity, "bound": bound, **more}
    return named | {"verdict": "met", "estimate": estimate(18, 1)}


@pytest.mark.parametrize(
    ("goal", "gain", "design", "opening"),
    [
        ("minimize", 3, B, "Use this design Against today, y falls by 3.0 (30%)"),
        ("maximize", 3, B, "Use this design Against today, y rises by 3.0 (30%)"),
        ("minimize", -3, B, "Today's design did better than this one Against today, y rises by 3"),
        (
            "minimize",
            0.2,
            B,
            "Use this design, though its gain is not proven The run has not shown",
        ),
        ("minimize", 0, A, "Keep today's design"),
    ],
)
def test_a_change_is_advised_only_if_it_is_clearly_better(stage, goal, gain, design, opening):
    run = stage(baseline=A, **{goal: "y"})
    mean = 10 + gain * (1 if goal == "maximize" else -1)
    run.finish(design, mean, baseline=estimate(10, 2), gain=estimate(gain, 0.5 * bool(gain)))
    assert run.report()["answer"].startswith(opening)


def test_a_dearer_design_is_advised_if_todays_breaks_a_limit(stage):
    run = stage(baseline=A, constraints=["wait <= 20"])
    run.journal.put("note", "0/baseline wait <= 20", {"text": "The baseline itself breaks it."})
    limits = [verdict("wait <= 20", "wait", 20)]
    run.finish(B, 13, baseline=estimate(10, 2), gain=estimate(-3, 1), constraints=limits)
    page = run.report()["answer"]
    assert page.startswith("Use this design Against today, y rises by 3")
    assert "Today's design breaks the limit on wait." in page


def test_only_a_limit_on_a_mean_is_on_average_and_counts_its_single_misses(stage):
    risk = "quantile(wait, 0.9)"
    labels = {"wait": {"label": "waiting time", "unit": "min"}}
    run = stage(
        constraints=["wait > 15", f"{risk} <= 20"], labels=labels, budget=400, method="auto"
    )
    run.add(B, *({"y": 1, "wait": 12 if n < 3 else 19} for n in range(20)), phase="confirm")
    limits = [verdict("wait > 15", "wait", 15), verdict(f"{risk} <= 20", risk, 20, measure="words")]
    run.finish(B, 1, constraints=limits)
    page = run.report()["answer"]
    assert "Waiting time must be above 15 min on average." in page
    assert "The 90th percentile of waiting time must be at most 20 min. It is" in page
    assert re.findall(r"beyond the limit in (\d+) of 20", page) == ["3"]


def test_without_a_baseline_it_says_what_to_expect(stage):
    run = stage()
    run.add(B, *({"y": 1 + n % 2, "wait": 4 + n % 2} for n in range(20)), phase="confirm")
    run.finish(B, 1.5)
    page = run.report()["answer"]
    assert "With this design, expect y to be 1.5 on average." in page
    assert "What else to expect Output Expected wait 4.5" in page
    assert "Today" not in page


def test_orders_subsets_and_absent_variables_read_as_changes(stage):
    variables = {
        "pay": sw.Choice(["flat", "piece"]),
        "bonus": sw.Real(0, 3, when="pay == 'piece'", unit="$"),
        "order": sw.Permutation(["a", "b"]),
        "depots": sw.Subset(["n", "e", "w"], 1, 2),
    }
    today = {"pay": "piece", "bonus": 1.5, "order": ["a", "b"], "depots": ["n", "e"]}
    run = stage(variables, baseline=today)
    run.finish({"pay": "flat", "order": ["b", "a"], "depots": ["e", "w"]}, 1)
    page = run.report()["answer"]
    assert "a → b b → a" in page
    assert "n, e e, w (add w; drop n)" in page
    assert "$1.50 does not apply" in page
    assert "the most items that the study allows" in page


@pytest.mark.parametrize(
    ("constraint", "blocked"),
    [
        ("crew + lot <= 34", [("crew", "high"), ("lot", "high")]),
        ("crew + lot <= 40", [("lot", "high")]),
        ("crew + lot <= 44", None),
        ("crew * rate >= 1.999", [("crew", "low"), ("rate", "low")]),
        ("mix.a <= 0.3", [("mix.a", "high"), ("mix.b", "low")]),
        ("3 * depots.n + depots.e <= 3", [("depots", "high")]),
    ],
)
def test_a_constraint_binds_if_a_small_change_breaks_it(stage, constraint, blocked):
    variables = {
        "crew": sw.Integer(1, 9),
        "lot": sw.Integer(10, 90, step=10),
        "rate": sw.Real(0, 1),
        "mix": sw.Shares(["a", "b"]),
        "depots": sw.Subset(["n", "e"]),
    }
    design = {"crew": 4, "lot": 30, "rate": 0.5, "mix": {"a": 0.3, "b": 0.7}, "depots": ["n"]}
    space = stage(variables, constraints=[constraint]).record.problem.space
    found = [(text, sorted(moves)) for text, moves in binding_constraints(space, design)]
    assert found == ([(constraint, blocked)] if blocked else [])


def test_a_variable_is_at_an_end_only_if_it_could_have_been_elsewhere(stage):
    settings = {
        "low": (sw.Real(0, 1), 0.004),
        "inside": (sw.Real(1e-6, 1, log=True), 0.004),
        "high": (sw.Integer(0, 95, step=10), 90),
        "fixed": (sw.Integer(3, 3), 3),
        "switch": (sw.Integer(0, 1), 1),
        "mesh": (sw.Choice(["coarse", "medium", "fine"], ordered=True), "fine"),
        "solver": (sw.Choice(["a", "b", "c"]), "c"),
    }
    run = stage({name: variable for name, (variable, _) in settings.items()}).record
    design = {name: value for name, (_, value) in settings.items()}
    assert range_ends(run, design) == {"low": "low", "high": "high", "mesh": "high"}


def bowl(stage, design, **keys):
    """Return the page of a run whose best is near x = 4.1 and z = 2, with `wait` equal to 10 x."""
    limits = keys.pop("limits", [])
    run = stage({"x": sw.Real(2, 7, unit="$"), "z": sw.Real(0, 5)}, **keys)
    rng = random.Random(1)
    for _ in range(40):
        x, z = rng.uniform(2, 7), rng.uniform(0, 5)
        y = 100 + 5 * (x - 4.1) ** 2 + 5 * (z - 2) ** 2 + rng.gauss(0, 0.05)
        run.add({"x": x, "z": z}, {"y": y, "wait": 10 * x})
    run.finish(design, 100, constraints=limits)
    return run.report()["answer"]


def test_real_settings_are_rounded_and_the_measured_ones_are_kept(stage):
    page = bowl(stage, {"x": 4.08049, "z": 2.01234})
    assert re.search(r"x \$4\.08 \$[\d.]+ to \$[\d.]+ z 2\.01 ", page)
    assert "x $4.08049 z 2.01234" in page


def test_rounding_breaks_no_constraint(stage):
    page = bowl(stage, {"x": 4.08649, "z": 2.00651}, constraints=["x + z <= 6.093"])
    x, z = re.search(r"x \$([\d.]+) .*? z ([\d.]+) ", page).groups()
    assert float(x) + float(z) <= 6.093
    assert max(len(x), len(z)) < 7


def test_rounding_does_not_use_up_the_room_inside_a_limit(stage):
    met = verdict("wait <= 40.88", "wait", 40.88) | {"estimate": estimate(40.865, 0.005)}
    page = bowl(stage, {"x": 4.0865, "z": 2.0}, constraints=["wait <= 40.88"], limits=[met])
    assert 4.08 <= float(re.search(r"x \$([\d.]+) ", page)[1]) <= 4.0866


def test_nothing_is_rounded_under_a_constraint_that_cannot_be_checked(stage):
    page = bowl(stage, {"x": 4.08649, "z": 2.0}, constraints=[lambda design: design["x"] < 4.087])
    assert "About as good x $4.08649" in page


def test_a_time_limit_is_not_shown_as_a_budget_of_a_million(stage):
    run = stage(budget=BUDGET_WITH_TIME_LIMIT, time_limit=600, method="auto")
    run.add(B, 1, 2)
    run.finish(B, 1.5)
    sections = run.report()
    assert "Spent 2 replications" in sections["answer"]
    assert "Time limit 10.0 min" in sections["study"]
    assert "1,000,000" not in " ".join(sections.values())


def test_a_world_s_limit_binds_only_if_it_holds_the_design_back(tmp_path):
    def score(scene):
        price = scene.actions["baker"]["price"]
        return {"revenue": scene.design["tax"] * (7 - price), "price": price, "markup": price - 1}

    def set_price(view, rng):
        return {"price": 1 + view.design["tax"] + rng.normal(0, 0.05)}

    baker = sw.AgentRole(brief="You bake.", actions={"price": sw.Real(0, 10)}, rule=set_price)
    goal = {"score": score, "objective": "revenue", "maximize": True}
    world = sw.World(roles={"baker": baker}, variables={"tax": sw.Real(0, 5)}, **goal)
    limits = ["price <= 3", "markup >= 0.5"]
    answer = sw.optimize(world, budget=200, constraints=limits, out=tmp_path / "run")
    page = first_page(tmp_path / "run" / REPORT)
    assert "binds price must be at most 3" in page
    assert "met markup must be at least 0.5" in page
    assert "No design very likely" not in figures.html(answer.run._analysis, "progress")


def test_a_calibration_s_limit_binds_only_if_it_holds_the_design_back(tmp_path):
    def simulate(design, seed):
        sales = 100 - design["slope"] * design["price"] + random.Random(seed).gauss(0, 0.5)
        return {"sales": sales, "profit": design["price"] * sales}

    rng = random.Random(0)
    field = [{"price": p, "sales": 100 - 10 * p + rng.gauss(0, 0.5)} for p in range(1, 9)]
    sw.calibrate(
        simulate,
        variables={"price": sw.Real(1, 8)},
        parameters={"slope": sw.Real(8, 12)},
        field_data=field,
        maximize="profit",
        constraints=["sales >= 70", "sales <= 95"],
        budget=50,
        out=tmp_path / "run",
    )
    page = first_page(tmp_path / "run" / REPORT)
    assert "binds sales must be at least 70" in page
    assert "met sales must be at most 95" in page


def test_a_selection_names_the_limit_that_better_alternatives_break(tmp_path):
    rows = [{"staff": staff, "pace": 1} for staff in (2, 3, 4, 5)]
    keys = {"minimize": "cost", "constraints": ["wait <= 17"], "budget": 120}
    sw.select(clinic, rows, labels={"staff": "crew"}, out=tmp_path / "run", **keys)
    page = first_page(tmp_path / "run" / REPORT)
    assert "Crew 4" in page
    assert "2 alternatives did better on cost, but broke it" in page


def test_a_policy_is_compared_with_today_in_each_output(tmp_path):
    def simulate(design, seed):
        staff, noise = design["staff"], random.Random(seed).random()
        return {"cost": abs(staff - design["load"]) + noise, "wages": 10 * staff + noise}

    keys = {"minimize": "cost", "baseline": {"staff": 3}, "budget": 200, "out": tmp_path / "run"}
    alternatives = [{"staff": 1}, {"staff": 2}, {"staff": 3}]
    sw.learn_policy(
        simulate, alternatives=alternatives, contexts=[{"load": 1}, {"load": 2}], **keys
    )
    fall = re.search(r"wages falls by (\d+)", first_page(tmp_path / "run" / REPORT))
    assert 12 < float(fall[1]) < 18
