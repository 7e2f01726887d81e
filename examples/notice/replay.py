"""Improves the notice with a language model's recorded revisions. It needs no key.

python examples/notice/replay.py [RUN_FOLDER]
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
    """The texts and the comments that a prompt quotes."""
    return set(re.findall(r'(?<=: )".*"$', prompt, re.MULTILINE))


def play(model, out=None):
    """Run the study, with this model as its proposer."""
    return sw.run(Path(__file__).with_name("study.toml"), model=model, out=out)


def as_text(answer):
    """Each candidate with its parent, and then the answer."""
    lines = [
        f"{each.number}{'' if each.parent is None else f' (from {each.parent})'}: "
        f"{each.mean:.0f}% in {each.replications} cases\n    {each.design['notice']!r}"
        for each in answer.text.candidates
    ]
    return "\n".join([*lines, "", sw.summarize(answer)])


if __name__ == "__main__":
    recording = json.loads(RECORDING.read_text(encoding="utf-8"))
    name = f"recorded replies of {recording['model']}"
    model = RecordedModel(name=name, turns=recording["turns"], facts=facts)
    answer = play(model, *sys.argv[1:2])
    if answer.status != "finished":
        sys.exit(answer.message)
    print(f"These are {name}. No model was called, and the commuters are rules.\n")
    print(as_text(answer))
    if model.reworded:
        print(f"{model.reworded} prompts have been reworded since, but quote the same texts.")
