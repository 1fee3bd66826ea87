"""How sure an estimate is: standard errors, profiles, draws of the parameters, and checks of the model."""

from ._adequacy import FINDINGS, ResidualTest, is_adequate, residual_tests
from ._bootstrap import Bootstrap, refit
from ._curvature import Wald, correlation, has_few_unknowns, stderr, wald, wald_ends
from ._draws import Draws, central_range, laplace_draws, scattered
from ._identifiability import Determined, Identifiability, identifiability
from ._posterior import InferenceData, NutsOptions, draws_from, sample_fit, sample_posterior
from ._profile import Profile, interval_text, profile, profile_parameters
from ._quantity import Quantity, resolved
from ._step_sizes import draw_future_step_sizes

__all__ = [
    "FINDINGS",
    "Bootstrap",
    "Determined",
    "Draws",
    "Identifiability",
    "InferenceData",
    "NutsOptions",
    "Profile",
    "Quantity",
    "ResidualTest",
    "Wald",
    "central_range",
    "correlation",
    "draw_future_step_sizes",
    "draws_from",
    "has_few_unknowns",
    "identifiability",
    "interval_text",
    "is_adequate",
    "laplace_draws",
    "profile",
    "profile_parameters",
    "refit",
    "residual_tests",
    "resolved",
    "sample_fit",
    "sample_posterior",
    "scattered",
    "stderr",
    "wald",
    "wald_ends",
]
