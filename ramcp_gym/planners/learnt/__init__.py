"""`Auto` on a simulator: learn each model's values once, and then act on the belief.

Start at `planner`, which runs the stages. The others are:

- `exploration` finds the states that can be reached, and `probes` finds the dimensions and models that
  matter.
- `representative` interpolates between a set of representative states. `sampling` simulates steps from those,
  and `values` runs value iteration on the steps. `learner` sizes all that to the budget.
- `rules/` has the ways of acting on a belief, and `runs` the loop in which they simulate ahead.
- `trials` plays them, and `arena` sets the trials up.
- `simple` and `regulators` try the policies that need no values. `rounds` alternates learning with trials.
- `selection` picks a policy for the objective, and `challenge` sets predictive control against it.
- `pace` says what work costs on the search's clock.
"""
