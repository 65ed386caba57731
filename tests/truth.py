"""Ground truth by brute force and by linear programs. It shares no code with the planners."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

import ramcp_gym as rg


@dataclass
class Case:
    transitions: np.ndarray
    rewards: np.ndarray
    horizon: int
    prior: np.ndarray
    start: np.ndarray
    terminal: tuple = ()
    discount: float = 1.0
    allowed: np.ndarray = None

    @classmethod
    def of(cls, problem):
        settings = ("horizon", "prior", "start", "terminal", "discount", "allowed")
        return cls(*problem.to_arrays(), *(getattr(problem, name) for name in settings))

    def problem(self):
        return rg.Problem(**vars(self), final_rewards=0)

    @property
    def scale(self):
        return np.abs(self.rewards).max()

    def reward(self, state, action):
        return (self.transitions[:, state, action] * self.rewards[:, state, action]).sum(axis=1)

    def starts(self):
        return [((s,), np.full(len(self.prior), self.start[s])) for s in np.flatnonzero(self.start).tolist()]

    def is_over(self, history):
        return len(history) // 2 == self.horizon or history[-1] in self.terminal

    def successors(self, history, action, weights):
        """Each longer history, with each model's discounted chance of it."""
        for state, chances in enumerate(self.transitions[:, history[-1], action].T):
            if (weights * chances).any():
                yield (*history, action, state), self.discount * weights * chances


def random_case(seed, scale=1.0):
    """Sparse rows, per-model rewards, and by chance masks, terminal states, a discount and zero priors."""
    rng = np.random.default_rng(seed)
    models, states, actions = rng.integers(2, 5), rng.integers(2, 5), rng.integers(2, 4)
    shape = (models, states, actions, states)
    transitions = (
        rng.random(shape) * (rng.random(shape) < 0.55) + np.eye(states)[rng.integers(states, size=shape[:3])]
    )
    allowed = rng.random((states, actions)) < 0.85
    allowed[np.arange(states), rng.integers(actions, size=states)] = True

    def sparse_distribution(size, density):
        weights = rng.random(size) * (rng.random(size) < density) + 0.3 * np.eye(size)[0]
        return weights / weights.sum()

    return Case(
        transitions / transitions.sum(axis=-1, keepdims=True),
        scale * (rng.normal(size=shape).round(1) + rng.choice([0, 0, 3, -3])),
        horizon=int(rng.choice([1, 2, 3, 3, 3])),
        prior=rng.permutation(sparse_distribution(models, 0.85)),
        start=sparse_distribution(states, 0.4),
        terminal=(int(states) - 1,) if rng.random() < 0.4 else (),
        discount=float(rng.choice([1.0, 0.9, 0.5])),
        allowed=allowed,
    )


@dataclass
class Metric:
    """A metric and its envelope: zeta = lift @ x, for x >= 0 with a_ub x <= b_ub and a_eq x = b_eq."""

    risk: rg.RiskMetric
    lift: np.ndarray
    a_ub: np.ndarray
    b_ub: np.ndarray
    a_eq: np.ndarray
    b_eq: np.ndarray

    def value(self, values, prior):
        """The paper's linear program."""
        return linprog((values * prior) @ self.lift, self.a_ub, self.b_ub, self.a_eq, self.b_eq).fun


METRICS = ("expectation", "cvar", "worst", "semideviation", "spectral", "polytope")


def metric(kind, prior, seed=0):
    rng, n = np.random.default_rng(seed), len(prior)
    eye, one = np.eye(n), np.ones(1)
    if kind == "semideviation":  # zeta = 1 + c (h - E h), for h in [0, 1]; the last variable is 1
        c, last = rng.uniform(0, 1), np.eye(n + 1)[-1:]
        lift = np.column_stack((c * (eye - prior), np.ones(n)))
        return Metric(rg.MeanSemideviation(c), lift, np.eye(n + 1), np.ones(n + 1), last, one)
    if kind == "spectral":
        alphas, weights = rng.uniform(0.05, 1, 3), rng.dirichlet(np.ones(3))
        limits, a_eq = np.repeat(1 / alphas, n), np.kron(np.eye(3), prior)
        return Metric(
            rg.Spectral(alphas, weights), np.kron(weights, eye), np.eye(3 * n), limits, a_eq, np.ones(3)
        )
    if kind == "polytope":
        rows = np.vstack((rng.normal(size=(2, n)), eye))
        limits = rows.sum(axis=1) + rng.uniform(0.1, 2, n + 2)
        return Metric(rg.Polytope(rows, limits), eye, rows, limits, prior[None], one)
    if kind == "worst":
        return Metric(rg.WorstCase(), eye, 0 * eye, np.ones(n), prior[None], one)
    alpha = 1.0 if kind == "expectation" else rng.uniform(0.05, 0.95)
    risk = rg.Expectation() if kind == "expectation" else rg.CVaR(alpha)
    return Metric(risk, eye, eye, np.full(n, 1 / alpha), prior[None], one)


def optimum(case, metric, baseline=0, floor=None):
    """The sequence-form linear program, with the adversary's inner minimum replaced by its dual.

    With a `floor` under the risk, it gives the best mean instead.
    """
    payoffs, flows = [], []  # for each sequence; for each history, its parent sequence and its own

    def visit(history, weights, parent):
        if case.is_over(history):
            return
        own = []
        flows.append((parent, own))
        for action in np.flatnonzero(case.allowed[history[-1]]).tolist():
            own.append(len(payoffs))
            payoffs.append(weights * case.reward(history[-1], action) / case.scale)
            for child in case.successors(history, action, weights):
                visit(*child, own[-1])

    for start in case.starts():
        visit(*start, None)
    return sequence_form(payoffs, flows, case, metric, baseline, floor)


def sequence_form(payoffs, flows, case, metric, baseline=0, floor=None):
    n, duals = len(payoffs), len(metric.b_ub) + len(metric.b_eq)
    a_eq = np.zeros((len(flows), n + duals))
    for row, (parent, own) in enumerate(flows):
        a_eq[row, own] = 1
        if parent is not None:
            a_eq[row, parent] = -1
    costs = metric.lift.T @ (np.array(payoffs) * case.prior).T
    loss = np.concatenate((np.zeros(n), metric.b_ub, -metric.b_eq))
    a_ub = np.hstack((-costs, -metric.a_ub.T, metric.a_eq.T))
    b_ub = -metric.lift.T @ (case.prior * baseline) / case.scale
    if floor is not None:
        a_ub, b_ub = np.vstack((a_ub, loss)), np.append(b_ub, -floor / case.scale)
        loss = np.append(-np.array(payoffs) @ case.prior, np.zeros(duals))
    result = linprog(
        loss,
        a_ub,
        b_ub,
        a_eq,
        [float(parent is None) for parent, _ in flows],
        [(0, None)] * (n + len(metric.b_ub)) + [(None, None)] * len(metric.b_eq),
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    return -result.fun * case.scale


def policy_values(case, action_probabilities):
    """Each model's return, summed over every history."""

    def visit(history, weights):
        total = np.zeros(len(weights))
        if not case.is_over(history):
            probabilities = action_probabilities(history)
            assert abs(probabilities.sum() - 1) < 1e-9
            assert not probabilities[~case.allowed[history[-1]]].any()
            for action in np.flatnonzero(probabilities).tolist():
                taken = weights * probabilities[action]
                total += taken * case.reward(history[-1], action)
                total += sum(visit(*child) for child in case.successors(history, action, taken))
        return total

    return sum(visit(*start) for start in case.starts())


def closed_loop_values(case, agent):
    """The same for an agent, which is taken through each history from its start."""

    def action_probabilities(history):
        agent.reset()
        for at in range(0, len(history), 2):
            agent.observe(history[at], history[at - 1] if at else None)
            probabilities = agent.action_probabilities()
        return probabilities

    return policy_values(case, action_probabilities)


def known_model_values(case):
    values = np.zeros(case.transitions.shape[:2])
    for _ in range(case.horizon):
        q = (case.transitions * (case.rewards + case.discount * values[:, None, None])).sum(axis=-1)
        values = np.where(case.allowed, q, -np.inf).max(axis=-1)
        values[:, list(case.terminal)] = 0
    return values @ case.start


def action_values_on_a_grid(problem, steps, points=1001):
    """Run value iteration over a grid of beliefs in the first of two models.

    Returns `[state, action, belief]`. Interpolation makes it a slight overestimate.
    """
    transitions, rewards = problem.to_arrays()
    belief = np.linspace(0, 1, points)
    earned_by_model = (transitions * rewards).sum(axis=-1, keepdims=True)
    earned = earned_by_model[0] * belief + earned_by_model[1] * (1 - belief)
    by_first = transitions[0][..., None] * belief
    chance = by_first + transitions[1][..., None] * (1 - belief)
    place = by_first / np.maximum(chance, 1e-300) * (points - 1)
    low = np.minimum(place.astype(int), points - 2)
    states = np.arange(problem.n_states)[:, None]
    values = np.zeros((problem.n_states, points))
    for _ in range(steps):
        later = values[states, low] * (low + 1 - place) + values[states, low + 1] * (place - low)
        by_action = earned + problem.discount * (chance * later).sum(axis=2)
        values = by_action.max(axis=1)
    return by_action
