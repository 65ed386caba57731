"""Warning of wrappers that give an environment other observations or actions than the agent's models have.

Other rewards or endings are simply another truth, and get no warning.
"""

import gymnasium as gym

from ramcp_gym._utils.messages import warn
from ramcp_gym.envs.wrappers import Env, Wrapper, describe_changes, names_of, wrapper_changes, wrappers_of
from ramcp_gym.problem import DecisionProblem
from ramcp_gym.simulators.generative import GenerativeProblem

_SPACES = {"observations": "observation_space", "actions": "action_space"}


def warn_of_wrappers(believed: DecisionProblem, env: Env, is_ours: bool) -> None:
    """Warn if the wrappers of `env` do not suit `believed`. `is_ours` says that `env` has a problem too."""
    model = _environment_of(believed)
    if model is not None and _is_same_task(model, env):
        _compare_wrappers(model, env)
    elif is_ours or _keeps_size(env):
        # Where the size changes, the check of sizes has shown that the models are in the wrapper's terms.
        _warn_of_extra(wrapper_changes(env, env.unwrapped))


def _environment_of(believed: DecisionProblem) -> Env | None:
    """Return the first model as an environment, if the models are copies of environments."""
    if not isinstance(believed, GenerativeProblem):
        return None
    model = getattr(believed.system.function, "environment", None)
    return model if isinstance(model, gym.Env) else None


def _is_same_task(model: Env, env: Env) -> bool:
    return isinstance(model.unwrapped, type(env.unwrapped)) or isinstance(
        env.unwrapped, type(model.unwrapped)
    )


def _keeps_size(env: Env) -> bool:
    inner, outer = env.unwrapped.observation_space, env.observation_space
    if isinstance(inner, gym.spaces.Discrete):
        return isinstance(outer, gym.spaces.Discrete) and inner.n == outer.n
    return inner.shape is not None and inner.shape == outer.shape


def _compare_wrappers(model: Env, env: Env) -> None:
    for wrapper in _unmatched(env, model):
        if _warn_of_extra(wrapper_changes(wrapper, wrapper.env)):
            return
    for wrapper in _unmatched(model, env):
        changes = _of_meaning(wrapper_changes(wrapper, wrapper.env))
        if isinstance(wrapper, gym.ActionWrapper) and wrapper.action_space == wrapper.env.action_space:
            continue  # a weak or miswired motor is a way to make a model
        if changes:
            warn(f"env: in the agent's models {describe_changes(changes)}, but env lacks it")
            return
    for what, space in _SPACES.items():
        is_same_inside = getattr(env.unwrapped, space) == getattr(model.unwrapped, space)
        changers = [each for each in wrappers_of(model) if getattr(each, space) != getattr(each.env, space)]
        is_shared = not any(each in _unmatched(model, env) for each in changers)
        if changers and is_shared and is_same_inside and getattr(env, space) != getattr(model, space):
            warn(
                f"env: the wrapper {names_of(changers)} makes its {what} {getattr(env, space)}, but "
                f"those of the agent's models {getattr(model, space)}"
            )


def _unmatched(env: Env, other: Env) -> list[Wrapper]:
    """Return the wrappers of `env` for which `other` has none of the same class."""
    theirs = [type(wrapper) for wrapper in wrappers_of(other)]
    unmatched = []
    for wrapper in wrappers_of(env):
        if type(wrapper) in theirs:
            theirs.remove(type(wrapper))
        else:
            unmatched.append(wrapper)
    return unmatched


def _of_meaning(changes: dict[str, str]) -> dict[str, str]:
    return {what: wrappers for what, wrappers in changes.items() if what in _SPACES}


def _warn_of_extra(changes: dict[str, str]) -> bool:
    """Warn of changes to the observations or actions, and return whether there are any."""
    changes = _of_meaning(changes)
    if changes:
        warn(
            f"env: {describe_changes(changes)}, which the agent takes as they come; "
            "check that its models do too"
        )
    return bool(changes)
