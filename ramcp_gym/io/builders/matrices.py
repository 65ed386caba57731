"""Models from matrices, dense or sparse, in the forms that pymdptoolbox takes.

Every form is first brought to one *stacked* sparse matrix `[state * n_actions + action, next]`, whose
entries are what `Problem.from_entries` takes. So sparse input is never made dense.

SciPy's `sparse` is imported inside functions, because importing it is slow.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Flags, Floats, Ints
from ramcp_gym._utils.labels import axis_labels
from ramcp_gym._utils.messages import WrongKindError, brief, check_keywords, warn
from ramcp_gym.problem import Entries, Labels, Problem
from ramcp_gym.problem.dense import from_array, outcome_arrays, warn_of_uncounted
from ramcp_gym.problem.episode import warn_of_unearned
from ramcp_gym.problem.names import by_label
from ramcp_gym.problem.outcomes import from_lists, named_amounts

ACTION_FIRST = "action, state, next"
STATE_FIRST = "state, action, next"

# The keywords of `Problem` that builders pass on. The second group makes a problem that is not plain.
BASIC_SETTINGS = (
    "horizon",
    "prior",
    "start",
    "terminal",
    "discount",
    "allowed",
    "final_rewards",
    "model_names",
    "state_names",
    "action_names",
    "outcomes",
)
HIDDEN_STATE_SETTINGS = ("observations", "observation_names", "switching", "observe_rewards")
MATRIX_KEYWORDS = ("layout", *BASIC_SETTINGS, *HIDDEN_STATE_SETTINGS)

Matrices = Any  # One model's transitions or rewards, in any of the forms that `from_matrices` lists.
_SparseMatrix = Any  # SciPy has no types.


def from_matrices(
    models: Iterable[tuple[Matrices, ...]], *, horizon: float, layout: str | None = None, **settings: Any
) -> Problem:
    """Make a problem with one model for each pair `(P, R)`, as pymdptoolbox has them.

    Sparse input is never made dense. The transitions `P` take one of these forms:

    - a dense array in `layout`;
    - a list with one matrix `[state, next]`, dense or SciPy sparse, for each action;
    - one sparse matrix `[state * n_actions + action, next]`.

    The rewards `R` take any of those forms, or are `[state, action]`, `[state]` or
    `[state * n_actions + action]`.

    Args:
        models: A pair `(P, R)` for each model. A mapping from the names of outcomes to their amounts, each in
            any form that `R` may have, may follow as a third item.
        horizon: The number of steps in an episode, or `math.inf` with a discount below 1.
        layout: The order of a dense array's axes: "action, state, next", which is the default, or
            "state, action, next". With as many states as actions, leaving it out gives a warning.
        **settings: The keyword arguments of `Problem`, but for `by_step`.

    Returns:
        A problem with the models in the order given.

    Raises:
        ValueError: If a shape is wrong, the models differ in size, or probabilities do not sum to 1.

    Example:
        >>> import ramcp_gym as rg
        >>> from scipy import sparse
        >>> stay = sparse.csr_array([[1, 0], [0, 1]])
        >>> swap = sparse.csr_array([[0, 1], [1, 0]])
        >>> rewards = [0, 1]  # by state
        >>> problem = rg.from_matrices([([stay, swap], rewards), ([swap, stay], rewards)], horizon=4)
        >>> problem.transition(model=1, state=0, action=0).tolist()
        [0.0, 1.0]
    """
    check_keywords("from_matrices", settings, MATRIX_KEYWORDS)
    return read_matrices(models, ACTION_FIRST, horizon=horizon, layout=layout, **settings)


def read_matrices(models: object, default_layout: str, layout: str | None = None, **settings: Any) -> Problem:
    """Do the work of `from_matrices`, with a choice of the layout that applies if the user gives none."""
    checks.one_of(layout, "layout", (ACTION_FIRST, STATE_FIRST, None))
    if isinstance(models, str) or not isinstance(models, Iterable):
        raise WrongKindError(f"models must be a list of pairs (transitions, rewards), not {brief(models)}")
    model_names = settings.pop("model_names", None)
    state_names = settings.pop("state_names", None)
    action_names = settings.pop("action_names", None)
    shared_outcomes = settings.pop("outcomes", None)

    # `models` may be a generator, which makes each pair only when it is needed.
    reader = None
    entries = []
    for index, (transitions, rewards, outcomes) in enumerate(model_parts(models)):
        if reader is None:
            reader = _MatrixReader(transitions, layout, default_layout, state_names, action_names)
        entries.append(reader.entries(transitions, rewards, outcomes, index))
    if reader is None:
        raise ValueError("models is empty")

    shape = (len(entries), reader.n_states, reader.n_actions)
    labels = Labels.checked(shape, model_names, reader.labels.states, reader.labels.actions)
    amounts = {name: from_lists(by_model) for name, by_model in reader.outcomes.items()}
    for name, array in outcome_arrays(shared_outcomes, labels).items():
        if name in amounts:
            raise ValueError(f"outcomes has {name!r}, which the models give too; keep one of the two")
        amounts[name] = from_array(array)
    problem = Problem.from_entries(entries, labels, outcomes=amounts, **settings)
    for doubt in reader.doubts:
        warn(doubt)
    if settings.get("final_rewards") is None:
        warn_of_unearned(labels.states, [state for state in problem.terminal if reader.has_reward[state]])
        for name, has_amount in reader.has_outcome.items():
            warn_of_uncounted(name, [state for state in problem.terminal if has_amount[state]], labels)
    return problem


def model_parts(models: Iterable[object]) -> Iterator[tuple[Matrices, Matrices, dict[str, Matrices]]]:
    """Yield each model's transitions, rewards and outcomes. All must have the outcomes of the first."""
    expected_names = None
    for index, parts in enumerate(models):
        is_sequence = isinstance(parts, tuple | list)
        items: list[Any] = list(parts) if is_sequence else []  # type: ignore[call-overload]
        has_outcomes = len(items) == 3 and isinstance(items[2], Mapping)
        if len(items) != 2 and not has_outcomes:
            raise ValueError(
                f"models[{index}] must be a pair (transitions, rewards), with any outcomes after them"
            )
        outcomes = named_amounts(items[2], f"outcomes of model {index}") if has_outcomes else {}
        if expected_names is None:
            expected_names = list(outcomes)
        if set(outcomes) != set(expected_names):
            raise ValueError(
                f"model {index} has the outcomes {list(outcomes)}, but model 0 has {expected_names}"
            )
        yield items[0], items[1], outcomes


def holds_sparse(value: Matrices) -> bool:
    """Return whether a value is a list of matrices of which at least one is sparse."""
    from scipy import sparse

    return isinstance(_unboxed(value), list | tuple) and any(sparse.issparse(part) for part in value)


class _MatrixReader:
    """Reads every model with the numbers of states and actions, and the names, that the first one sets.

    Attributes:
        n_states: The number of states.
        n_actions: The number of actions.
        labels: The names of the states and actions, with one dummy model.
        doubts: Warnings about the layout, to be given only if the problem can be built.
        has_reward: `[state]`. Whether some model has rewards that differ by state, and pays in this one.
        has_outcome: The same for each outcome.
        outcomes: For each outcome and each model so far, the amount of each entry.
    """

    def __init__(
        self,
        first_transitions: Matrices,
        layout: str | None,
        default_layout: str,
        state_names: Iterable[object] | None,
        action_names: Iterable[object] | None,
    ) -> None:
        self.doubts: list[str] = []

        # A list of data frames shows its layout, and may name the states.
        frame_labels = []  # [frame, axis]
        if isinstance(first_transitions, list | tuple):
            frame_labels = [axis_labels(part) for part in first_transitions]
        is_frame_per_action = bool(frame_labels) and all(map(_has_same_labels_on_both_axes, frame_labels))
        if is_frame_per_action and layout is None:
            layout = ACTION_FIRST
        self._known_layout = layout  # It is None if the default is only assumed.
        self._layout = layout or default_layout
        if state_names is None and frame_labels and len(frame_labels[0]) == 2:
            row_labels, column_labels = frame_labels[0]
            if is_frame_per_action and self._layout == ACTION_FIRST:
                state_names = row_labels
            elif not is_frame_per_action and self._layout == STATE_FIRST:
                state_names = column_labels  # Each frame is [action, next].

        n_rows, self.n_states = self._stacked(first_transitions, "transitions of model 0", labels=None).shape
        self.n_actions = n_rows // self.n_states
        self.labels = Labels.checked((1, self.n_states, self.n_actions), None, state_names, action_names)
        self.has_reward = np.zeros(self.n_states, bool)
        self.has_outcome: dict[str, Flags] = defaultdict(lambda: np.zeros(self.n_states, bool))
        self.outcomes: dict[str, list[Floats]] = defaultdict(list)

    def entries(
        self, transitions: Matrices, rewards: Matrices, outcomes: dict[str, Matrices], index: int
    ) -> Entries:
        """Return the transitions of the model with this index, each with its reward. Keep its outcomes."""
        matrix = self._stacked(transitions, f"transitions of model {index}", self.labels).tocoo()
        n_rows, n_states = matrix.shape
        shape = (n_states, n_rows // n_states)
        expected = (self.n_states, self.n_actions)
        if shape != expected:
            raise ValueError(f"model {index} has (states, actions) = {shape}, but model 0 has {expected}")
        row, next_state = matrix.coords
        reward = self._rewards(rewards, row, next_state, f"rewards of model {index}", self.has_reward)
        for name, given in outcomes.items():
            argument = f"the outcome {name!r} of model {index}"
            self.outcomes[name].append(
                self._rewards(given, row, next_state, argument, self.has_outcome[name])
            )
        return Entries(row, next_state, matrix.data, reward)

    # Stacking

    def _stacked(self, matrices: Matrices, argument: str, labels: Labels | None) -> _SparseMatrix:
        """Return matrices in any form as `[state * n_actions + action, next]`.

        Labelled axes are put in the order of `labels`, once those are known.
        """
        from scipy import sparse

        if sparse.issparse(matrices):
            return self._from_stacked(matrices, argument)
        if holds_sparse(matrices):
            return self._from_sparse_list(matrices, argument)
        return self._from_dense(_unboxed(matrices), argument, labels)

    def _from_stacked(self, matrix: _SparseMatrix, argument: str) -> _SparseMatrix:
        """Check a sparse matrix that is stacked already."""
        from scipy import sparse

        if matrix.ndim != 2 or 0 in matrix.shape or matrix.shape[0] % matrix.shape[1]:
            raise ValueError(f"{argument} must have shape (states * actions, states), not {matrix.shape}")
        has_several_actions = matrix.shape[0] > matrix.shape[1]
        if self._known_layout == ACTION_FIRST and has_several_actions:
            self._doubt_layout(
                rule="one stacked matrix has the rows state * n_actions + action",
                other_form="a list of one for each action",
            )
        return sparse.csr_array(matrix, dtype=float)

    def _from_sparse_list(self, matrices: Matrices, argument: str) -> _SparseMatrix:
        """Stack a list that has a matrix `[state, next]` for each action."""
        from scipy import sparse

        by_action = [sparse.csr_array(matrix, dtype=float) for matrix in matrices]
        n_actions = len(by_action)
        n_states = by_action[0].shape[0]
        shapes = [matrix.shape for matrix in by_action]
        if any(shape != (n_states, n_states) for shape in shapes):
            raise ValueError(f"{argument} must be square and of one size, not {shapes}")
        if self._known_layout == STATE_FIRST and n_actions == n_states > 1:
            self._doubt_layout(
                rule="a list of sparse matrices has one for each action",
                other_form="scipy.sparse.vstack of the list",
            )
        # `vstack` puts the rows in order of action, and they are wanted in order of state.
        state_major = np.arange(n_actions * n_states).reshape(n_actions, n_states).T.ravel()
        return sparse.vstack(by_action, "csr")[state_major]

    def _from_dense(self, matrices: Matrices, argument: str, labels: Labels | None) -> _SparseMatrix:
        """Stack anything that NumPy takes as an array of three axes."""
        from scipy import sparse

        dense = checks.float_array(matrices, argument)
        is_state_first = self._layout == STATE_FIRST
        state_axis = 0 if is_state_first else 1
        if dense.ndim != 3 or dense.size == 0 or dense.shape[state_axis] != dense.shape[2]:
            raise ValueError(f"{argument} must have the layout [{self._layout}], not shape {dense.shape}")

        # An array of the wrong size is left as it is, for the caller to refuse.
        if labels is not None and sorted(dense.shape[:2]) == sorted((self.n_states, self.n_actions)):
            if is_state_first:
                dense = by_label(matrices, argument, labels.states, labels.actions, labels.states)
            else:
                dense = by_label(matrices, argument, labels.actions, labels.states, labels.states)

        if self._is_layout_in_doubt(matrices, dense):
            self._doubt(
                "there are as many states as actions, so the shape does not show the layout; "
                f"it is read as [{self._layout}]. Pass layout={STATE_FIRST!r} or {ACTION_FIRST!r}"
            )
        if not is_state_first:
            dense = dense.swapaxes(0, 1)
        return sparse.csr_array(dense.reshape(-1, dense.shape[2]))

    def _is_layout_in_doubt(self, matrices: Matrices, dense: Floats) -> bool:
        """Return whether the other layout would fit `dense` too, and would make another model of it."""
        if self._known_layout is not None or dense.shape[0] != dense.shape[1]:
            return False
        is_list_of_arrays = isinstance(matrices, list | tuple) and hasattr(matrices[0], "shape")
        if is_list_of_arrays and self._layout == ACTION_FIRST:
            return False  # That is pymdptoolbox's form, with an array for each action.
        return not np.array_equal(dense, dense.swapaxes(0, 1), equal_nan=True)

    def _doubt_layout(self, rule: str, other_form: str) -> None:
        """Note that the form of the input overrules the layout that the user gave."""
        self._doubt(
            f"layout={self._known_layout!r} is not applied: {rule}. "
            f"Leave layout out if that is so, or else pass {other_form}"
        )

    def _doubt(self, message: str) -> None:
        if message not in self.doubts:
            self.doubts.append(message)

    # Rewards

    def _rewards(self, rewards: Matrices, row: Ints, next_state: Ints, argument: str, pays: Flags) -> Floats:
        """Return the reward or an outcome of each transition, given as `row[entry]` and `next_state[entry]`.

        The states that have an amount of their own are marked in `pays[state]`.
        """
        from scipy import sparse

        table_shape = (self.n_states, self.n_actions)
        if sparse.issparse(rewards) and rewards.shape == table_shape:
            rewards = rewards.toarray()
        if not sparse.issparse(rewards) and not holds_sparse(rewards):
            dense = checks.float_array(_unboxed(rewards), argument)
            if dense.ndim != 3:
                return self._reward_table(_unboxed(rewards), dense, argument, pays).ravel()[row]

        matrix = self._stacked(rewards, argument, self.labels)
        if matrix.shape != (self.n_states * self.n_actions, self.n_states):
            raise ValueError(
                f"{argument} must be for {self.n_states} states and {self.n_actions} actions, "
                "like the transitions"
            )
        earned = np.asarray(matrix[row, next_state]) if len(row) else np.empty(0)
        # Rewards that depend only on the action and the next state say nothing about any one state.
        differs_by_state = (matrix[self.n_actions :] != matrix[: -self.n_actions]).nnz > 0
        if differs_by_state:
            pays[row[earned != 0] // self.n_actions] = True
        return earned

    def _reward_table(self, rewards: Matrices, dense: Floats, argument: str, pays: Flags) -> Floats:
        """Return rewards that do not depend on the next state as `[state, action]`.

        `dense` is `rewards` as an array, without its labels.
        """
        table_shape = (self.n_states, self.n_actions)
        by_state_shape = (self.n_states,)
        by_row_shape = (self.n_states * self.n_actions,)
        if dense.shape == table_shape:
            dense = by_label(rewards, argument, self.labels.states, self.labels.actions)
        elif dense.shape == by_state_shape:
            dense = by_label(rewards, argument, self.labels.states)
        elif dense.shape != by_row_shape:
            raise ValueError(
                f"{argument} must have shape {table_shape}, {by_state_shape}, {by_row_shape} "
                f"or that of the transitions, not {dense.shape}"
            )
        elif any(axis_labels(rewards)):
            raise ValueError(
                f"{argument} has labels but one axis; pass a table [state, action], as from unstack()"
            )

        table = np.broadcast_to(dense.reshape(self.n_states, -1), table_shape)
        differs_by_state = (table != table[0]).any()
        if differs_by_state:
            # NaN and minus infinity mark an action as forbidden, and are no reward.
            pays |= np.nan_to_num(table, neginf=0).any(axis=1)
        return table


def _has_same_labels_on_both_axes(labels: list[list[Any] | None]) -> bool:
    """Return whether the labels of a frame show that both of its axes are states."""
    if len(labels) != 2:
        return False
    rows, columns = labels
    return bool(rows) and set(rows or ()) == set(columns or ())


def _unboxed(value: Matrices) -> Matrices:
    """Return an array of objects, in which pymdptoolbox may keep its matrices, as a list."""
    return list(value) if isinstance(value, np.ndarray) and value.dtype == object else value
