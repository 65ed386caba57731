"""Models from Gymnasium: plan for three degrees of slipperiness, then play the original FrozenLake."""

import gymnasium as gym

import ramcp_gym as rg

lakes = {f"grip {rate}": gym.make("FrozenLake-v1", success_rate=rate) for rate in (0.6, 0.8, 0.95)}
agent = rg.RAMCPAgent(rg.from_gymnasium(lakes), rg.CVaR(0.5), seed=0)

env = gym.make("FrozenLake-v1", success_rate=0.8)
obs, _ = env.reset(seed=0)
agent.reset()
terminated = truncated = False
while not (terminated or truncated):
    obs, reward, terminated, truncated, _ = env.step(agent.act(obs))
agent.observe(obs)
print(f"reward {reward} after {len(agent.history) // 2} steps")
print({name: round(float(p), 3) for name, p in zip(lakes, agent.belief, strict=True)})
