"""Every name that the package takes from CVXPY's private modules."""

from typing import TYPE_CHECKING

import cvxpy as cp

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
Perspective = import_private("cvxpy.atoms.perspective", "PerspectiveAtom", "perspective")
PRODUCTS = Product, Quotient, cp.multiply, cp.kron, cp.convolve
Promotion = import_private("cvxpy.atoms.affine.promote", "Promote")
HuberAtom = type(cp.huber(0))
Power = import_private("cvxpy.atoms.elementwise.power", "Power")
Pnorm = import_private("cvxpy.atoms.pnorm", "Pnorm")
known_nonnegative = import_private("cvxpy.atoms.affine.wraps", "nonneg_wrap")

__all__ = ["Atom"]


def note_inequalities(atom: type) -> None:
    """Tell CVXPY's choice of solver that this kind of atom is rewritten with inequalities."""
    import_private("cvxpy.atoms", "NONNEG_ATOMS", "NONPOS_ATOMS").append(atom)  # Renamed after 1.9.
