"""What JAX's operations are known to do. Whatever is not listed here is taken to be able to jump."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp

from ._jaxprs import CALLS, CUSTOM_DERIVATIVES, Atom, Equation


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


COMPARISONS = _names("lt le gt ge eq ne")
KINKS = _names("abs max min")
ROUNDINGS = _names("floor ceil round")
# These only move or copy elements.
REARRANGEMENTS = _names(
    """
    broadcast_in_dim broadcast_to concatenate copy device_put dynamic_slice dynamic_update_slice gather name
    optimization_barrier pad reshape reshard rev scatter sharding_constraint slice split squeeze stack stage
    stop_gradient tile transpose unstack
    """
)
SUMS = _names("add add_any cumsum reduce_sum reduce_window_sum scatter-add")
PRODUCTS = _names("conv_general_dilated cumprod dot_general integer_pow mul reduce_prod square")
# In their floating-point inputs, wherever they are finite. A selection's condition is not such an input.
_SMOOTH = (REARRANGEMENTS | SUMS | PRODUCTS) | _names(
    """
    acos acosh acospi asin asinh asinpi atan atanh atanpi bessel_i0e bessel_i1e cbrt cholesky complex conj
    convert_element_type cos cosh cospi cumlogsumexp custom_linear_solve debug_callback debug_print digamma div erf
    erf_inv erfc exp exp2 exp2m1 expm1 fft fma fmuladd igamma igammac imag is_finite lgamma log log1p log2 log2p1
    logistic lu neg nextafter one_minus_square polygamma polynomial pow real regularized_incomplete_beta rsqrt
    scatter-mul scatter-sub select_n sin sinh sinpi sqrt sub tan tanh tanpi triangular_solve tridiagonal_solve zeta
    """
)
# These do no more than the operations inside them.
_CONTAINERS = CALLS | CUSTOM_DERIVATIVES | _names("cond scan while")
# Functions of JAX's and of ours that compare or round inside, but only to be accurate.
_SMOOTH_FUNCTIONS = _names(
    """
    _dawsn _det _det_2x2 _det_3x3 _erfcinv _erfcx _expn _fresnel _gammaincinv _hyp1f1 _hyp2f1 _i0 _i1 _iv _jn _kn
    _log_ndtr _logit _logsumexp_impl _ndtr _ndtri _owens_t_impl _rel_entr _sinc_maclaurin _slogdet_lu _slogdet_qr
    _slogdet_small _softmax _tanh_sech2 _xlogx _yn exp_neg_half_sq exp_neg_sq expi expn fresnel gamma_real hyp1f1 hyp2f1
    i0_impl log1mexp log_ndtr logaddexp logaddexp2 logit poch sici xlog1py xlogy zeta
    _power half_plane_angle log reciprocal strict_power strict_sqrt
    """
)
_LIBRARIES = tuple(f"{folder}{os.sep}" for folder in (Path(jax.__file__).parent, Path(__file__).parents[1]))


def is_float(atom: Atom) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def truncates(equation: Equation) -> bool:
    """Whether this converts a float to an integer."""
    is_conversion = equation.name == "convert_element_type"
    return is_conversion and is_float(equation.inputs[0]) and not _is_continuous(equation.outputs[0])


def tests_for_nan(equation: Equation) -> bool:
    return equation.name in ("eq", "ne") and equation.inputs[0] is equation.inputs[1]


def called_function(equation: Equation) -> tuple[str, str]:
    """The name of the function that an equation calls, and the file that defines it. Empty if it calls none."""
    if equation.name != "jit" and equation.name not in CUSTOM_DERIVATIVES:
        return "", ""
    jaxpr = equation.params["jaxpr" if equation.name == "jit" else "call_jaxpr"]
    name, _, place = jaxpr.debug_info.func_src_info.partition(" at ")
    return name, place


def library_function(equation: Equation) -> str | None:
    """The name of the function that an equation calls, if JAX or jaxepi defines it. A user's may have any name."""
    name, place = called_function(equation)
    return name if place.startswith(_LIBRARIES) else None


def is_smooth_function(equation: Equation) -> bool:
    return library_function(equation) in _SMOOTH_FUNCTIONS


def is_smooth(equation: Equation) -> bool:
    """Whether the outputs are known to have neither jumps nor kinks as the floating-point inputs move."""
    if not any(map(_is_continuous, equation.inputs)) or is_smooth_function(equation) or tests_for_nan(equation):
        return True
    if equation.name in _CONTAINERS:
        return all(is_smooth(inner) for graph in equation.graphs for inner in graph.equations)
    return equation.name in _SMOOTH and not truncates(equation)


def _is_continuous(atom: Atom) -> bool:
    dtype = getattr(atom.aval, "dtype", None)
    return dtype is not None and jnp.issubdtype(dtype, jnp.inexact)
