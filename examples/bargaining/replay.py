"""Plays one round of the bargaining world on a language model's recorded replies. It needs no key.

python examples/bargaining/replay.py [RUN_FOLDER]
"""

import json
import re
import sys
from pathlib import Path

import simwright as sw

sys.path.append(str(Path(__file__).parents[1]))
from recorded_model import RecordedModel

RECORDING = Path(__file__).with_name("recording.json")


def facts(prompt):
    """The traders and the numbers that a prompt names, and what it says that they said."""
    return set(re.findall(r'(?:seller|buyer)_\d+|(?<=said: )".*"|\d+(?:\.\d+)?', prompt))


def play(model, out=None):
    """Two pairs talk at the same time, near the design that is best for the rule-based traders."""
    design, market = {"subsidy": 14, "turn_fee": 0.5}, {"pairs": 2, "max_turns": 6}
    return sw.play("bargaining", design, rounds=1, seed=1, simulator=market, model=model, out=out)


def as_text(played):
    """The conversations, with each trader's private limit."""
    lines = []
    for turn in played.transcript().astype(object).fillna("").to_dict("records"):
        move = f"{turn['move']} {turn['offer.price']}".strip().removesuffix(".0")
        lines.append(f"{turn['agent']} (limit {turn['own.limit']}): {move}")
        lines += [f"    {turn['message']}"] if turn["message"] else []
        if turn["ended"]:
            price = f" at {turn['agreed.price']:g}" if turn["ended"] == "agreed" else ""
            lines.append(f"[{turn['ended']}{price}]\n")
    return "\n".join(lines)


if __name__ == "__main__":
    recording = json.loads(RECORDING.read_text(encoding="utf-8"))
    model = RecordedModel(
        name=f"recorded replies of {recording['model']}", turns=recording["turns"], facts=facts
    )
    played = play(model, *sys.argv[1:2])
    if played.status != "finished":
        sys.exit(played.message)
    print(f"These are {model.name}. No model was called.\n\n{as_text(played)}")
    print(f"Welfare of a pair: {played.outputs['welfare'].mean:.2f}")
    if model.reworded:
        print(f"{model.reworded} prompts have been reworded since, but state the same facts.")
