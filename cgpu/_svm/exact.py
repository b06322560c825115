"""The one-against-rest linear SVM on all of X, by passes over it in its home."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cgpu._base.matrix import spans
from cgpu._base.memory import require_memory
from cgpu._passes import Effort, Home, between_passes
from cgpu._passes.iteration import solve_all

from .factorised import is_in_host_memory
from .hyperplanes import Hyperplanes
from .margins import Labels, Margins
from .newton import Newton
from .problem import SVMProblem
from .starts import starts_for

MOST_NEWTON_STEPS = 200
_HARD_MARGIN_COST = 1e5  # a sample's cost over ‖w‖², at which no margin is violated by more than 10⁻⁵

# The classes are solved in groups. Each of a group's several arrays has a row for each sample or feature.
_GROUP_MULTIPLE = 8
_LEAST_CELLS, _ENTRIES_PER_CELL = 2**20, 16  # of such an array, where X is in the host's memory
_CELLS_ELSEWHERE = 2**25  # where each further pass costs more


def effort_for(classes: int, n: int, d: int) -> Effort:
    return Effort(250 * (1 if classes == 2 else classes))


def _group_size(X: Home) -> int:
    cells = max(_LEAST_CELLS, X.matrix.values.size // _ENTRIES_PER_CELL) if is_in_host_memory(X) else _CELLS_ELSEWHERE
    return _GROUP_MULTIPLE * max(1, cells // (_GROUP_MULTIPLE * sum(X.shape)))


def _at_a_lower_cost(X: Home, problem: SVMProblem, label: int, separating: np.ndarray) -> Hyperplanes:
    """Train a class that those coefficients separate. Any high enough cost gives the same hard margin."""
    factor = _HARD_MARGIN_COST * float(separating @ separating) / problem.least_cost
    softer = replace(problem, classes=np.array([label]), own=factor * problem.own, rest=factor * problem.rest)
    return train_exactly(X, softer)


def train_exactly(X: Home, problem: SVMProblem) -> Hyperplanes:
    """Train each class to its optimum, and warn if one falls short."""
    X, count, size = X.for_many_passes(), len(problem.classes), _group_size(X)
    cells = 10 * min(size, count) * (X.shape[1] + X.shape[0] * is_in_host_memory(X)) + X.shape[1] * count
    require_memory((cells,), np.dtype(np.float64), "training", "use fewer features or classes")
    labels = Labels.held_in(X, problem)
    margins, start_for = Margins(X, labels, problem.bias), starts_for(X, labels, problem)
    groups = [slice(*span) for span in spans(count, size)]
    solvers = (Newton(margins, problem, problem.classes[group], start_for(problem.classes[group])) for group in groups)
    # A row for each feature is the order in which a sparse sample reads only its own.
    normals, last, iterations = np.empty((X.shape[1], count)), np.empty(count), 1
    too_hard: list[int] = []
    with between_passes(X), np.errstate(over="ignore", invalid="ignore"):
        for number, solver in solve_all(X, solvers, problem.max_iter):
            normals[:, groups[number]], last[groups[number]] = solver.coefficients[:-1], solver.coefficients[-1]
            iterations = max(iterations, solver.iterations or solver.epochs)
            too_hard.extend(groups[number].start + np.flatnonzero(solver.is_too_hard))
    intercepts = problem.bias * last
    for place in too_hard:
        again = _at_a_lower_cost(X, problem, problem.classes[place], np.append(normals[:, place], last[place]))
        normals[:, place], intercepts[place] = again.normals[0], again.intercepts[0]
        iterations = max(iterations, again.iterations)
    return Hyperplanes(normals.T, intercepts, "newton", iterations)
