"""Both worlds with a real, tiny model. It proves the plumbing, and nothing about behaviour."""

import pytest

import simwright as sw
from support.journals import records


@pytest.mark.live
@pytest.mark.parametrize(("world", "agents"), [("supply-chain", 4), ("contest", 3)])
def test_a_few_rounds_are_played_and_replayed(live_model, tmp_path, world, agents):
    study, out = tmp_path / "study.toml", tmp_path / "out"
    study.write_text(f'budget = 5\n[simulator]\nworld = "{world}"\n')
    model = {"name": live_model.name, "base_url": live_model.base_url, "reply_tokens": 160}
    model |= {"timeout": 300, "send_seed": True, "repairs": 1, "concurrency": 2}
    answer = sw.run(study, model=model, out=out)
    assert (answer.status, answer.failures) == ("finished", 0)
    assert answer.agents.by == {live_model.name: agents * answer.evaluations}
    assert answer.agents.fallen_back < answer.agents.actions
    assert all(call["input_tokens"] > 0 for call in records(out, "model_call").values())
    assert sw.replay(out) == answer
