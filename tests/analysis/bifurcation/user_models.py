"""Models as users write them, none of which the package knows."""

import jax.numpy as jnp

import jaxepi as je
from jaxepi import Flow


def _leaky_vaccine(t, y, p):
    """SIS with a leaky, waning vaccine in a closed population."""
    return {
        "infection": Flow("S", "I", p.beta * y.S * y.I),
        "breakthrough": Flow("V", "I", p.leak * p.beta * y.V * y.I),
        "recovery": Flow("I", "S", p.gamma * y.I),
        "vaccination": Flow("S", "V", p.phi * y.S),
        "waning": Flow("V", "S", p.theta * y.V),
    }


def _two_strains(t, y, p):
    """Strain 2 can take over hosts of strain 1."""
    return {
        "birth": Flow(None, "S", p.mu),
        "infection1": Flow("S", "I1", p.beta1 * y.S * y.I1),
        "infection2": Flow("S", "I2", p.beta2 * y.S * y.I2),
        "takeover": Flow("I1", "I2", p.delta * y.I1 * y.I2),
        "death": Flow("S", None, p.mu * y.S),
        "removal1": Flow("I1", None, p.g1 * y.I1),
        "removal2": Flow("I2", None, p.g2 * y.I2),
    }


def _groups(t, y, p):
    return {
        "infection": Flow("S", "I", p.q * y.S * (p.contacts @ (y.I / p.N))),
        "recovery": Flow("I", "R", p.gamma * y.I),
        "waning": Flow("R", "S", p.omega * y.R),
    }


def _limited_treatment(t, y, p):
    """A plain field with a kink, which names no infected state."""
    infection = p.beta * y.S * y.I
    return p.A - p.d * y.S - infection, infection - p.m * y.I - p.r * jnp.minimum(y.I, p.capacity)


def _staged_immunity(t, y, p):
    """A closed SIRS whose immunity wanes through stages, and so oscillates. C counts cases."""
    infection, waning = p.beta * y.S * y.I, p.epsilon * y.R
    arrivals = jnp.concatenate([p.gamma * y.I[None], waning[:-1]])
    return waning[-1] - infection, infection - p.gamma * y.I, arrivals - waning, infection


def _ring(t, y, p):
    """r' = r (mu + s r^2 - r^4), turning at the rate omega."""
    square = y.x**2 + y.y**2
    growth = p.mu + p.s * square - square**2
    return growth * y.x - p.omega * y.y, p.omega * y.x + growth * y.y


def _cubic(t, y, p):
    return [p.a + p.b * y.x - y.x**3]


def _isola(t, y, p):
    return [1 - (y.x - 3) ** 2 - (p.a - 2) ** 2]


_THREE, _SIGNED = je.Var(shape=(3,)), je.Var(bounds=(None, None))

leaky_vaccine = je.Model.from_flows(
    _leaky_vaccine, ["S", "V", "I"], ["beta", "leak", "gamma", "phi", "theta"], infected=["I"]
)
two_strains = je.Model.from_flows(
    _two_strains, ["S", "I1", "I2"], ["beta1", "beta2", "delta", "mu", "g1", "g2"], infected=["I1", "I2"]
)
groups = je.Model.from_flows(
    _groups,
    dict.fromkeys("SIR", _THREE),
    {"q": je.Var(), "contacts": je.Var(shape=(3, 3)), "N": _THREE, "gamma": je.Var(), "omega": je.Var()},
    infected=["I"],
)
limited_treatment = je.Model(_limited_treatment, ["S", "I"], ["A", "d", "beta", "m", "r", "capacity"])
staged_immunity = je.Model(
    _staged_immunity,
    {"S": je.Var(), "I": je.Var(), "R": _THREE, "C": je.Var()},
    ["beta", "gamma", "epsilon"],
    infected=["I"],
)
ring = je.Model(_ring, {"x": _SIGNED, "y": _SIGNED}, ["mu", "s", "omega"])
cubic = je.Model(_cubic, {"x": _SIGNED}, ["a", "b"])
isola = je.Model(_isola, ["x"], ["a"])
