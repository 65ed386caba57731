"""The first use of each planner in a new process: with nothing compiled, and then with the cache."""

import math
import os
import subprocess
import sys
import tempfile

from common import print_table, timed

import ramcp_gym as rg
from ramcp_gym.envs import patient_problem

USES = {
    "RAMCP": (rg.RAMCP(iterations=10), 2),
    "Exact": (rg.Exact(), 2),
    "Anytime": (rg.Anytime(None, tolerance=0.01), 2),
    "Anytime, endless": (rg.Anytime(iterations=1_000), math.inf),
    "Lookahead": (rg.Lookahead(iterations=100), 2),
}


def row(name: str) -> tuple[str, ...]:
    with tempfile.TemporaryDirectory() as cache:
        variables = {**os.environ, "NUMBA_CACHE_DIR": cache}
        cold, warm = (
            float(subprocess.check_output([sys.executable, __file__, name], env=variables)) for _ in "cw"
        )
    return name, f"{cold:.1f}", f"{warm:.1f}"


if __name__ == "__main__" and sys.argv[1:]:
    planner, horizon = USES[sys.argv[1]]
    print(timed(planner.plan, patient_problem(horizon, discount=0.9), rg.CVaR(0.2), 0)[1])
elif __name__ == "__main__":
    print_table(("seconds", "nothing compiled", "cached"), map(row, USES))
