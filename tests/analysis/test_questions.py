"""What a run says of its outputs, predictions, importances and ranges, against known truths."""

import enum
import pickle
import random
import shutil

import numpy as np
import pytest
from scipy.stats import norm

import simwright as sw
from simwright.core.constraints import parse_constraint
from simwright.core.space import Space
from simwright.tools.analysis.effects import MAX_SCREENED, screened
from simwright.tools.analysis.expansion import fit_expansion
from simwright.tools.analysis.importance import total_effects

MARKUP = "<script>alert('$\\frac{$')</script>"
VARIABLES = {
    "a": sw.Real(0, 1, label="Share of staff", unit="%"),
    "b": sw.Real(0, 1),
    "idle": sw.Real(0, 1),
    MARKUP: sw.Choice(["=plain", MARKUP]),
}
BASELINE = {"a": 0.9, "b": 0.9, "idle": 0.5, MARKUP: MARKUP}
QUICK = {"minimize": "cost", "planning": "off"}


def means(design):
    cost = 20 + 30 * (design["a"] - 0.4) ** 2 + 3 * design["b"] + 0.8 * (design[MARKUP] == MARKUP)
    return {"cost": cost, "wait": 5 - 4 * design["b"]}


def simulate(design, seed):
    noise = random.Random(seed).gauss
    return {name: mean + noise(0, 0.05) for name, mean in means(design).items()} | {"rooms": 3}


@pytest.fixture(scope="module")
def answer():
    rng = random.Random(0)
    past = [{**{name: rng.random() for name in ("a", "b", "idle")}} for _ in range(30)]
    past = [design | {MARKUP: rng.choice(["=plain", MARKUP])} for design in past]
    history = [design | simulate(design, seed) for seed, design in enumerate(past)]
    keys = {"constraints": ["wait <= 3"], "baseline": BASELINE, "history": history}
    causes = {"cost": [*VARIABLES], "wait": ["b"]}
    return sw.optimize(simulate, VARIABLES, budget=45, causes=causes, **QUICK, **keys)


def test_each_output_is_estimated_from_the_confirmation_alone(answer):
    frame = answer.run.frame()
    confirming = frame[(frame["phase"] == "confirm") & (frame["a"] == answer.design["a"])]
    assert [*answer.outputs] == ["cost", "wait", "rooms"]
    assert answer.outputs["cost"] == answer.estimate
    assert answer.outputs["wait"].mean == pytest.approx(confirming["wait"].mean())
    assert answer.outputs["wait"].replications == len(confirming)
    assert (answer.outputs["rooms"].low, answer.outputs["rooms"].high) == (3, 3)


def test_a_change_is_the_pick_less_the_baseline_on_common_seeds(answer):
    changes = answer.run._analysis.changes()
    for name, truth in means(answer.design).items():
        assert changes[name].difference.mean == pytest.approx(truth - means(BASELINE)[name])


def test_a_frame_keeps_text_as_it_was(answer):
    frame = answer.run.frame()
    assert set(frame[MARKUP]) == {"=plain", MARKUP}
    assert frame["replication"].tolist() == list(range(1, 46))


def test_predictions_are_near_the_truth_and_leave_the_rest_at_the_pick(answer):
    for change in ({}, {"a": 0.55}, {"b": 0.7, "a": 0.3}):
        for output, truth in means(answer.design | change).items():
            found = answer.run.predict(change, output)
            assert found.low < found.mean < found.high < found.low + 1
            assert found.mean == pytest.approx(truth, abs=0.25)
            assert isinstance(found, sw.Estimate)
    assert answer.run.predict({}, "wait <= 3") == answer.run.predict(answer.design, "wait")


def test_importance_has_the_known_shares(answer):
    variances = {"a": 900 * (1 / 180 + 0.04 / 12), "b": 9 / 12, MARKUP: 0.16, "idle": 0}
    shares = answer.run.importance()
    assert [*shares] == [*variances]
    total = sum(variances.values())
    assert shares == pytest.approx({n: v / total for n, v in variances.items()}, abs=0.04)
    assert answer.run.importance("wait")["b"] > 0.95
    with pytest.warns(UserWarning, match="No variable has an effect on rooms"):
        assert not any(answer.run.importance("rooms").values())


def test_effects_cover_the_limit_and_mark_where_it_is_missed(answer):
    effects = answer.run.effects()
    assert set(effects["output"]) == {"cost", "wait"}
    wait = effects.query("output == 'wait' and variable == 'b'")
    values = wait["value"].astype(float)
    assert wait["mean"].tolist() == pytest.approx((5 - 4 * values).tolist(), abs=0.2)
    assert set(wait["caveat"][values < 0.45]) == {"likely to miss a limit"}
    assert set(wait["caveat"][values > 0.55]) == {""}


@pytest.mark.filterwarnings("ignore:This design is far")
def test_a_prediction_says_if_the_design_is_likely_to_miss_a_limit(answer):
    assert "likely to miss a limit" in answer.run.predict({"b": 0.3}).note
    assert "limit" not in answer.run.predict({"b": 0.7}).note + answer.run.predict({}).note


def test_a_good_range_ends_at_the_tolerance_or_at_the_limit(answer):
    ranges = answer.run.good_ranges(tolerance=0.5)
    reach = np.sqrt((answer.design["a"] - 0.4) ** 2 + 0.5 / 30)
    assert (ranges["a"].low, ranges["a"].high) == pytest.approx(
        (0.4 - reach, 0.4 + reach), abs=0.04
    )
    assert ranges["b"].low == pytest.approx(0.5, abs=0.04)
    assert ranges["idle"].high - ranges["idle"].low > 0.9
    assert ranges[MARKUP].values == ["=plain"]
    assert len(answer.run.good_ranges(tolerance=2)[MARKUP].values) == 2


@pytest.mark.parametrize("name", ["progress", "effects", "importance", "skeleton"])
def test_a_plot_is_drawn_with_its_names_as_text(answer, name):
    from matplotlib.text import Text

    figure = answer.run.plot(name)
    assert figure._repr_png_().startswith(b"\x89PNG")
    texts = " ".join(text.get_text() for text in figure.findobj(Text))
    assert {"progress": "cost", "skeleton": "wait"}.get(name, "Share of staff") in texts


def test_a_plot_s_axes_are_in_the_data_s_own_units(answer):
    (axes,) = answer.run.plot().axes
    dots = np.vstack([collection.get_offsets() for collection in axes.collections])
    last = answer.run.frame().iloc[-2]
    assert np.abs(dots - [last["replication"], last["cost"]]).sum(axis=1).min() < 0.02


def test_names_stay_text_in_a_notebook(answer):
    for shown in (answer, answer.run, sw.compare({MARKUP: answer})):
        page = shown._repr_html_()
        assert "<script" not in page
        assert "&lt;script&gt;" in page
        assert "Share of staff (%)" in page
    assert "<td>0.9</td>" in answer._repr_html_()


def test_an_answer_is_pickled_with_its_run_and_stored_without_it(answer):
    copied = pickle.loads(pickle.dumps(answer))
    assert copied == answer == copied.run.answer
    assert copied.run.frame().equals(answer.run.frame())
    with pytest.raises(sw.InputError, match=r"simwright\.load"):
        _ = sw.Answer.model_validate_json(answer.model_dump_json()).run


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda run: run.predict({"idel": 1}), "Did you mean 'idle'"),
        (lambda run: run.predict({"a": 7}), "outside 0.* to 1"),
        (lambda run: run.predict({"a": float("nan")}), "a is nan"),
        (lambda run: run.predict([0.5]), "Give a dict"),
        (lambda run: run.importance("wiat"), "not an output"),
        (lambda run: run.good_ranges(-1), "zero or more"),
        (lambda run: run.plot("effect"), "Did you mean 'effects'"),
        (lambda run: run.plot("front"), "several objectives"),
        (lambda run: run.plot("progress", "wait"), "takes no output"),
        (lambda run: run.frame("transcript"), "no table"),
        (lambda run: sw.compare(run), "not a list"),
        (lambda run: sw.compare([]), "empty"),
        (lambda run: sw.compare([run, 3]), "holds 3"),
        (lambda run: sw.load("nowhere"), "holds no run"),
    ],
)
def test_a_bad_question_is_refused(answer, ask, message):
    with pytest.raises(sw.InputError, match=message):
        ask(answer.run)


def test_an_answer_keeps_its_run_when_the_folder_changes_and_runs_are_compared(tmp_path):
    def line(design, seed):
        return design["x"] + random.Random(seed).gauss(0, 0.01)

    first = sw.select(line, [{"x": 3}, {"x": 5}], minimize="y", budget=30, out=tmp_path / "a")
    longer = sw.resume(tmp_path / "a", line, confirm=8)
    assert longer.outputs["y"].replications == 8
    assert sw.load(tmp_path / "a" / "result.json").answer == longer
    shutil.rmtree(tmp_path / "a")
    assert (len(first.run.frame()), len(first.run.frame("alternatives"))) == (30, 2)
    better = sw.select(line, [{"x": 1}, {"x": 5}], minimize="y", budget=30, seed=1)
    other = sw.select(line, [{"x": 1}, {"x": 5}], maximize="y", budget=30)
    compared = sw.compare([first, better.run, other])
    frame = compared.frame()
    assert frame["x"].to_dict() == {"a": 3, "run 2": 1, "run 3": 5}
    assert frame["gain_low"]["run 2"] == pytest.approx(2, abs=0.1)
    assert frame["gain_mean"].isna().tolist() == [True, False, True]
    assert ": better" in str(compared)
    assert len(compared.plot().axes[0].lines) == 2


class Pay(enum.Enum):
    HOURLY, PIECE = "hourly", "piece"


def plant(design, seed):
    cost = design["lot"] / 10 + 2 * design["order"].index("b") + 3 * ("east" in design["depots"])
    return cost + design.get("bonus", 2) + design["mix"]["x"] + (design["pay"] is Pay.HOURLY)


def test_every_type_of_variable_is_analysed():
    variables = {
        "lot": sw.Integer(10, 100, step=10),
        "extra": sw.Choice([False, True]),
        "bonus": sw.Real(0, 3, when="extra"),
        "pay": sw.Choice([*Pay]),
        "order": sw.Permutation(["a", "b", "c"]),
        "depots": sw.Subset(["north", "east", "west"], 1, 2),
        "mix": sw.Shares(["x", "y", "z"]),
    }
    keys = {"method": "random", "deterministic": True, "constraints": [lambda d: d["lot"] != 50]}
    answer = sw.optimize(plant, variables, minimize="cost", budget=70, **keys)
    run, pick = answer.run, answer.design
    assert run.predict(pick).low == run.predict(pick).high == plant(pick, 0)
    change = {"order": ["a", "c", "b"], "extra": True, "bonus": 3, "pay": Pay.HOURLY, "lot": 100}
    with pytest.warns(UserWarning, match="far from any that was run"):
        found = run.predict(change | {"depots": {"east"}, "mix": {"x": 1, "y": 0, "z": 0}})
    assert (found.far, found.mean) == (True, pytest.approx(22, abs=1))
    assert [*run.importance()][:3] == ["lot", "order", "depots"]
    ranges = run.good_ranges(tolerance=1.5)
    assert (ranges["lot"].low, ranges["lot"].high) == (10, pick["lot"] + 10)
    assert ranges["order.b"].high == pick["order"].index("b") + 1
    assert ranges["depots"].picked == pick["depots"] in ranges["depots"].values
    assert not any("east" in depots for depots in ranges["depots"].values)
    assert {"mix.x", "order.a", "depots"} <= set(run.effects()["variable"])
    assert run.plot("effects").axes


def test_a_risk_measure_is_predicted_and_not_the_mean():
    def risky(design, seed):
        return {"loss": design["x"] + (3 - 2 * design["x"]) * random.Random(seed).gauss(0, 1)}

    keys = {"minimize": "quantile(loss, 0.9)", "constraints": ["probability(loss > 1) <= 0.7"]}
    answer = sw.optimize(risky, {"x": sw.Real(0, 1)}, budget=200, planning="off", **keys)
    x, run = answer.design["x"], answer.run
    assert run.predict({}).mean == pytest.approx(x + (3 - 2 * x) * norm.ppf(0.9), abs=0.6)
    assert run.predict({}, "loss").mean == pytest.approx(x, abs=0.5)
    chance = run.predict({}, "probability(loss > 1)")
    assert chance.mean == pytest.approx(norm.sf(1, x, 3 - 2 * x), abs=0.2)


def test_a_good_range_holds_for_each_of_several_objectives():
    def both(design, seed):
        return {"cost": design["x"], "speed": 4 * design["x"]}

    keys = {"minimize": "cost", "maximize": "speed", "deterministic": True}
    answer = sw.optimize(both, {"x": sw.Real(0, 1)}, budget=20, **keys)
    good, x = answer.run.good_ranges({"cost": 0.2, "speed": 0.4})["x"], answer.design["x"]
    assert (good.low, good.high) == pytest.approx((max(x - 0.1, 0), min(x + 0.2, 1)), abs=0.03)
    assert answer.outputs["speed"].mean == 4 * x
    assert "speed" in answer.run.plot("front").axes[0].get_ylabel()
    assert "<b>For a balance of the objectives" in answer._repr_html_()
    with pytest.raises(sw.InputError, match="as a dict"):
        answer.run.good_ranges(0.1)


def test_total_effects_are_those_of_the_ishigami_function():
    def ishigami(points):
        a, b, c = (2 * np.pi * points - np.pi).T
        return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)

    shares = total_effects(Space(dict.fromkeys("abc", sw.Real(0, 1))), ishigami)
    known = np.array([0.5576, 0.4424, 0.2437])
    assert [*shares.values()] == pytest.approx(known / known.sum(), abs=0.01)


def test_a_constraint_gives_no_importance_to_a_variable_that_does_nothing():
    space = Space(dict.fromkeys("ab", sw.Real(0, 1)), parse_constraint("a + b <= 1"))
    assert total_effects(space, lambda points: points[:, 0]) == pytest.approx({"a": 1, "b": 0})


def test_the_expansion_finds_the_shares_from_a_few_far_results_and_many_near_ones():
    def bowl(points):
        return np.square(points - 0.3) @ [1, 3, 0]

    rng, space = np.random.default_rng(0), Space(dict.fromkeys("abc", sw.Real(0, 1)))
    points = np.vstack([rng.uniform(0.1, 0.8, (16, 3)), rng.uniform(0.25, 0.35, (40, 3))])
    seeds = np.arange(len(points)) % 4
    values = 1e-200 * (bowl(points) + 0.3 * seeds + rng.normal(0, 0.003, len(points)))
    mean = fit_expansion(space, points, values, seeds, points[-1], [*"cab"])
    assert total_effects(space, mean) == pytest.approx({"a": 0.1, "b": 0.9, "c": 0}, abs=0.05)


def test_screening_keeps_the_strongest_of_many_variables():
    space = Space({f"v{index}": sw.Real(0, 1) for index in range(200)})
    tried = np.outer([0, 1], np.ones(200))
    # These effects are equal at both ends, so only the pick between them shows their size.
    kept = screened(space, space.middle(), tried, lambda x: np.square(x - 0.5) @ np.arange(200))
    assert kept == [f"v{index}" for index in range(199, 199 - MAX_SCREENED, -1)]
