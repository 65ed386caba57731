"""Questions about a problem that planning answers.

- `first_actions`: what is committing to each first action worth?
- `sweep` and `frontier`: what does caution cost, and how well can any plan withstand a shift?
- `information`: what is learning worth, and what would knowing the model add?
- `policy_map`, with `map_cells`: what is best to do in each state, at each belief?
  For one belief, `action_table` and `simulator_table` have the answer.
- `comparison`, with `cost_effectiveness` and `parameters`: what does each of several strategies earn and
  cost?
- `forecast`, with `forecast_summary`: what will happen under a strategy?
- `describe`, with `branches`: what does a plan do?
- `advice`: what should someone who follows a plan do next? `model_fit`: does any model fit?
- `held_out`: what does a plan earn on other models?

`planning` has what they share.
"""
