"""The example experiments on discovery and on the chat, with a real model.

Usage: experiment_small_model.py NAME BASE_URL OUT_FOLDER

Calls are made one at a time, so that a local server keeps the start of each prompt cached.
"""

import sys
from pathlib import Path

from harness import measured, print_table

import simwright as sw

EXAMPLES = Path(__file__).parents[1] / "examples" / "experiments"


def main(name, base_url, out):
    def measure(model, task):
        endpoint = {"name": model, "base_url": base_url, "concurrency": 1, "timeout": 900}
        result = sw.experiment(EXAMPLES / f"{task}.toml", out=Path(out, task), model=endpoint)
        if result.status != "finished":
            sys.exit(result.message)
        return result.model_dump(include={"winner", "contenders", "differences", "units"})

    cases = [{"model": name, "task": task} for task in ("discovery", "chat")]
    for row in measured("experiment_small_model", cases, measure):
        print_table(
            [row["task"], *row["contenders"][0]["outputs"], "valid", "calls"],
            [
                [
                    own["name"],
                    *(f"{v:.2f}" for v in own["outputs"].values()),
                    own["valid_rate"],
                    own["calls"],
                ]
                for own in row["contenders"]
            ],
        )
        for own in row["differences"]:
            print("{first} less {second}: {mean:+.2f} ({low:.2f} to {high:.2f})".format(**own))


if __name__ == "__main__":
    main(*sys.argv[1:])
