"""Gymnasium environments over a `Problem`. Importing this registers them."""

import gymnasium as gym

from ramcp_gym.envs.bandit import bandit_problem
from ramcp_gym.envs.multi_model import MultiModelEnv
from ramcp_gym.envs.patient import patient_problem

gym.register("MultiModelMDP-v0", "ramcp_gym.envs.multi_model:MultiModelEnv")
gym.register("NPullBandit-v0", "ramcp_gym.envs.bandit:NPullBandit")
gym.register("PatientTreatment-v0", "ramcp_gym.envs.patient:PatientTreatment")

__all__ = ["MultiModelEnv", "bandit_problem", "patient_problem"]
