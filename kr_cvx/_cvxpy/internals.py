"""Every name that the package takes from CVXPY's private modules."""

from collections.abc import Iterable
from operator import methodcaller
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from kr_cvx._util.errors import import_private

if TYPE_CHECKING:
    from cvxpy.atoms.atom import Atom
else:
    Atom = import_private("cvxpy.atoms.atom", "Atom")

# The function that rewrites each kind of atom as a conic program.
REWRITES = import_private("cvxpy.reductions.dcp2cone.canonicalizers", "CANON_METHODS")

Sum = import_private("cvxpy.atoms.affine.add_expr", "AddExpression")
SumOfEntries = import_private("cvxpy.atoms.affine.sum", "Sum")
Negation = import_private("cvxpy.atoms.affine.unary_operators", "NegExpression")
Quotient = import_private("cvxpy.atoms.affine.binary_operators", "DivExpression")
Product = import_private("cvxpy.atoms.affine.binary_operators", "MulExpression")
AffineAtom = import_private("cvxpy.atoms.affine.affine_atom", "AffAtom")
Imaginary = import_private("cvxpy.atoms.affine.imag", "imag")
LogDet = cp.log_det
TraceOfInverse = cp.tr_inv
MatrixFraction = import_private("cvxpy.atoms.matrix_frac", "MatrixFrac")
Perspective = import_private("cvxpy.atoms.perspective", "PerspectiveAtom")
SupportFunction = import_private("cvxpy.atoms.suppfunc", "SuppFuncAtom")
own_domain = methodcaller("_domain")  # The constraints that an atom puts on its arguments.
_new_id = import_private("cvxpy.lin_ops.lin_utils", "get_id")
PRODUCTS = Product, Quotient, cp.multiply, cp.kron, cp.convolve
Promotion = import_private("cvxpy.atoms.affine.promote", "Promote")
HuberAtom = type(cp.huber(0))
Power = import_private("cvxpy.atoms.elementwise.power", "Power")
Pnorm = import_private("cvxpy.atoms.pnorm", "Pnorm")
known_nonnegative = import_private("cvxpy.atoms.affine.wraps", "nonneg_wrap")

__all__ = ["Atom"]


def note_inequalities(atom: type) -> None:
    """Tell CVXPY's choice of solver that this kind of atom is rewritten with inequalities."""
    import_private("cvxpy.atoms", "NONNEG_ATOMS").append(atom)


def renumber(nodes: Iterable[Any]) -> None:
    """Give unpickled variables, parameters, atoms and constraints ids that nothing here has.

    CVXPY tells them apart by a counter, which starts again in each process.
    """
    for node in nodes:
        for each in [node, *getattr(node, "dual_variables", ())]:
            if hasattr(each, "id"):
                each.id = _new_id()
            for name in list(vars(each)):  # What it has cached of a solve holds the old ids.
                if name.startswith("_lazy") or name.endswith("__cache__"):
                    delattr(each, name)


def dual_value(constraint: cp.Constraint, solved: Any) -> Any:
    """What a constraint's `dual_value` would be after a solve, without changing it."""
    if solved is None:
        return None
    twin = constraint.copy()
    twin.save_dual_value(solved)
    value = twin.dual_value
    return tuple(map(np.asarray, value)) if isinstance(value, list) else np.asarray(value)


def set_dual_value(constraint: cp.Constraint, value: Any) -> None:
    """Make this a constraint's `dual_value`."""
    parts = value if isinstance(value, tuple) else [value] * len(constraint.dual_variables)
    for variable, part in zip(constraint.dual_variables, parts, strict=True):
        variable.save_value(None if part is None else np.array(part)[()])
