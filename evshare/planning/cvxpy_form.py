"""A model, translated term by term into cvxpy. It needs the `cvxpy` extra."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from evshare.errors import import_extra
from evshare.planning.sparse_model import Model, Output


class CvxpyForm:
    """For one future: minimise `cost` subject to `constraints`."""

    def __init__(self, model: Model) -> None:
        self.cvxpy = cp = import_extra("cvxpy", "cvxpy")
        (low,), (high,), (cost,), square, (right,), equal, row, column, factor = model.arrays()
        # A variable with no room would leave the program without an interior, so it becomes a constant.
        free = high - low > 1e-12 * model.unit_kwh
        self.variable = z = cp.Variable(int(free.sum()), name="decisions")
        # x = scale z + fixed, so that a solver's tolerances have no unit.
        self._scale = sparse.diags_array(np.full(len(low), model.unit_kwh), format="csc")[:, free]
        self._fixed = np.where(free, 0.0, low)
        A = sparse.csr_array((factor, (row, column)), (len(right), len(low)))
        left, right = A @ self._scale / model.unit_kwh, (right - A @ self._fixed) / model.unit_kwh
        has_terms = abs(left).sum(axis=1) > 0
        self.constraints = [z >= low[free] / model.unit_kwh, z <= high[free] / model.unit_kwh]
        if np.any(rows := has_terms & equal):
            self.constraints.append(left[rows] @ z == right[rows])
        if np.any(rows := has_terms & ~equal):
            self.constraints.append(left[rows] @ z <= right[rows])
        self.cost = cost @ self._scale @ z + self._fixed @ (cost + square * self._fixed)
        self._cones = []
        if len(curved := np.flatnonzero(square[free])):
            self.cost += cp.sum_squares(
                cp.multiply(model.unit_kwh * np.sqrt(square[free][curved]), z[curved])
            )
            reach = 1 + np.abs([low[free], high[free]])[:, curved[0]].max() / model.unit_kwh
            self._cones.append(cp.SOC(cp.Constant(reach), z[curved[:1]]))

    def problem(self, cost: Any) -> Any:
        """With a cone that the bounds imply. Else cvxpy's default is OSQP, which can stop 0.4% from the optimum.

        A solver that is named, and refuses the cone, gets the problem without it.
        """
        objective = self.cvxpy.Minimize(cost)
        problem = self.cvxpy.Problem(objective, self.constraints + self._cones)
        problem.solve = partial(_solve, problem, self.cvxpy.Problem(objective, self.constraints))
        return problem

    def expression(self, outputs: list[Output], shape: tuple[int, int]) -> Any:
        """The sum of some outputs, as [step, member]."""
        matrix = sparse.csr_array((shape[0] * shape[1], len(self._fixed)))
        for variables, factor, where in outputs:
            entries = np.broadcast_to(np.arange(matrix.shape[0]).reshape(shape)[where], variables.shape)
            factors = np.broadcast_to(factor, variables.shape)
            matrix += sparse.csr_array((factors.ravel(), (entries.ravel(), variables.ravel())), matrix.shape)
        return self.cvxpy.reshape(
            matrix @ self._scale @ self.variable + matrix @ self._fixed, shape, order="C"
        )


def _solve(problem: Any, quadratic: Any, *given: Any, **options: Any) -> Any:
    try:
        return type(problem).solve(problem, *given, **options)
    except import_extra("cvxpy", "cvxpy").SolverError:
        if not given and not options.get("solver"):
            raise
    quadratic.solve(*given, **options)
    problem.unpack(quadratic.solution)
    return problem.value
