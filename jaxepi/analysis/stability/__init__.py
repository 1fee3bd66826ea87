"""Tools for testing a global-stability argument on any model. They can refute one, and never prove one."""

from ._candidates import Candidate, linear_lyapunov, volterra
from ._checks import check_dulac, check_invariance, check_lyapunov, check_nonpositive
from ._compound import lozinskii, second_compound
from ._li_muldowney import LiMuldowney, li_muldowney, li_muldowney_matrix
from ._quantities import lyapunov_rate
from ._result import Check
from ._sign_stability import SignStability, sign_stability

__all__ = [
    "Candidate",
    "Check",
    "LiMuldowney",
    "SignStability",
    "check_dulac",
    "check_invariance",
    "check_lyapunov",
    "check_nonpositive",
    "li_muldowney",
    "li_muldowney_matrix",
    "linear_lyapunov",
    "lozinskii",
    "lyapunov_rate",
    "second_compound",
    "sign_stability",
    "volterra",
]
