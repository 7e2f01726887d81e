"""The worker that keeps a native library out of the caller's process."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from unittest import mock

import numpy as np
import psutil
import pytest

from simwright.problems import side_process


@pytest.fixture
def library():
    opener = "support.side_library:open_library"
    with closing(side_process.SideProcess("The library", opener, {"FACTOR": "3"})) as own:
        yield own


def test_one_worker_answers_every_thread_until_it_is_closed(library):
    # Larger than a pipe holds.
    questions = [np.full(20_000, float(number)) for number in range(6)]
    with ThreadPoolExecutor(3) as pool:
        answers = np.array([*pool.map(lambda values: library(values=values), questions)])
    assert np.array_equal(answers[:, :-1], 3 * np.array(questions))
    (worker,) = set(answers[:, -1])
    assert worker != os.getpid()
    library.close()
    assert not psutil.pid_exists(int(worker))


def test_a_crash_gives_its_last_words_and_the_next_call_works(library):
    with pytest.raises(RuntimeError, match=r"(?s)library's worker ended with status 70.*a number"):
        library(values=[np.nan])
    assert library(values=[2.0])[0] == 6


def test_an_interrupted_question_s_answer_does_not_reach_the_next(library):
    interrupted = mock.patch.object(side_process, "_receive", side_effect=KeyboardInterrupt)
    with interrupted, pytest.raises(KeyboardInterrupt):
        library(values=[1.0])
    assert library(values=[2.0])[0] == 6
