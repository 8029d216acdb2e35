"""Run a job in a process of its own, within limits, and say truly why it gave no answer."""

import multiprocessing
import os
import re
import signal
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

Answer = TypeVar("Answer")

# The last words of Python, C++, Rust, the C library and OpenBLAS, when an allocation fails.
NO_MEMORY = re.compile(
    r"MemoryError|bad_alloc|memory allocation .*failed|cannot allocate memory", re.IGNORECASE
)


def run_in_child(
    prepare: Callable[[], Callable[[], Answer]], seconds: float, memory: int
) -> Answer | str:
    """``prepare`` returns the job, and only the job is limited. Linux alone limits ``memory``."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    with tempfile.TemporaryDirectory() as folder, receiver:
        log = Path(folder, "stderr")
        log.touch()
        process = context.Process(target=_work, args=(prepare, memory, log, sender))
        process.start()
        sender.close()
        try:
            receiver.recv()
            if receiver.poll(seconds):
                return receiver.recv()
        except EOFError:
            process.join()
        finally:
            process.terminate()  # Not SIGKILL, which could not be told from the system's.
            process.join()
            print(said := log.read_text(errors="replace"), end="", file=sys.stderr)
    # Silence up to the deadline proves nothing: a process of many GB takes seconds to die.
    return _cause(process.exitcode or 0, said, seconds, memory)


def _work(prepare: Callable[[], Callable[[], Any]], memory: int, log: Path, pipe: Any) -> None:
    os.dup2(os.open(log, os.O_WRONLY), 2)  # Native code writes there, and not to sys.stderr.
    job = prepare()
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    pipe.send("ready")
    pipe.send(job())


def _cause(code: int, said: str, seconds: float, memory: int) -> str:
    if NO_MEMORY.search(said):
        return "out of memory" + f", with a limit of {memory / 1e9:g} GB" * (
            sys.platform == "linux"
        )
    if "Traceback (most recent call last)" in said:
        return f"failed with {said.strip().splitlines()[-1]}"
    if code == -signal.SIGTERM:
        return f"over {seconds:g} s"
    if code >= 0:
        return f"ended with exit code {code}, and no answer"
    name = signal.Signals(-code).name
    return f"killed by {name}" + ", which the system sends when out of memory" * (name == "SIGKILL")
