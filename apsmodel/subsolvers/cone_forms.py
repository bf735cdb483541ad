"""Each atom as a cone program, which CVXPY derives once for all the subproblems that hold the atom."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms.base import Atom
from apsmodel.subsolvers.subproblem import per_atom


class ConeForm:
    """The atom at z is the least ``c @ v + v @ P @ v / 2`` with ``b - A v`` in the cones and v[argument] = z.

    Attributes
    ----------
    P : coo_array
        The upper triangle alone.
    columns, rows : ndarray of bool
        Which variables and which rows are connected to the argument, and so share its unit.
    """

    def __init__(self, atom: Atom, shape: tuple[int, ...]) -> None:
        import cvxpy as cp
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
        from scipy.sparse.csgraph import connected_components

        z = cp.Variable(int(np.prod(shape)))
        form, present = atom.cvxpy(cp.reshape(z, shape, order="C")), np.zeros(z.size) @ z
        problem = (
            cp.Problem(cp.Minimize(present), form) if atom.is_set else cp.Problem(cp.Minimize(present + form))
        )
        data = problem.get_problem_data("CLARABEL", solver_opts={})[0]
        self.c, self.b, self.cones = data["c"], data["b"], dims_to_solver_cones(data["dims"])
        m, n = len(self.b), len(self.c)
        self.A, self.P = sp.coo_array(data["A"]), sp.coo_array(sp.triu(data.get("P", sp.coo_array((n, n)))))
        self.A.eliminate_zeros()
        self.argument = data[cp.settings.PARAM_PROB].var_id_to_col[z.id] + np.arange(z.size)
        cone = n + _cones(data["dims"])
        graph = sp.coo_array((np.ones(self.A.nnz), (self.A.col, cone[self.A.row])), (n + m, n + m))
        label = connected_components(graph, directed=False)[1]
        connected = np.isin(label, label[self.argument])
        self.columns, self.rows = connected[:n], connected[cone]


cone_form = per_atom(ConeForm)


def _cones(dims: Any) -> np.ndarray:
    """For each row of a cone program, the number of its cone. A cone's rows must share one unit."""
    sizes = [1] * (dims.zero + dims.nonneg) + list(dims.soc) + [k * (k + 1) // 2 for k in dims.psd]
    sizes += [3] * (dims.exp + len(dims.p3d)) + [len(alpha) + 1 for alpha in getattr(dims, "pnd", ())]
    return np.repeat(np.arange(len(sizes)), np.array(sizes, dtype=int))
