"""The defining systems of fold, Hopf and transcritical curves: an equilibrium, and a condition on its Jacobian.

They are minimally augmented: the condition is one or two scalar equations, and no eigenvector is among the unknowns.
"""

import numpy as np
import scipy.linalg

from ...numerics import sorted_eigenvalues
from ._arclength import ImplicitCurve
from ._chart import Chart, joined
from ._face import Face


class ZeroEigenvalue:
    """An eigenvalue vanishes: within the face for a fold, or among the `invaders` for a transcritical point."""

    def __init__(self, face: Face, invaders: np.ndarray | None = None) -> None:
        self.kind = "fold" if invaders is None else "transcritical"
        self.face = face
        self.curve = ImplicitCurve(self._equations, face.chart, face.size)
        self._invaders = invaders

    def _equations(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        face = self.face
        residual, matrix, jacobian = face.linearised(u)
        if self._invaders is None:
            rows = face.independent
            basis = face.basis * face.units(u)
        else:
            rows = self._invaders
            basis = np.eye(len(jacobian))[:, rows]
        block = jacobian[rows] @ basis
        if not np.isfinite(block).all():
            return residual + np.nan, matrix
        if self._invaders is None:
            value, left, right = _least_singular_value(block, abs(jacobian[rows]) @ abs(basis).sum(axis=1))
        else:
            value, left, right = _perron_root(block)
        gradient = left @ face.jacobian_derivatives(u, basis @ right)[rows]
        size = np.linalg.norm(gradient * face.chart.stretch)
        return np.append(residual, value / size), np.vstack([matrix, gradient / size])


def _least_singular_value(block: np.ndarray, gross: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """With its vectors, for rows of these sizes. Unlike an eigenvalue it is smooth at a Bogdanov-Takens point."""
    gross = np.where(gross > 0, gross, 1)
    lefts, values, rights = np.linalg.svd(block / gross[:, None])
    return values[-1], lefts[:, -1] / gross, rights[-1]


def _perron_root(block: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """`left @ block @ right` and those vectors. This eigenvalue is real and simple; no other may stand in for it."""
    eigenvalues, lefts, rights = scipy.linalg.eig(block, left=True)
    leading = eigenvalues.real.argmax()
    left = lefts[:, leading].real
    right = rights[:, leading].real
    return eigenvalues[leading].real * (left @ right), left, right


class ImaginaryPair:
    """Two eigenvalues have the sum zero and the product `frequency**2`, which is one more coordinate.

    The sum and the product stay smooth where the frequency falls to zero, at a Bogdanov-Takens point.
    """

    kind = "hopf"

    def __init__(self, face: Face, typical_frequency: float) -> None:
        # The coordinate is linear below a tenth of the typical frequency, so that it can reach zero.
        square = Chart(
            is_log=np.array([False]),
            scale=np.array([0.01 * typical_frequency**2]),
            stretch=np.ones(1),
            least=np.zeros(1),
            most=np.array([np.inf]),
            longest_step=np.array([0.2]),
        )
        self.face = face
        self.curve = ImplicitCurve(self._equations, joined(face.chart, square), face.size)

    def frequency(self, u: np.ndarray) -> float:
        return float(np.sqrt(self.curve.chart.bounded(u)[-1]))

    def _equations(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        face = self.face
        chart = self.curve.chart
        residual, matrix, jacobian = face.linearised(u[:-1])
        units = face.units(u)
        square = chart.quantities(u)[-1]
        block = face.restricted(jacobian) * units / units[:, None]
        try:
            right, left = _invariant_plane(block, np.sqrt(-square + 0j))
        except (np.linalg.LinAlgError, ValueError):
            return residual + np.nan, matrix
        # The Jacobian within the plane, and the gradient of each of its entries [[a, b], [c, d]].
        pair = left @ block @ right
        columns = [face.jacobian_derivatives(u[:-1], face.basis @ (units * v))[face.independent] for v in right.T]
        of_a, of_c = (left / units) @ columns[0]
        of_b, of_d = (left / units) @ columns[1]
        of_determinant = pair[1, 1] * of_a + pair[0, 0] * of_d - pair[1, 0] * of_b - pair[0, 1] * of_c

        values = np.array([np.trace(pair), np.linalg.det(pair) - square])
        gradients = np.column_stack([[of_a + of_d, of_determinant], [0, -chart.slopes(u)[-1]]])
        sizes = np.linalg.norm(gradients * chart.stretch, axis=1)
        matrix = np.vstack([np.column_stack([matrix, np.zeros(len(matrix))]), gradients / sizes[:, None]])
        return np.append(residual, values / sizes), matrix


def _invariant_plane(matrix: np.ndarray, target: complex) -> tuple[np.ndarray, np.ndarray]:
    """Dual bases, as columns and rows, of the plane of the eigenvalues nearest to plus and minus `target`.

    They come from ordered Schur forms, which exist even where the two eigenvectors merge.
    """
    eigenvalues = np.linalg.eigvals(matrix)
    first = abs(eigenvalues - target).argmin()
    partner = eigenvalues[first].conj() if eigenvalues[first].imag else -target
    second = np.where(np.arange(len(matrix)) == first, np.inf, abs(eigenvalues - partner)).argmin()

    def is_chosen(real: float, imag: float) -> bool:
        return abs(eigenvalues - complex(real, imag)).argmin() in (first, second)

    _, right, count = scipy.linalg.schur(matrix, sort=is_chosen)
    _, left, _ = scipy.linalg.schur(matrix.T, sort=is_chosen)
    if count != 2:
        raise np.linalg.LinAlgError
    return right[:, :2], np.linalg.solve(left[:, :2].T @ right[:, :2], left[:, :2].T)


def eigenvalues_by_modulus(face: Face, u: np.ndarray) -> np.ndarray:
    """Those within the face, the smallest first."""
    eigenvalues = sorted_eigenvalues(face.own_jacobian(u))
    return eigenvalues[abs(eigenvalues).argsort()]


def bogdanov_takens_test(face: Face, u: np.ndarray) -> float:
    """On a fold curve, a number that changes sign where a second eigenvalue passes through zero."""
    eigenvalues = eigenvalues_by_modulus(face, u)
    if len(eigenvalues) < 2:
        return 1.0
    # The sum of two small eigenvalues is accurate though neither is. The signs of the others keep it continuous.
    return float((eigenvalues[:2].sum() * np.exp(1j * np.angle(eigenvalues[2:]).sum())).real)
