"""Random models with calendars, a threshold and events, each in a random spelling, and their solutions by SciPy.

For a long search:  python -m tests.solve.random_rules FIRST_SEED LAST_SEED
"""

import functools
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxepi as je

TABLE = np.array([1.0, 0.6, 1.4, 0.9, 1.2, 0.7, 1.1])
KNOTS = np.array([10.0, 30, 31, 70])
CYCLES = np.arange(-3, 30)[:, None]
ANGLE = np.arcsin(0.8)
# Factors of transmission, for NumPy or JAX as `xp`, with the times at which they jump or bend. `s` moves those times.
CALENDARS = [
    (lambda xp, t, s: xp.where((t - s) % 7 < 5, 1.2, 0.5), lambda s: s + 7 * CYCLES + [0, 5]),
    (lambda xp, t, s: 1 + 3 * (xp.abs(t - 8 * s) < 0.2), lambda s: 8 * s + np.array([-0.2, 0.2])),
    (lambda xp, t, s: xp.asarray(TABLE)[xp.floor((t + s) / 9).astype(int) % 7], lambda s: 9 * CYCLES - s),
    (lambda xp, t, s: xp.asarray(TABLE)[xp.searchsorted(KNOTS, t - s)], lambda s: KNOTS + s),
    (lambda xp, t, s: xp.interp(t, KNOTS + s, TABLE[:4]), lambda s: KNOTS + s),
    (
        lambda xp, t, s: 1 + 0.8 * (xp.sin((t - s) / 4) > 0.8),
        lambda s: s + 4 * (2 * np.pi * CYCLES + [ANGLE, np.pi - ANGLE]),
    ),
    (lambda xp, t, s: 1 + 0.3 * xp.sign(12 * s - t), lambda s: np.array([12 * s])),
    (lambda xp, t, s: xp.min(xp.array([1.3, 0.5 + t / (10 * s)])), lambda s: np.array([8 * s])),
    (
        lambda xp, t, s: 1 + 2 * xp.isin(xp.round(t - s), np.array([12, 40])),
        lambda s: s + np.array([11.5, 12.5, 39.5, 40.5]),
    ),
]
# Ways to say that x is above a level.
ABOVE = [
    lambda x, level: x > level,
    lambda x, level: x / level - 1 > 0,
    lambda x, level: jnp.log(x) >= jnp.log(level),
    lambda x, level: ~(x**2 < level**2),
    lambda x, level: jnp.argmax(jnp.array([level, x])) == 1,
    lambda x, level: jnp.maximum(x, level) > level,
]
# Ways to fire on a day and on every 40th day after it, in a run of three such periods.
EVERY_40_DAYS = [
    {"when": lambda t, y, p: (t - p.x[4]) % 40 == 0},
    {"when": lambda t, y, p: (t - p.x[4]) % 40 < 1},
    {"when": lambda t, y, p: jnp.sin(np.pi * (t - p.x[4]) / 20)},
    {"at": "days"},
]
Y0 = [0.99, 0.01, 0]
END = 120.0


def rates(xp, calendars, t, S, I, R, x, is_busy):
    """SIRS whose recovery slows above a level. The inputs `x` are three shifts, that level, a day and another level."""
    infection = 0.3 * S * I
    for (factor, _), shift in zip(calendars, x, strict=False):
        infection = infection * factor(xp, t, shift)
    recovery = xp.where(is_busy, 0.08, 0.12) * I
    return [0.02 * R - infection, infection - recovery, recovery - 0.02 * R]


def vaccinated(S, I, R):
    return [0.8 * S, I, R + 0.2 * S]


def isolated(S, I, R):
    return [S, 0.6 * I, R + 0.4 * I]


def waned(S, I, R):
    """It follows isolation at the same level, and the order of the two matters."""
    return [S + 0.1 * R, I, 0.9 * R]


def inputs(seed, members):
    return np.random.default_rng(seed).uniform([1, 1, 1, 0.02, 2, 0.09], [6, 6, 6, 0.08, 38, 0.2], (members, 6))


def calendars_of(seed):
    """In turn, so that three seeds use every calendar."""
    return [CALENDARS[i] for i in np.random.default_rng(seed // 3).permutation(9)[seed % 3 :: 3]]


@functools.cache
def solver_of(seed, spelling=0):
    """A function from inputs, and any options of `simulate`, to the solution."""
    random = np.random.default_rng([seed, spelling])
    busy, first, second = (ABOVE[i] for i in random.integers(len(ABOVE), size=3))

    def doing(change):
        return lambda t, y, p: dict(zip("SIR", change(*y), strict=True))

    events = {
        "campaign": je.Event(**EVERY_40_DAYS[random.integers(len(EVERY_40_DAYS))], do=doing(vaccinated)),
        "isolation": je.Event(when=lambda t, y, p: first(y.I, p.x[5]), do=doing(isolated)),
        "waning": je.Event(when=lambda t, y, p: second(y.I, p.x[5]), do=doing(waned)),
    }
    model = je.Model(
        lambda t, y, p: rates(jnp, calendars_of(seed), t, *y, p.x, busy(y.I, p.x[3])),
        ["S", "I", "R"],
        {"x": je.Var(shape=6), "days": je.Var(shape=3)},
        events=events,
    )

    def solve(x, ts=(0, END), **options):
        return je.simulate(model, {"x": x, "days": x[..., 4:5] + np.array([0, 40, 80])}, Y0, ts, **options)

    return solve


def by_scipy(seed, x):
    """The last state, by DOP853 restarted at each jump."""
    calendars = calendars_of(seed)
    days = x[4] + np.array([0, 40, 80])
    jumps = np.concatenate([days, *(np.ravel(times(s)) for (_, times), s in zip(calendars, x, strict=False))])
    y, is_busy = np.array(Y0), False
    for t, end in itertools.pairwise([0, *np.sort(jumps[(jumps > 0) & (jumps < END)]), END]):
        inside = (t + 1e-10, end - 1e-10)
        while t < end:

            def field(t, y, inside=inside, is_busy=is_busy):
                return rates(np, calendars, np.clip(t, *inside), *y, x, is_busy)

            levels = [lambda t, y: y[1] - x[3], lambda t, y: y[1] - x[5]]
            for level, direction in zip(levels, [-1 if is_busy else 1, 1], strict=True):
                level.terminal, level.direction = True, direction
            part = solve_ivp(field, (t, end), y, "DOP853", events=levels, rtol=1e-12, atol=1e-15, max_step=1)
            t, y = part.t[-1], part.y[:, -1]
            is_busy ^= bool(part.t_events[0].size)
            if part.t_events[1].size:
                y = np.array(waned(*isolated(*y)))
                is_busy = bool(y[1] > x[3])
        if end in days:
            y = np.array(vaccinated(*y))
    return y


def search(seed, members=5):
    """For each member, the relative errors of the last state and of its derivative in a random direction."""
    x = inputs(seed, members)
    direction = x * np.random.default_rng(seed).normal(size=x.shape)
    values, slopes = jax.jvp(lambda step: solver_of(seed)(x + step * direction).ys[:, -1], (0.0,), (1.0,))
    for own, change, value, slope in zip(x, direction, values, slopes, strict=True):
        below, above = (by_scipy(seed, own + step * change) for step in (-1e-6, 1e-6))
        difference = (above - below) / 2e-6
        yield np.abs(2 * value / (above + below) - 1).max(), np.abs(slope - difference).max() / np.abs(difference).max()


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        for member, errors in enumerate(search(seed)):
            print(seed, member, *(f"{error:.1e}" for error in errors), flush=True)
