"""The advice with which a message says how to go on, and its wording for each kind of reader.

The code that pauses a run cannot know who will read its message, and the journal stores that
message as text. It therefore writes "run `simwright resume DIR`", with any options, and whatever
shows the message to a reader who has no command line rewords that one phrase here.
"""

import re
from collections.abc import Callable

# A folder is one word for a shell, so it may be in quotes and hold spaces or dashes.
_ADVICE = re.compile(
    r"(?P<verb>\b[Rr]un )?`simwright resume"
    r"(?: (?!--)(?:'[^']*'|\"'\"|[^\s`'])+)?(?P<options>(?: --[^`]*)?)`"
)


def reword_advice(message: str, way_on: Callable[[dict[str, str]], str]) -> str:
    """Return the message with each `simwright resume` command replaced by another way to go on.

    `way_on` gets the command's options, such as `{"max_calls": "N"}`, and returns a clause in the
    imperative, such as "use resume_run with max_calls = N".
    """

    def replacement(match: re.Match[str]) -> str:
        options = (option.split() for option in match["options"].split(" --")[1:])
        clause = way_on({name.replace("-", "_"): " ".join(value) for name, *value in options})
        return clause[0].upper() + clause[1:] if match["verb"] == "Run " else clause

    return _ADVICE.sub(replacement, message)
