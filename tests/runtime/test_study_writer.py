import tomllib

import pytest

from simwright.core.errors import InputError
from simwright.runtime.study_writer import study_text

TEXT = """\
budget = 50  # all we can afford
constraints = [
  "a <= 5",  # the lease
  "b <= 2",
]

[variables.a]  # rooms
type = "integer"
low = 1
high = 9
"""


def test_only_what_changes_is_rewritten():
    keys = tomllib.loads(TEXT) | {"budget": 60, "constraints": ["a <= 5", "c <= 1"], "seed": 2}
    keys["variables"]["a"]["high"] = 7
    text = study_text(keys, TEXT)
    assert tomllib.loads(text) == keys
    assert all(comment in text for comment in ("# all we can afford", "# the lease", "# rooms"))


def test_a_key_that_was_typed_at_the_end_moves_up_when_it_changes():
    keys = tomllib.loads(TEXT) | {"seed": 2}
    text = study_text(keys, f"{TEXT}seed = 1\n")
    assert tomllib.loads(text) == keys
    assert "# rooms" in text


@pytest.mark.parametrize("odd", ['a"b\\', "'''\n[simulator]", "x.y z", "\x1b\u2028\x7f", ""])
def test_any_text_reads_back(odd):
    keys = {"description": odd, "baseline": {odd: odd}, "variables": {odd: {"values": [odd]}}}
    assert tomllib.loads(study_text(keys)) == keys


def test_what_toml_cannot_hold_is_refused():
    with pytest.raises(InputError, match="cannot be written"):
        study_text({"alternatives": [None]})
