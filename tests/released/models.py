"""The functions that the stored models name."""

import jaxepi as je


def flows(t, y, p):
    return {"infection": je.Flow("S", "I", p.beta * y.S * y.I.sum()), "recovery": je.Flow("I", "R", p.gamma * y.I)}


def field(t, y, p):
    return -p.beta * y.S * y.I, p.beta * y.S * y.I - p.gamma * y.I


def new_infections(t, y, p):
    return {"I": p.beta * y.S * y.I}


def is_slow(p):
    return p.gamma < 10


def staged(t, y, p):
    return {
        "infection": je.Flow("S", "I[0]", p.beta * y.S * (y.I.sum() + y.W)),
        "ageing": je.Flow("I[0]", "I[1]", p.gamma * y.I[0]),
        "recovery": je.Flow("I[1]", None, p.gamma * y.I[1]),
        "shedding": je.Flow(None, "W", 0.1 * y.I.sum(), new=False),
        "decay": je.Flow("W", None, y.W),
    }


def halve(t, y, p):
    return {"S": y.S / 2}


def is_high(t, y, p):
    return y.I - 0.1


def y0(p):
    return {"S": p.N - p.I0, "I": p.I0}


def prevalence(y, p):
    return y.I / p.N


def rising(t, p):
    return 0.2 + 0.001 * t


def poisson(mean, p):
    from numpyro import distributions

    return distributions.Poisson(mean)


def contact(N, p):
    return p.beta / N
