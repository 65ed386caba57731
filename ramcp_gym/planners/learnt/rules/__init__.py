"""The candidates that `Auto` tries on a simulator. No one of them wins everywhere, so they are raced.

Each is a `DecisionRule` (`simulators/rule.py`), in a file of its own.

- `neighbours` and `regression` act on the learnt values.
- `simulation` tries each action for a few steps. With nothing after those, it is the greedy rule.
- `certainty_equivalent` follows another rule as if the likeliest model were true.
- `constant`, `linear` and `rollout` keep no belief.
- `feedback` and `predictive` are for continuous actions.
"""
