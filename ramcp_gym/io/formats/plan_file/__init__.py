"""Saved plans: a plan and its problem in one zip archive of NumPy arrays and JSON, with no pickle.

"Plan files" in docs/formats.md lists every field and array, and what each version of the format has added.
Files of every version must stay readable, so a change needs a new version number.

- `writer` saves a plan.
- `reader` loads one, through `problem_reader` and `policy_reader`.
- `archive` gives those checked access to the members of the zip archive.
- `claims` checks that the values which a file states are those of its policy.
"""

from ramcp_gym.io.formats.plan_file.archive import is_plan_file
from ramcp_gym.io.formats.plan_file.reader import load_plan
from ramcp_gym.io.formats.plan_file.writer import save_plan

__all__ = ["is_plan_file", "load_plan", "save_plan"]
