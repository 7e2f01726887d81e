"""Writes out a run's real prompts, and keeps a model's replies to them as recordings.

python benchmarks/record_replies.py PROMPTS REPLIES --model NAME [SYSTEM ...]

Each system is run on a tuning seed until it asks a question that has no reply yet, and that prompt
is saved in PROMPTS. Give it to a model that sees nothing else, save the unedited reply under the
same name in REPLIES, and run this again. The replies so far go to `described/replies`, and
the left-out errors before and after any revision are printed.

The systems `bargaining` and `notice` are the runs that `examples/NAME/replay.py` plays. Each needs
one run of this script for each turn, and leaves in PROMPTS only the prompts that await a reply.
"""

import argparse
import contextlib
import json
import re
import runpy
import tempfile
from pathlib import Path

import numpy as np
from described.systems import MISDESCRIBED, SYSTEMS, load, recording_path
from langchain_core.language_models import SimpleChatModel

import simwright as sw
from simwright.core.formulas.records import MECHANISMS_FIT, PROPOSED
from simwright.runtime.run import Run

# No result is reported on this seed.
SEED, BUDGET = 1000, 100
NOTE = "Model-labelled data: unedited replies, each written from its prompt alone."
# For each example: how a prompt names its subject, and a reply that lets the run go on for now.
# That run is thrown away, and such a reply is never stored.
EXAMPLES = {
    "bargaining": (r"You are (\w+), in a conversation", '{"move": "leave"}'),
    "notice": (r"The text is called (\w+)", '{"text": "Awaited."}'),
}


class Relay(SimpleChatModel):
    """Passes on the saved replies about formulas, and leaves every other role to its rule."""

    replies: list
    prompts: list

    @property
    def _llm_type(self):
        return "relay"

    def _call(self, messages, stop=None, run_manager=None):
        if "A formula has numbers" not in messages[-1].content:
            return "No reply."
        self.prompts.append(messages[-1].content)
        return (
            self.replies[len(self.prompts) - 1] if self.prompts[len(self.replies) :] == [] else ""
        )


def prompts_of(task, replies):
    """The prompts of a run, up to the first that has no reply or the last that it may send."""
    relay = Relay(replies=replies, prompts=[])

    def simulate(design, seed):
        if len(relay.prompts) > min(len(replies), 1):
            raise KeyboardInterrupt
        return task.simulate(design, seed)

    model = {"chat_model": relay, "repairs": 0}
    with contextlib.suppress(KeyboardInterrupt):
        sw.optimize(simulate, **task.keywords | {"budget": BUDGET}, seed=SEED, model=model)
    return relay.prompts


def print_errors(name, description):
    """Replay both replies on their seed, and compare them on results that the model never saw."""
    task, recording = (
        load(name, description),
        json.loads(recording_path(name, description).read_text()),
    )
    keywords = task.keywords | {"budget": BUDGET, "seed": SEED, "recorded_replies": recording}
    with tempfile.TemporaryDirectory() as folder:
        sw.optimize(task.simulate, **keywords, out=Path(folder, "run"))
        with Run.open(Path(folder, "run")) as run:
            seen = run.records(PROPOSED)["revision"]["value"]["position"]
            for label, fit in run.records(MECHANISMS_FIT).items():
                observed, predicted = np.array(fit["value"]["pairs"][seen:]).T
                error = np.abs(predicted - observed).mean()
                print(f"{name}, {label}: error {error:.3g} on {len(observed)} later results")


def record(name, description, arguments):
    stem = recording_path(name, description).stem
    files = [f"{stem}.txt", f"{stem}-revision.txt"]
    replies = [
        (arguments.replies / f).read_text() for f in files if (arguments.replies / f).exists()
    ]
    prompts = [arguments.prompts / file for file in files]
    if len(replies) < len(files) and not prompts[len(replies)].exists():
        for path, prompt in zip(
            prompts, prompts_of(load(name, description), replies), strict=False
        ):
            assert not path.exists() or path.read_text() == prompt, f"{path} is out of date"
            path.write_text(prompt)
    if replies:
        recording = {"model": arguments.model, "note": NOTE}
        keys = [("prompt", "reply"), ("revision_prompt", "revision")]
        for (asked, answered), prompt, reply in zip(keys, prompts, replies, strict=False):
            recording |= {asked: prompt.read_text(), answered: reply}
        recording_path(name, description).write_text(json.dumps(recording, indent=2) + "\n")
    if len(replies) == len(files):
        print_errors(name, description)


def record_example(name, arguments):
    """Store the replies that have come, and write out each prompt that the example sends next."""
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / name / "replay.py"))
    path, (speaker_pattern, stand_in) = example["RECORDING"], EXAMPLES[name]
    turns = json.loads(path.read_text())["turns"] if path.exists() else []
    for prompt in sorted(arguments.prompts.glob("*.txt")):
        if (reply := arguments.replies / prompt.name).exists():
            turns.append(
                {"id": prompt.stem, "prompt": prompt.read_text(), "reply": reply.read_text()}
            )
            recording = {"model": arguments.model, "note": NOTE, "turns": turns}
            path.write_text(json.dumps(recording, indent=2) + "\n")
            prompt.unlink()
    waiting = {}

    class Waiting(example["RecordedModel"]):
        def unrecorded(self, prompt):
            speaker = re.search(speaker_pattern, prompt)[1]
            number = 1 + sum(turn["id"].startswith(speaker) for turn in turns)
            # Any later prompt of this speaker depends on the reply that is still awaited.
            waiting.setdefault(arguments.prompts / f"{speaker}-{number}.txt", prompt)
            return stand_in

    played = example["play"](Waiting(turns=[*turns], facts=example["facts"]))
    assert played.status == "finished", played.message
    for file, prompt in waiting.items():
        assert not file.exists() or file.read_text() == prompt, f"{file} is out of date"
        file.write_text(prompt)
    lines = [f"Awaits a reply: {file}" for file in sorted(waiting)]
    print("\n".join(lines) or f"The recording is complete.\n\n{example['as_text'](played)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts", type=Path)
    parser.add_argument("replies", type=Path)
    parser.add_argument("systems", nargs="*", default=SYSTEMS)
    parser.add_argument("--model", required=True)
    arguments = parser.parse_intermixed_args()
    for name in arguments.systems:
        if name in EXAMPLES:
            record_example(name, arguments)
            continue
        for description in ("honest", "wrong")[: 1 + (name in MISDESCRIBED)]:
            record(name, description, arguments)
