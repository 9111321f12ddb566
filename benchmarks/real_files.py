"""The bare command on each real file in ../shared/data, and then the command that it offers.

python benchmarks/real_files.py [PART OF A NAME ...]
"""

import io
import shlex
import sys
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from threadpoolctl import threadpool_limits

from marstab.cli import main

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def run(arguments):
    """The exit status, what was printed, and the errors."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        return main(arguments), out.getvalue(), err.getvalue()


def outcome(path):
    status, out, err = run([str(path)])
    how = "answered"
    if status == 2:
        offered = shlex.split(err.splitlines()[-1])
        if offered[0] != "marstab":
            return f"FAILED, with no command to offer: {err}"
        status, out, err = run(offered[1:])
        how = f"refused once, and answered with {shlex.join(offered[2:])}"
    if status:
        return f"FAILED: {err}"
    return f"{how}\n    {out.splitlines()[2]}"


if __name__ == "__main__":
    for path in sorted([*DATA.glob("*.csv"), *DATA.glob("raw/*")], key=lambda x: x.stat().st_size):
        if not sys.argv[1:] or any(part in path.name for part in sys.argv[1:]):
            began = time.process_time()
            with threadpool_limits(1):
                found = outcome(path)
            print(f"{path.name}, {time.process_time() - began:.0f} s: {found}", flush=True)
