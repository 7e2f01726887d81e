"""The graphs that `langgraph dev` serves, as `langgraph.json` lists them. None needs a key.

The server brings its own checkpointer, so every run is kept under `runs/`.
"""

from pathlib import Path

import simwright as sw

CLINIC = Path(__file__).parents[1] / "clinic" / "study.toml"

study = sw.study_graph(CLINIC)
reviewed_study = sw.study_graph(CLINIC, pause_at=["skeleton", "schedule", "finalists"])
chat = sw.chat_graph(CLINIC, workspace="runs/chat")
