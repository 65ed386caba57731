"""Following any strategy through a problem, for `compare` and `forecast`.

A *strategy* is a plan, an agent, one action, a table of actions, or a function `rule(state, step)`.
`preparation` tells which, and gives it one or both of two forms:

- A *finite-state controller* (`controllers`). Rules and graphs on tables have one. `exact` carries the
  probability of each of its nodes forward, step by step, and `belief_tree` does so with the belief too.
- A *player* (`players`, `simulator_players`), which chooses for a batch of episodes. Every strategy has one.
  `sampled` plays it in a *world* (`worlds`), which holds the true models.

`rules` reads a user's tables and functions, and `amounts` gives what a step earns: the reward, and then each
outcome. `results` has the forms in which both ways answer.
"""
