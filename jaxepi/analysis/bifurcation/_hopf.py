"""The first Lyapunov coefficient in Kuznetsov's normalisation, by autodiff."""

import numpy as np
import scipy.linalg

from . import _kernels
from ._face import Face


def first_lyapunov_coefficient(face: Face, u: np.ndarray, frequency: float) -> float:
    """With a unit eigenvector in the model's own states, and the factor 1 / (2 frequency)."""
    family, (y, values), units = face.family, face.at(u), face.units(u)
    params, lift = family.flat(values), face.lift * units
    matrix = face.within(family.slopes(y, values)[1]) * units / units[:, None]

    def forms(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
        whole = _kernels.forms(family.dynamics, y, params, lift @ a, lift @ b, lift @ c)
        return np.asarray(whole)[:, face.independent] / units

    def second(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        pairs = ((1, a.real, b.real), (-1, a.imag, b.imag), (1j, a.real, b.imag), (1j, a.imag, b.real))
        return np.sum([factor * forms(one, other, one)[0] for factor, one, other in pairs], axis=0)

    eigenvalues, lefts, rights = scipy.linalg.eig(matrix, left=True)
    critical = abs(eigenvalues - 1j * frequency).argmin()
    q = rights[:, critical] / np.linalg.norm(lift @ rights[:, critical])
    p = lefts[:, critical].conj() / (lefts[:, critical].conj() @ q)
    a, b = q.real, q.imag
    third = forms(a, a, a)[1] + forms(a, b, b)[1] + 1j * (forms(a, a, b)[1] + forms(b, b, b)[1])
    try:
        steady = np.linalg.solve(matrix, second(q, q.conj()))
        doubled = np.linalg.solve(2j * frequency * np.eye(len(q)) - matrix, second(q, q))
    except np.linalg.LinAlgError:
        return np.nan
    return float((p @ (third - 2 * second(q, steady) + second(q.conj(), doubled))).real / (2 * frequency))
