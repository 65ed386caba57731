"""One episode in closed loop, with the posterior after each step."""

import gymnasium as gym

import ramcp_gym as rg

env = gym.make("PatientTreatment-v0", render_mode="ansi")
agent = rg.RAMCPAgent(env, risk=rg.CVaR(0.2), replan="consistent", seed=0)

obs, info = env.reset(seed=2)
agent.reset()
done = False
while not done:
    obs, reward, terminated, truncated, info = env.step(agent.act(obs))
    agent.observe(obs)  # optional: the next act(obs) would take it in
    leader = agent.belief.argmax()
    print(f"{env.render().strip()}  ({agent.problem.model_names[leader]}: {agent.belief[leader]:.0%})")
    done = terminated or truncated
