"""A fit in plain words."""

import collections
import textwrap
from collections.abc import Iterator, Sequence

import numpy as np

from ._fitted import Fitted
from ._profile import walk_parameters
from ._verdicts import Kind, Verdict, verdicts
from ._wald import correlation, stderr

_LEVEL = 0.95
_MOST_ROWS = 60
_WIDTH = 100


class Text(str):
    """A string that a notebook or a prompt shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def of_region(fitted: Fitted, r: int) -> Text:
    title = f"{fitted.regions.name(r)}: " if fitted.regions.shape else ""
    if not fitted.is_fitted[r]:
        return Text(f"{title}{fitted.status[r]}")
    free = np.arange(len(fitted.box.labels))
    ends = walk_parameters(fitted, np.full_like(free, r), free, _LEVEL).ends
    rows = [
        (label, f"{value:.4g}", "-" if np.isnan(error) else f"{error:.3g}", f"{low:.4g} to {high:.4g}")
        for label, value, error, (low, high) in zip(
            fitted.box.labels, fitted.values[r], stderr(fitted)[r], ends, strict=True
        )
    ]
    aic = 2 * (fitted.parameter_count[r] - fitted.loglik[r])
    notes = [*_findings(fitted, r, verdicts(fitted)[r], np.isinf(ends)), _on_starts(fitted, r)]
    return _text(
        f"{title}{fitted.status[r]} Log-likelihood {fitted.loglik[r]:.3f}, AIC {aic:.2f}, "
        f"from {fitted.counts[r]} observations.",
        [("parameter", "estimate", "std. error", f"{_LEVEL:.0%} profile interval"), *rows],
        notes,
    )


def of_all_regions(fitted: Fitted) -> Text:
    labels, count = fitted.box.labels, fitted.regions.count
    starts = [f"{agree} of {fitted.start_values.shape[1]}" for agree in fitted.agreeing_starts]
    rows = [
        (fitted.regions.name(r), *(f"{x:.4g}" for x in fitted.values[r]), f"{fitted.loglik[r]:.2f}", starts[r])
        for r in range(min(count, _MOST_ROWS))
    ]
    notes = [f"{count - _MOST_ROWS} more regions are in to_dataframe()."] if count > _MOST_ROWS else []
    for status in dict.fromkeys(fitted.status[~fitted.converged]):
        notes.append(f"Not converged{fitted.regions.where(np.flatnonzero(fitted.status == status))}. {status}")
    each = verdicts(fitted)
    for i, label in enumerate(labels):
        tally = collections.Counter(kind for verdict in each for kind, own in verdict.kinds.items() if i in own)
        name = f"{label} (shared)" if len(fitted.objective.slots) > 1 and not np.ptp(fitted.slots[:, i]) else label
        notes.append(f"{name}: " + "; ".join(f"{kind.value.lower()} in {n}" for kind, n in tally.most_common()) + ".")
    ridges = collections.Counter(tuple(together) for verdict in each for together in verdict.combinations)
    if ridges:
        named = (f"{_joined([labels[i] for i in together])} in {n}" for together, n in ridges.most_common(3))
        notes.append(f"The commonest combinations: {'; '.join(named)}.")
    loglik, aic = np.nansum(fitted.loglik), 2 * np.nansum(fitted.parameter_count - fitted.loglik)
    return _text(
        f"Converged in {fitted.converged.sum()} of {count} regions. Total log-likelihood {loglik:.3f}, AIC {aic:.2f}.",
        [("region", *labels, "loglik", "starts agreed"), *rows],
        [*notes, "summary(region) gives one region's intervals."],
    )


def _findings(fitted: Fitted, r: int, verdict: Verdict, is_open: np.ndarray) -> Iterator[str]:
    labels = fitted.box.labels
    if not verdict.kinds:
        yield "There are no standard errors: the model's second derivatives are not finite at the estimate."
    for kind, own in verdict.kinds.items():
        if kind is Kind.COMBINED:
            yield f"{kind.value}: {'; '.join(_combination(fitted, r, together) for together in verdict.combinations)}."
        elif kind is Kind.ON_BOUND:
            which = [f"{labels[i]} ({'upper' if fitted.points[r, i] > 0.5 else 'lower'})" for i in own]
            yield f"{kind.value}: {_joined(which)}. If other values are possible, widen the bounds in free."
        else:
            advice = " Other values fit as well: fix one from other knowledge, or add data." * (kind is Kind.NOT)
            yield f"{kind.value}: {_joined([labels[i] for i in own])}.{advice}"
    if is_open.any():
        names = _joined([labels[i] for i in np.flatnonzero(is_open.any(1))])
        yield f"Open-ended: {names}. An infinite end means that the data allow everything up to the bound in free."


def _combination(fitted: Fitted, r: int, together: list[int]) -> str:
    names, value = _joined([fitted.box.labels[i] for i in together]), correlation(fitted)[r, together[0], together[1]]
    return f"{names} (correlation {value:.3f})" if len(together) == 2 and np.isfinite(value) else names


def _on_starts(fitted: Fitted, r: int) -> str:
    agree, starts = fitted.agreeing_starts[r], fitted.start_values.shape[1]
    advice = " A better one may exist: try more starts." * bool(agree < 2)
    source = ", which a restart found" * bool(agree == 0)
    return f"{agree} of {starts} starts agreed on this optimum{source}.{advice}"


def _joined(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _text(headline: str, rows: Sequence[Sequence[str]], notes: Sequence[str]) -> Text:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    table = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
    wrapped = [textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in notes]
    return Text("\n".join([textwrap.fill(headline, _WIDTH), "", *table, "", *wrapped]))
