"""A job that dies in its own process is reported by its real cause, and never as a slow one."""

import os
import signal
import sys
import threading
from functools import partial

import pytest
from racing.child import run_in_child

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits and signals")

MEMORY = 10**9
NO_MEMORY = "out of memory, with a limit of 1 GB"


def run(job, *arguments, seconds=600):
    return run_in_child(partial(partial, job, *arguments), seconds, MEMORY)


def hang():
    threading.Event().wait()


def abort_saying(words):
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    os.write(2, words)
    os.abort()


def hang_after_saying(words):
    os.write(2, words)
    return hang


def abort_at_the_deadline():
    signal.signal(signal.SIGTERM, lambda *_: abort_saying(b""))
    return hang


def test_an_answer_comes_back_and_what_the_job_said_is_shown(capsys):
    assert run(os.write, 2, b"inaccurate") == 10
    assert capsys.readouterr().err == "inaccurate"


def test_a_slow_job_is_stopped():
    assert run(hang, seconds=0.01) == "over 0.01 s"


DEATHS = [
    (NO_MEMORY, bytes, 2 * MEMORY),
    (NO_MEMORY, abort_saying, b"terminate called after throwing an instance of 'std::bad_alloc'"),
    (NO_MEMORY, abort_saying, b"memory allocation of 5046424 bytes failed"),
    ("killed by SIGABRT", abort_saying, b"assertion failed"),
    ("killed by SIGKILL, which the system sends when out of memory", signal.raise_signal, 9),
    ("failed with ValueError: could not convert string to float: 'x'", float, "x"),
    ("ended with exit code 3, and no answer", os._exit, 3),
]


@pytest.mark.parametrize(("cause", "job", "argument"), DEATHS)
def test_a_death_is_reported_by_its_cause(cause, job, argument):
    assert run(job, argument) == cause


def test_a_job_that_is_still_dying_at_the_deadline_is_not_called_slow():
    assert run_in_child(partial(hang_after_saying, b"std::bad_alloc"), 0.01, MEMORY) == NO_MEMORY
    assert run_in_child(abort_at_the_deadline, 0.01, MEMORY) == "killed by SIGABRT"


def test_a_failure_before_the_job_starts_is_reported(tmp_path):
    cause = run_in_child((tmp_path / "absent").read_text, 600, MEMORY)
    assert cause.startswith("failed with FileNotFoundError")
