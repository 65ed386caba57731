"""Time each planner's first plan in a new process: with nothing compiled, and then with Numba's cache.

Run `python benchmarks/first_use.py`. The script starts itself with the name of a row as its argument, and
that process prints the seconds of one small plan for the paper's patient.
"""

import math
import os
import subprocess
import sys
import tempfile

from common import Row, print_table, timed

import ramcp_gym as rg
from ramcp_gym.envs import patient_problem

# The planner and the horizon of each row.
USES = {
    "RAMCP": (rg.RAMCP(iterations=10), 2),
    "Exact": (rg.Exact(), 2),
    "Anytime": (rg.Anytime(None, tolerance=0.01), 2),
    "Anytime, infinite horizon": (rg.Anytime(iterations=1_000), math.inf),
    "Lookahead": (rg.Lookahead(iterations=100), 2),
}


def seconds_to_plan(name: str) -> float:
    """Time the plan of one row in this process."""
    planner, horizon = USES[name]
    _, seconds = timed(planner.plan, patient_problem(horizon, discount=0.9), rg.CVaR(0.2), 0)
    return seconds


def first_use_row(name: str) -> Row:
    """Time one plan in two new processes. The first fills an empty cache, and the second reads it."""
    command = [sys.executable, __file__, name]
    with tempfile.TemporaryDirectory() as cache:
        variables = {**os.environ, "NUMBA_CACHE_DIR": cache}
        cold = float(subprocess.check_output(command, env=variables))
        warm = float(subprocess.check_output(command, env=variables))
    return name, f"{cold:.1f}", f"{warm:.1f}"


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(seconds_to_plan(sys.argv[1]))
    else:
        print_table(("seconds", "nothing compiled", "cached"), map(first_use_row, USES))
