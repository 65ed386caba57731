"""Problems from what a program holds: matrices, counts, logs, functions and environments.

| Module      | Has                | Which takes                                               |
| ----------- | ------------------ | --------------------------------------------------------- |
| `matrices`  | `from_matrices`    | Dense or sparse matrices for each model                   |
| `counts`    | `from_dirichlet`   | The parameters of Dirichlet distributions                 |
| `logs`      | `from_transitions` | Logged transitions                                        |
| `functions` | `from_function`    | A function from a parameter to matrices or an environment |
| `toy_text`  | `from_gymnasium`   | Gymnasium environments                                    |

`arrays_by_step` reads what a function returns if its tables go by step.

An environment with no table of transitions becomes a `Simulator`, in `environments`. That steps copies of it
(`stepping`), once it has checked that they can be put in any state (`replay`, `classic_control`) and that
they differ (`alike`).
"""
