"""`limit_cycle`: the periodic orbit near a guess."""

from ...model import Dynamics, InitialState, Model, Params, bind, by_labels, dynamics_of
from ...runtime import on_host, warn
from ._arguments import check_eager, one_system, positive_number
from ._cycle_result import LimitCycle, cycle_of, no_cycle
from ._cycle_search import CycleSearch
from ._forced import ForcedModel, changes_in_time
from ._results import Point

# A cycle whose period, or whose multipliers, are less certain than this gets a warning.
_DOUBTFUL_PERIOD = 1e-6
_DOUBTFUL_MULTIPLIERS = 1e-4


def limit_cycle(model: Model, params: Params, guess: InitialState | Point, period: float | None = None) -> LimitCycle:
    """The periodic orbit near `guess`, stable or not, with its Floquet multipliers.

    The model may oscillate by itself, or be forced: its equations read `t`, or a parameter is a function of `t`.

    >>> params = {"a": 31, "alpha": 0.2, "beta": 2}
    >>> limit_cycle(je.models.seir_quadratic, params, {"S": 0.2, "E": 0.09, "I": 0.17})
    LimitCycle(period=14.90058, not stable)

    Args:
        model: A model without events.
        params: One set of parameters.
        guess: A state near the cycle, in any form that `y0` takes; for a forced model, at t = 0. It also gives the
            totals of a closed population. Or a Hopf `Point` of a diagram, for the cycle that has grown from it by
            `params`.
        period: For a forced model, the exact period: that of the forcing, or a multiple of it for cycles that take
            several seasons. Otherwise a rough period, if one is known.

    Returns:
        The cycle. If none is found, as when the guess only leads to an equilibrium, the call warns and it is not `ok`.
    """
    dynamics = dynamics_of(model, params)
    if guess is None:
        raise TypeError("guess is None. Give a state near the cycle, or a Hopf point from continuation.")
    if isinstance(guess, Point) and guess.frequency is None:
        raise ValueError(f"guess is a {guess.kind} point, where no cycle is born. Give a Hopf point, or a state.")
    params, start, _ = by_labels(dynamics, params, guess.state if isinstance(guess, Point) else guess, "guess")
    check_eager("limit_cycle", params, start, period)
    period = None if period is None else positive_number(period, "period")
    forcing = changes_in_time(dynamics, params)
    with on_host((params, start)):
        if not forcing:
            return _free_cycle(model, dynamics, params, start, period, from_hopf=isinstance(guess, Point))
        if period is None:
            raise ValueError(
                f"{forcing} changes in time, but limit_cycle was given no period. Give that of the forcing, as in "
                "period=365, or a multiple of it for cycles that take several seasons."
            )
        return _forced_cycle(model, params, start, period)


def _forced_cycle(model: Model, params: Params, guess: InitialState, period: float) -> LimitCycle:
    forced = ForcedModel(model, params, guess, period, "limit_cycle")
    found = forced.search()
    if found is None:
        warn(
            f"No cycle of period {period:g} was found, so the result is NaN and not ok. The guess may lead to a longer "
            "cycle, to chaos or to endless growth. Try a multiple of the period, or a state nearer the cycle at t = 0."
        )
        return no_cycle(forced.states, forced.states.size)
    return forced.cycle_of(found)


def _free_cycle(
    model: Model, dynamics: Dynamics, params: Params, guess: InitialState, period: float | None, *, from_hopf: bool
) -> LimitCycle:
    # First, so that a bad guess is called by its name.
    bind(dynamics, params, guess, y0_name="guess")
    system = one_system(dynamics, params, guess, "limit_cycle", "guess")
    modes = len(system.structure.independent)
    search = CycleSearch(model, system)
    found = None
    # A flow on a line has no cycle.
    if modes > 1:
        found = search.round_focus(must_be_near=False) if from_hopf else search.from_guess(period)
    if found is None:
        _warn_of_none(from_hopf)
        return no_cycle(dynamics.states, modes)
    if found.period_error > _DOUBTFUL_PERIOD or found.multiplier_error > _DOUBTFUL_MULTIPLIERS:
        warn(
            f"The cycle did not converge fully: its period may be off by a share of {found.period_error:.0e}, and its "
            f"multipliers by {found.multiplier_error:.0e}. The field may have a kink, or the cycle may graze a saddle."
        )
    return cycle_of(found)


def _warn_of_none(from_hopf: bool) -> None:
    if from_hopf:
        warn(
            "No limit cycle was found from this Hopf point, so the result is NaN and not ok. Its cycles lie on one "
            "side of it: the unstable equilibrium's if l1 < 0, else the stable one's. Try params on that side and "
            "nearer to it."
        )
    else:
        warn(
            "No limit cycle was found, so the result is NaN and not ok. The guess leads to an equilibrium, or does not "
            "come back to itself. Try a state nearer the cycle, a period, or a Hopf point from continuation as the "
            "guess."
        )
