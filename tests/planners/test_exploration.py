"""How long the exploration of a simulator goes on."""

from dataclasses import replace

import numpy as np
import pytest

import ramcp_gym as rg
from ramcp_gym.planners.learnt.exploration import explore
from ramcp_gym.search.clock import Clock
from ramcp_gym.simulators.engine import Engine


def corridor(length):
    def step(speed, place, action, rng):
        place = np.clip(place + speed * (action - 1), 0, length)
        return place, place == length, place == length

    return rg.Simulator(step, n_actions=3, start=0.0, horizon=400, models=[1.0], vectorized=True)


@pytest.mark.parametrize(("length", "goes_on"), [(8, False), (100, True)])
def test_it_goes_on_past_its_usual_time_only_while_it_reaches_new_ground(length, goes_on):
    problem = corridor(length).problem
    clock = Clock(None, 100_000)
    with Engine(problem.system, problem.thetas, 0, clock.count) as engine:
        counted = replace(problem, engine=engine)
        explored = explore(counted, 10**6, clock.part(2_000), clock, np.random.default_rng(0))
    assert explored.terminated.any()
    assert (engine.transitions > 5_000) == goes_on
    assert engine.transitions < 50_000


def test_a_far_goal_is_reached_on_a_budget_whose_usual_share_would_not_find_it():
    plan = rg.Auto(iterations=60_000).plan(corridor(100), rg.Expectation(), 0)
    assert plan.value == 1
