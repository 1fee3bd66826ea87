"""Advice in terms of flags, where the library gives it in terms of Python."""

import re
from collections.abc import Collection

from ._arguments import READING_FLAGS, flag

_WITH_A_FLAG = "|".join([*READING_FLAGS, "where", "period"])
# An argument, with any value: weeks='iso', time=['year', 'week'] or just decimal=.
_ARGUMENT = re.compile(rf"\b({_WITH_A_FLAG})=(\[[^\]]*\]|'[^']*')?")
_REWORDINGS = {
    r" [^.]*\bdata\.mask\([^)]*\)[^.]*\.": "",
    r"But the data's attrs do not say so, and each": "Unless their column is called week_start, each",
    r" To state the periods yourself[^.]*\.": "",
    r" keep them apart with by=,| or by=": "",
    r"Load it with pandas\S* and pass the DataFrame": "Save the table as CSV",
    r" If other(s| values) are possible, widen the bounds in free\.": "",
    r"Check y0, t0 and the bounds in free": "Check --population and the assumed values",
    r"the bounds? in free": "the bounds of the search",
    r"fix one from other knowledge": "fix one with --set",
    r"Fix a parameter that the data do not determine": "Fix a parameter that the data do not determine with --set",
    r"more (steps or )?starts(, or narrower bounds)?": "a larger --starts",
    r"Raise (max_)?starts, narrow the bounds, or give a good start in params": "Raise --starts",
    r"Raise max_steps, or narrow the bounds": "Check the assumed rates",
    r"Look at its plot, and try narrower bounds or the bootstrap": "Fix a poorly determined parameter with --set",
    r"weekday is for": "--weekday is for",
    r"; or round them; or use Normal": "",
    r"Leave (cumulative|sheet|time|value) out": r"Leave --\1 out",
}
_FINDINGS = {
    "runs": "the counts stay on one side of the fit for long stretches",
    "weekly": "they have a weekly rhythm",
    "spread": "some are too far from it to be noise",
}


def as_flags(message: str) -> str:
    """A message of the library's, with flags in place of Python's arguments."""
    for pattern, words in _REWORDINGS.items():
        message = re.sub(pattern, words, message)
    return _ARGUMENT.sub(_as_flag, message)


def _as_flag(argument: re.Match[str]) -> str:
    values = re.findall(r"'([^']*)'", argument[2] or "")
    values = [value.replace("since_previous", "since-previous") for value in values]
    words = [value if re.fullmatch(r"\w[\w-]*", value) else repr(value) for value in values]
    return " ".join(f"{flag(argument[1])} {word}" for word in words) or flag(argument[1])


def misfit(failed: Collection[str], *, walk: float | None, spacing: float, share_infected: float, is_held: bool) -> str:
    """What it means that these residual tests `failed`, and what to try.

    Args:
        failed: The names of the tests, from `Fit.residual_tests`.
        walk: The flag --walk.
        spacing: The usual number of days between counts.
        share_infected: The share of the population that the counts imply, given the fraction reported.
        is_held: Whether a walking beta is held by its lower bound.
    """
    mends = []
    if "runs" in failed:
        if walk is None:
            mends.append(f"--walk {max(7, round(2 * spacing))}, which lets transmission change between waves")
        elif is_held:
            mends.append("larger rates k and epsilon with --set, as the counts fall faster than the assumed ones allow")
        elif walk >= 2 * spacing:
            mends.append(f"a shorter --walk, such as {walk / 2:g}")
        mends.append("--start and --end, to fit one wave")
    if "weekly" in failed:
        mends.append("--weekday")
    if "spread" in failed:
        mends.append("emptying the cells of backlogs and other outliers in the file")
    if share_infected > 0.5:
        mends.append(f"a larger rho with --set, since the assumed one has {share_infected:.0%} of people infected")
    findings = ", and ".join(_FINDINGS.get(name, f"they fail the test of {name}") for name in failed)
    return (
        f"The model misses the data: {findings}. So the estimates below may be biased, and their intervals are too "
        f"narrow. Try {'; or '.join(mends or ['--walk 7'])}."
    )
