"""Stand-ins for model agents. Every model here is scripted."""

import dataclasses
import itertools
import re
import zlib
from unittest import mock

import numpy as np
import pytest

import simwright as sw
from simwright.agents.worlds.bargaining import bargaining
from simwright.core.contract import Recommendation, Result
from simwright.core.rounds import WorldTask
from simwright.graphs.world.graph import describe
from simwright.kinds.world.report import WorldPresenter
from simwright.kinds.world.stand_in_use import why_no_stand_ins
from simwright.runtime.journal import Journal
from simwright.runtime.setup import prepare
from simwright.tools.world.imitation import Example, Imitation
from simwright.tools.world.settings import WorldAutoSettings
from simwright.tools.world.stand_in_checks import mispredicts
from simwright.tools.world.stand_in_search import StandInSearch
from simwright.tools.world.unread_text import depends_on_text
from support.commands import without_report
from support.function_model import FunctionModel

STUDY = {"budget": 240, "confirm": 16, "seed": 1}


def market(begin=None, **role):
    """The model below buys 8 less the price, so revenue is highest at a price of 4."""
    return sw.World(
        roles={"buyer": sw.AgentRole(actions={"amount": sw.Real(-5, 15)}, **role)},
        variables={"price": sw.Real(0, 6)},
        score=lambda scene: {"revenue": scene.design["price"] * scene.actions["buyer"]["amount"]},
        objective="revenue",
        maximize=True,
        start={"price": 1},
        begin=begin,
    )


def buyer():
    def answer(prompt):
        noise = np.random.default_rng(zlib.crc32(prompt.encode())).normal(0, 0.2)
        return {"amount": 8 - float(re.search(r"- price: ([\d.]+)", prompt)[1]) + noise}

    return FunctionModel(answer=answer, asked=[])


def plan(world, **keys):
    return "\n".join(describe(prepare({"variables": {}, **STUDY, "model": buyer(), **keys}, world)))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder, model = tmp_path_factory.mktemp("stand-ins") / "run", buyer()
    return sw.optimize(market(), model=model, out=folder, **STUDY), folder, model


def test_stand_ins_find_the_best_design_on_a_third_of_the_calls_as_forecast(finished):
    answer, _, model = finished
    use = answer.agents.stand_ins
    assert answer.design["price"] == pytest.approx(4, abs=0.2)
    assert len(model.asked) == answer.model_calls == use.real_rounds + 16 <= 224 / 3 + 16
    assert use.calls_saved == 240 - answer.model_calls
    assert use.errors["buyer"]["amount"] == pytest.approx(0.2 / 20, rel=0.4)
    forecast = re.search(r"about (\d+) model calls", plan(market()))[1]
    assert int(forecast) == pytest.approx(answer.model_calls, abs=12)
    assert "up to 240 calls" in plan(market())


def test_stand_ins_are_labelled_and_never_confirm(finished):
    answer, folder, _ = finished
    moves = answer.transcript()
    assert {*moves[moves["by"] == "stand-in"]["branch"]} == {"stand-in"}
    assert {*moves[moves["phase"] == "confirm"]["by"]} == {"scripted"}
    for text in (
        " ".join(WorldPresenter.method_lines(answer)),
        (folder / "report.html").read_text(),
    ):
        assert f"saved about {answer.agents.stand_ins.calls_saved} model calls" in text
        assert "error on held-out moves" in text
    assert sw.replay(folder, market()).design == answer.design


def interrupted(folder, model, rounds, **keys):
    keep, count = Journal.put_evaluation, itertools.count()

    def put(journal, row):
        if next(count) == rounds:
            raise KeyboardInterrupt
        keep(journal, row)

    with mock.patch.object(Journal, "put_evaluation", put), pytest.raises(KeyboardInterrupt):
        sw.optimize(market(), model=model, out=folder, **STUDY, **keys)


def test_an_interrupted_run_ends_the_same_and_a_larger_budget_searches_on(finished, tmp_path):
    answer, model = finished[0], buyer()
    with without_report():
        interrupted(tmp_path / "run", model, 41)
        resumed = sw.resume(tmp_path / "run", market(), model=model)
        assert (resumed.design, resumed.estimate) == (answer.design, answer.estimate)
        assert (resumed.agents, resumed.model_calls) == (answer.agents, answer.model_calls)
        extended = sw.resume(tmp_path / "run", market(), model=model, budget=300)
    assert answer.agents.stand_ins.real_rounds < extended.agents.stand_ins.real_rounds <= 100


def test_a_search_that_began_without_stand_ins_goes_on_without_them(tmp_path):
    with without_report():
        with mock.patch("simwright.graphs.world.graph.wants_stand_ins", return_value=False):
            interrupted(tmp_path / "run", buyer(), 20)
        answer = sw.resume(tmp_path / "run", market(), model=buyer())
    assert answer.agents.stand_ins is None
    assert answer.model_calls == 240


def test_the_real_agents_take_over_if_they_read_free_text():
    world = market(lambda _, rng: {"news": f"Story {rng.random()}"}, sees={"news": "the news"})
    answer = sw.optimize(world, model=buyer(), **STUDY)
    assert "buyer reads news" in answer.agents.stand_ins.dropped
    assert any("stand-ins were dropped" in note for note in answer.notes)
    assert answer.agents.by == {"scripted": 240}
    assert answer.design["price"] == pytest.approx(4, abs=0.5)


def test_the_real_agents_take_over_if_the_stand_ins_keep_failing_their_tests():
    def answer(prompt):
        return {"amount": steady.answer(prompt)["amount"] * next(appetites, 1)}

    # The buyer's appetite grows with each of the first three cycles, whose rounds these are. So
    # nothing that the stand-ins have learned foretells the next real runs.
    steady, appetites = buyer(), iter(np.repeat([1e-6, 1e-4, 1e-2], [22, 14, 12]))
    model = FunctionModel(answer=answer, asked=[])
    with without_report():
        found = sw.optimize(market(), model=model, **STUDY)
    use = found.agents.stand_ins
    assert "mispredicted revenue" in use.dropped
    assert (use.tests, use.tests_passed, use.calls_saved) == (3, 0, 0)
    assert any(f"dropped after {use.real_rounds} rounds" in note for note in found.notes)
    assert found.agents.by == {"scripted": 240}
    assert found.design["price"] == pytest.approx(4, abs=0.5)


@pytest.mark.parametrize(
    ("current_wait", "distant_wait", "leads"),
    [(None, None, False), (None, 0, True), (0, None, False), (0, 2, False), (3, 2, True)],
)
def test_a_distant_design_that_fails_or_breaks_a_limit_more_does_not_lead(
    current_wait, distant_wait, leads
):
    def run(request, wait):
        if wait is None:
            return Result(request, "failed")
        outputs = {"revenue": request.design["price"], "wait": wait}
        return Result(request, arrays={k: np.full(request.steps, v) for k, v in outputs.items()})

    keys = {"variables": {"price": sw.Real(0, 6)}, "maximize": "revenue", "budget": 50}
    problem = prepare(keys | {"constraints": ["wait <= 1"]}, lambda design, seed: 0).problem
    stand_ins = mock.Mock(play=lambda asked, _: [*map(run, asked, (current_wait, distant_wait))])
    task = WorldTask(problem, {"price": 1}, 300, stand_ins=stand_ins)
    rival = mock.Mock(settling=0, recommend=lambda: Recommendation({"price": 5}))
    assert (StandInSearch(task, WorldAutoSettings(), 0)._lead(rival, []) > 0) == leads


def test_the_plan_says_why_the_real_agents_play():
    def tool() -> int:
        """Count the stock."""

    chosen = dataclasses.replace(market(), variables={"price": sw.Choice([1, 2])})
    assert "cannot keep the memory of buyer" in plan(market(memory=3))
    assert "cannot use the tools of buyer" in plan(market(tools=[tool]))
    assert "cannot hold the conversation" in plan(bargaining())
    setup = prepare({"variables": {}, **STUDY, "model": buyer()}, chosen)
    assert "price is not a number" in why_no_stand_ins(setup, 1000)
    assert "need a search of 214 rounds" in plan(market(), budget=100)
    for keys in ({"stand_ins": False}, {"method": "otl"}):
        assert "about 240 model calls" in plan(market(), **keys)
    with pytest.raises(sw.InputError, match="only the method auto"):
        plan(market(), method="otl", stand_ins=True)


def test_an_imitation_learns_a_choice_a_jump_and_a_text():
    rng = np.random.default_rng(0)
    actions = {"spend": sw.Real(0, 10), "go": sw.Choice(["no", "yes"]), "say": sw.Text(9)}

    def example(run):
        fee, is_rich = rng.random(), run % 3 == 0
        spend = (8 if fee < 0.5 else 2) + rng.normal(0, 0.3)
        go = "yes" if rng.random() < (0.9 if is_rich else 0.2) else "no"
        features = {"design.fee": fee} | ({"persona=rich": 1.0} if is_rich else {})
        return Example(features, "", {"spend": spend, "go": go, "say": f"{fee:.1f}"}, run)

    imitation = Imitation(actions, [*map(example, range(600))], rng)
    rich = imitation.draw([{"design.fee": 0.4, "persona=rich": 1.0}] * 500, rng)
    poor = imitation.draw([{"design.fee": 0.6}] * 500, rng)
    for moves, spend, goes, text in ((rich, 8, 0.9, "0.4"), (poor, 2, 0.2, "0.6")):
        quartiles = np.quantile([move["spend"] for move in moves], [0.25, 0.75])
        assert quartiles == pytest.approx([spend - 0.2, spend + 0.2], abs=0.19)
        assert np.mean([move["go"] == "yes" for move in moves]) == pytest.approx(goes, abs=0.12)
        assert moves[0]["say"] == text
    assert imitation.unfamiliar([{"design.fee": 0.5}, {"design.fee": 3}]).tolist() == [False, True]


def test_stand_ins_fail_if_they_miss_a_jump_and_not_for_noise():
    rng = np.random.default_rng(0)
    points, real, imitated = rng.random((60, 2)), rng.normal(size=60), rng.normal(size=(60, 3))
    jumped = real + 6 * (points[:, 0] > 0.6)
    assert not mispredicts(points, real, imitated, level_matters=True)
    assert mispredicts(points, jumped, imitated, level_matters=False)
    assert mispredicts(points, jumped, 3 * imitated, level_matters=False)
    assert mispredicts(points, real + 4, imitated, level_matters=True)
    assert not mispredicts(points, real + 4, imitated, level_matters=False)


def test_wording_that_moves_an_agent_is_noticed():
    rng, folds = np.random.default_rng(0), np.arange(80) % 4
    is_urgent, noise = rng.random(80) < 0.5, rng.normal(size=(80, 1))
    texts = [f"Offer {i}: {'hurry' if urgent else 'relax'}" for i, urgent in enumerate(is_urgent)]
    assert not depends_on_text(texts, noise, folds)
    assert depends_on_text(texts, noise + 4 * is_urgent[:, None], folds)
