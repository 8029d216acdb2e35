"""Run a test's own program in other processes."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
ENVIRONMENT = {
    "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "MASTER_ADDR": "127.0.0.1",
    "OMP_NUM_THREADS": "1",
}
HANG_SECONDS = 500  # Ends a deadlock. It is no bound on speed.


def run_together(*commands, cwd=None):
    children = [
        subprocess.Popen(
            [sys.executable, *map(str, command)], env=os.environ | ENVIRONMENT, cwd=cwd
        )
        for command in commands
    ]
    try:
        assert [child.wait(HANG_SECONDS) for child in children] == [0] * len(children)
    finally:
        for child in children:
            child.kill()
