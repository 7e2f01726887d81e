"""One chat turn with a real, tiny model. It proves the plumbing, and nothing about judgement."""

from pathlib import Path

import pytest

from simwright.core.usage import model_usage
from simwright.graphs.chat.transcript import open_transcript
from support.chats import chat
from support.commands import MODEL, STUDY


@pytest.mark.live
def test_a_turn_ends_in_a_valid_tool_call(live_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(MODEL)
    Path("study.toml").write_text(
        f"{STUDY}\n[model]\nname = '{live_model.name}'\nbase_url = '{live_model.base_url}'\n"
        "temperature = 0\nreply_tokens = 40\ntimeout = 300\n"
    )
    lines = ["Open the study study.toml."]
    # One call finds that the tools are ignored, and two make a tool call. The cap ends the turn
    # there, and is raised only if the call has to be put right.
    for cap in (3, 5, 7):
        ended, lines = chat("study.toml", "--max-calls", cap, lines=lines), []
        with open_transcript(tmp_path, new=False) as transcript:
            statuses = {r.status for message in transcript.messages() for r in message.tool_results}
            usage, cleared = model_usage(transcript.journal), transcript.journal.all("clearance")
        # Once its arguments have passed, a call is cleared to run, or the end of the input declines
        # it. Which tool so small a model picks, and what that tool then finds, is chance.
        if valid := bool(cleared and statuses) or "declined" in statuses:
            break
    assert valid, ended.out
    assert usage.input_tokens > 0
    assert usage.calls_without_usage == 0
