"""The paper's adaptive step. It is found once, on a sample, and every tile repeats it."""

import numpy as np

from srstac.imaging.inversion import Form, Objective, Problem, Schedule, preconditioner

# The rule of Garg et al. (2024).
STEP_GROWTH, STEP_SHRINKAGE = 1.05, 0.95
CALM_CHANGE = 0.01  # of the cost
CALM_STEPS = 3


def adaptive_schedule(form: Form, problem: Problem, step: float, iterations: int) -> Schedule:
    """Returns the steps that the paper's rule takes on a sample, which it solves in NumPy.

    The step grows by 5% when the cost falls and shrinks by 5% when it rises. Descent ends when
    the cost has changed by less than 1% three times in a row.
    """
    objective = Objective(form, problem)
    u = problem.start
    edges = objective.edge_weights(u)
    precondition = preconditioner(objective)
    steps: list[float] = []
    cost = objective.cost(u, edges)
    calm = 0
    while len(steps) < iterations and calm < CALM_STEPS:
        steps.append(step)
        u = u - step * precondition(objective.gradient(u, edges))
        previous, cost = cost, objective.cost(u, edges)
        step *= STEP_GROWTH if cost < previous else STEP_SHRINKAGE
        is_calm = abs(cost - previous) <= CALM_CHANGE * previous
        calm = calm + 1 if is_calm else 0
    return Schedule(np.array(steps, np.float32), np.zeros(len(steps), np.float32))
