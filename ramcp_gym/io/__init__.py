"""Getting models into the library, and problems and plans into and out of files.

- `builders` makes a problem from what a program holds: matrices, counts, logs, functions or environments.
- `tables` reads and writes tables of transitions, as text, workbooks or data frames.
- `formats` reads and writes the formats that have a specification: POMDP files and saved plans.
- `problems` has `load_problem` and `save_problem`, which choose between the last two.
- `advising` has `advise`, which reads a plan and a history.

docs/own-models.md is the user's guide to the ways in, and docs/formats.md has the rules of each file.
"""

from ramcp_gym.io.advising import advise
from ramcp_gym.io.builders.counts import from_dirichlet
from ramcp_gym.io.builders.functions import from_function
from ramcp_gym.io.builders.logs import from_transitions
from ramcp_gym.io.builders.matrices import from_matrices
from ramcp_gym.io.builders.toy_text import from_gymnasium
from ramcp_gym.io.formats.plan_file import load_plan, save_plan
from ramcp_gym.io.problems import load_problem, save_problem

__all__ = [
    "advise",
    "from_dirichlet",
    "from_function",
    "from_gymnasium",
    "from_matrices",
    "from_transitions",
    "load_plan",
    "load_problem",
    "save_plan",
    "save_problem",
]
