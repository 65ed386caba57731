"""Problems in which something hidden must be found before it pays."""

import itertools
import math
import tempfile
from pathlib import Path

import numpy as np

import ramcp_gym as rg

MOVES = {"north": (0, 1), "south": (0, -1), "east": (1, 0), "west": (-1, 0)}

# The standard layout of RockSample 11 by 11, with the sensor of Smith and Simmons's 7 by 7 map (UAI 2004).
ROCKS = [(0, 3), (0, 7), (1, 8), (2, 4), (3, 3), (3, 8), (4, 3), (5, 8), (6, 1), (9, 3), (9, 9)]
SIDE = 11
ROVER_START = (0, 5)
HALF_EFFICIENCY_DISTANCE = 20


def pursuit(side: int = 6) -> rg.Problem:
    """A target hides in one cell of a grid. Grabbing there earns 100, and elsewhere costs 10; a step costs 1.

    The state is the cell and whether the target was just sensed, which happens only next to it.
    """
    cells = [(x, y) for x in range(side) for y in range(side - 1)]
    size = 2 * len(cells)
    transitions = np.zeros((len(cells), size + 1, 5, size + 1))
    rewards = np.full((len(cells), size + 1, 5), -1.0)
    for model, target in enumerate(cells):
        for here, (x, y) in enumerate(cells):
            for action, (dx, dy) in enumerate([*MOVES.values(), (0, 0)]):
                there = cells.index((x + dx, y + dy)) if (x + dx, y + dy) in cells else here
                near = 0.8 if math.dist(cells[there], target) <= 1 else 0.0
                outcomes = transitions[model, 2 * here : 2 * here + 2, action]
                outcomes[:, 2 * there : 2 * there + 2] = 1 - near, near
        rewards[model, :, 4] = -10
        rewards[model, 2 * model : 2 * model + 2, 4] = 100
        transitions[model, 2 * model : 2 * model + 2, 4] = np.eye(size + 1)[-1]
    return rg.Problem(transitions, rewards, horizon=math.inf, discount=0.99, terminal=[size], final_rewards=0)


def still_tag() -> rg.Problem:
    """Tag (Pineau, Gordon and Thrun, IJCAI 2003) with a target that never moves, and is never used up.

    The robot starts in any of 29 cells, and sees the target only on walking into its cell. A step costs 1.
    A catch earns 10 in the target's cell and costs 10 elsewhere. The state is the cell and what was seen.
    """
    corridor = [(x, y) for y in range(2) for x in range(10)]
    cells = corridor + [(x, y) for y in range(2, 5) for x in range(5, 8)]
    count = len(cells)
    transitions = np.zeros((count, count, 2, 5, count, 2))  # [target, cell, seen, action, cell, seen]
    rewards = np.full((count, count, 2, 5), -1.0)
    for target, (here, (x, y)) in itertools.product(range(count), enumerate(cells)):
        for action, (dx, dy) in enumerate(MOVES.values()):
            there = cells.index((x + dx, y + dy)) if (x + dx, y + dy) in cells else here
            transitions[target, here, :, action, there, int(there == target)] = 1
        transitions[target, here, :, 4, here, 0] = 1
        rewards[target, here, :, 4] = 10 if here == target else -10
    return rg.Problem(
        transitions.reshape(count, 2 * count, 5, 2 * count),
        rewards.reshape(count, 2 * count, 5),
        horizon=math.inf,
        discount=0.95,
        start=np.tile([1 / count, 0], count),
    )


def rock_sample() -> rg.Problem:
    """RockSample 11 by 11, which has 249,856 states. It is written as a POMDPX file and then loaded."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rock_sample.pomdpx"
        path.write_text(_rock_sample_text())
        return rg.load_problem(path)


def _rock_sample_text() -> str:
    cells = {cell: f"at{cell[0]}_{cell[1]}" for cell in itertools.product(range(SIDE), repeat=2)}
    checks = [f"check{rock}" for rock in range(len(ROCKS))]
    rocks_before = [f"rock{rock}_0" for rock in range(len(ROCKS))]
    rocks_after = [f"rock{rock}_1" for rock in range(len(ROCKS))]

    def only(rock: int | None, value: str = "*") -> str:
        return " ".join(value if other == rock else "*" for other in range(len(ROCKS)))

    moves = {"* gone gone": 1.0}
    sensor = {f"* * {only(None)} -": "1 0"}
    rewards: dict[str, object] = {}
    for (x, y), name in cells.items():
        for action, (dx, dy) in MOVES.items():
            moves[f"{action} {name} {cells.get((x + dx, y + dy), 'gone')}"] = 1.0
            if (x + dx, y + dy) not in cells:
                rewards[f"{action} {name} {only(None)}"] = 10 if action == "east" else -100
        for rock, check in enumerate(checks):
            right = (1 + 2 ** (-math.dist((x, y), ROCKS[rock]) / HALF_EFFICIENCY_DISTANCE)) / 2
            moves[f"{check} {name} {name}"] = 1.0
            sensor[f"{check} {name} {only(rock, '-')} -"] = f"{1 - right} {right} {right} {1 - right}"
        if (x, y) in ROCKS:
            moves[f"sample {name} {name}"] = 1.0
            rewards[f"sample {name} {only(ROCKS.index((x, y)), '-')}"] = "-10 10"
        else:
            moves[f"sample {name} gone"] = 1.0
            rewards[f"sample {name} {only(None)}"] = -100

    variables = _state_variable("rover", [*cells.values(), "gone"], seen=True)
    starts = _table("rover_0", ["null"], {cells[ROVER_START]: 1.0})
    transitions = _table("rover_1", ["action", "rover_0"], moves)
    for rock, (before, after) in enumerate(zip(rocks_before, rocks_after, strict=True)):
        variables += _state_variable(f"rock{rock}", ["bad", "good"], seen=False)
        starts += _table(before, ["null"], {"-": "uniform"})
        spoiling = {"* * - -": "1 0 0 1", f"sample {cells[ROCKS[rock]]} * -": "1 0"}
        transitions += _table(after, ["action", "rover_0", before], spoiling)
    actions = " ".join([*MOVES, *checks, "sample"])
    return (
        f'<pomdpx version="1.0"><Discount>0.95</Discount><Variable>{variables}'
        '<ObsVar vname="reading"><ValueEnum>looks_good looks_bad</ValueEnum></ObsVar>'
        f'<ActionVar vname="action"><ValueEnum>{actions}</ValueEnum></ActionVar>'
        '<RewardVar vname="reward"/></Variable>'
        f"<InitialStateBelief>{starts}</InitialStateBelief>"
        f"<StateTransitionFunction>{transitions}</StateTransitionFunction>"
        f"<ObsFunction>{_table('reading', ['action', 'rover_1', *rocks_after], sensor)}</ObsFunction>"
        f"<RewardFunction>{_table('reward', ['action', 'rover_0', *rocks_before], rewards)}</RewardFunction>"
        "</pomdpx>"
    )


def _state_variable(name: str, values: list[str], seen: bool) -> str:
    return (
        f'<StateVar vnamePrev="{name}_0" vnameCurr="{name}_1" fullyObs="{str(seen).lower()}">'
        f"<ValueEnum>{' '.join(values)}</ValueEnum></StateVar>"
    )


def _table(variable: str, parents: list[str], entries: dict[str, object]) -> str:
    element, numbers = ("Func", "ValueTable") if variable == "reward" else ("CondProb", "ProbTable")
    listed = "".join(
        f"<Entry><Instance>{instance}</Instance><{numbers}>{value}</{numbers}></Entry>"
        for instance, value in entries.items()
    )
    return (
        f"<{element}><Var>{variable}</Var><Parent>{' '.join(parents)}</Parent>"
        f'<Parameter type="TBL">{listed}</Parameter></{element}>'
    )
