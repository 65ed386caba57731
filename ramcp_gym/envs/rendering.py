"""An episode so far, as a line of text or as a picture of 480 by 320 pixels. Neither shows the true model."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ramcp_gym._utils.abridging import abridged
from ramcp_gym._utils.arrays import Floats
from ramcp_gym.problem import DecisionProblem, TabularProblem
from ramcp_gym.simulators.problem import GenerativeProblem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More than these would crowd a picture.
MOST_FRAMES = 200  # the last ones of a simulator's episode, or of an infinite-horizon one
_MOST_DIMENSIONS = 8
_MOST_STATE_LABELS = 10


class TabularFrame(NamedTuple):
    """One step of an episode on tables, and the state that it led to."""

    number: int  # of steps taken
    action: int | None  # None at the start
    state: int
    reward: float


class SimulatorFrame(NamedTuple):
    """One step of a simulator, whose state is an array and whose action may be one."""

    number: int  # of steps taken
    action: object  # None at the start
    state: Floats  # in the shape of an observation
    reward: float


def tabular_text(problem: TabularProblem, frame: TabularFrame) -> str:
    """Return one line about a step on tables."""
    text = f"step {frame.number}/{problem.horizon}  state {problem.state_names[frame.state]}"
    if frame.action is not None:
        text += f"  after {problem.action_names[frame.action]}  reward {frame.reward:+.4g}"
    if problem.is_terminal(frame.state):
        text += "  (terminal)"
    return text + "\n"


def tabular_image(problem: TabularProblem, frames: list[TabularFrame]) -> NDArray[np.uint8]:
    """Return a picture of the state against time, as `[row, column, colour]`."""
    axes = _new_axes()
    numbers = [frame.number for frame in frames]
    axes.plot(numbers, [frame.state for frame in frames], "o-", color="#0072B2", clip_on=False)
    last_number = numbers[-1] + 1 if problem.endless else problem.horizon
    axes.set(xlim=(numbers[0], last_number), ylim=(-0.5, problem.n_states - 0.5))
    labelled = range(0, problem.n_states, 1 + (problem.n_states - 1) // _MOST_STATE_LABELS)
    axes.set_yticks(labelled, [problem.state_names[state] for state in labelled], parse_math=False)
    return _pixels(axes, tabular_text(problem, frames[-1]))


def simulator_text(problem: DecisionProblem, frame: SimulatorFrame) -> str:
    """Return one line about a simulator's step."""
    text = f"step {frame.number}/{problem.horizon}  state {problem.name_of(frame.state)}"
    if frame.action is not None:
        text += f"  after {_simulator_action_text(problem, frame.action)}  reward {frame.reward:+.4g}"
    return text + "\n"


def _simulator_action_text(problem: DecisionProblem, action: object) -> str:
    """Return an action's name, or its value if a list of values stands for a larger action space."""
    if problem.action_values and not problem.has_continuous_actions:
        return abridged(np.asarray(action).tolist())
    return problem.name_of_action(problem.action_of(action, "action"))


def simulator_image(problem: GenerativeProblem, frames: list[SimulatorFrame]) -> NDArray[np.uint8]:
    """Return a picture of the state's first dimensions against time, as `[row, column, colour]`."""
    axes = _new_axes()
    states = [frame.state.ravel()[:_MOST_DIMENSIONS] for frame in frames]
    lines = axes.plot([frame.number for frame in frames], states, ".-")
    if problem.state_names is not None:
        axes.legend(lines, problem.state_names[:_MOST_DIMENSIONS], loc="upper left")
    axes.set_xlim(frames[0].number, frames[-1].number + 1)
    return _pixels(axes, simulator_text(problem, frames[-1]))


def _new_axes() -> "Axes":
    """Return empty axes, on a figure that needs no screen."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(6, 4), dpi=80, layout="constrained")
    axes = figure.add_subplot(xlabel="step", ylabel="state")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes


def _pixels(axes: "Axes", title: str) -> NDArray[np.uint8]:
    """Draw the figure of `axes` under a title, and return its red, green and blue."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    axes.set_title(title.strip(), fontsize=10, parse_math=False)
    canvas = FigureCanvasAgg(axes.figure.figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()  # type: ignore[no-untyped-call]
