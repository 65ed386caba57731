"""A table of models: three invented explanations for the decline of a wetland bird, and what to do about it.

The same from the command line:  ramcp-gym plan envs/wetland.csv --horizon 6 --start declining --risk cvar:0.2
"""

from pathlib import Path

import ramcp_gym as rg

problem = rg.load_problem(
    Path(__file__).with_name("wetland.csv"),
    horizon=6,
    start="declining",
    prior={"predators": 0.6, "habitat": 0.1, "natural cycle": 0.3},
)
print(rg.sweep(problem, [0.5, 0.2, 0.1]), end="\n\n")
print(rg.describe(rg.Exact().plan(problem, rg.CVaR(0.2))))
