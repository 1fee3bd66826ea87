"""How observations scatter about their expected values: the classes that users choose from."""

import dataclasses
from collections.abc import Callable
from typing import Any

from ._families import (
    BinomialFamily,
    LaplaceFamily,
    LogFamily,
    NegBinomialFamily,
    NoiseFamily,
    NormalFamily,
    PoissonFamily,
)
from ._settings import RowValue, checked_row_value


class Noise:
    """Noise of your own, as any NumPyro distribution.

    >>> import numpyro.distributions as dist
    >>> heavy_tails = Noise(lambda mean, p: dist.StudentT(4, mean, p.sigma))

    Args:
        distribution: A function of `(mean, p)` that returns the distribution of one observation. `mean` is the
            model's value for it, and `p` holds every parameter at its time.
    """

    # None for a user's own noise, whose family depends on the parameters that there are.
    _family: NoiseFamily | None = None
    # The field that holds the noise's own parameter, if it has one.
    _spread_name = ""

    def __init__(self, distribution: Callable[[Any, Any], Any]) -> None:
        if not callable(distribution) or isinstance(distribution, type) or hasattr(distribution, "log_prob"):
            raise TypeError(
                f"Noise was given {distribution!r:.60}. Give a function of (mean, p) that returns a NumPyro "
                "distribution, as in Noise(lambda mean, p: numpyro.distributions.StudentT(4, mean, p.sigma))."
            )
        self._distribution = distribution

    def __repr__(self) -> str:
        return f"Noise({getattr(self._distribution, '__name__', 'function')})"

    def __post_init__(self) -> None:
        if self._spread_name and not is_least_squares(self):
            what = f"{type(self).__name__}'s {self._spread_name}"
            object.__setattr__(self, self._spread_name, checked_row_value(self._spread, what))

    @property
    def _spread(self) -> RowValue | None:
        """The noise's own parameter. None leaves it to least squares."""
        return getattr(self, self._spread_name) if self._spread_name else 1.0


@dataclasses.dataclass(frozen=True)
class Normal(Noise):
    """Normal errors.

    Args:
        sigma: The standard deviation: a number, the name of a parameter, a schedule, an array with a value for each
            row, or a function of `(t, p)`. Leave it out for least squares: sigma is then estimated from the residuals
            of all such series together, and counts as one parameter in AIC.
    """

    sigma: RowValue | None = None

    _family = NormalFamily()
    _spread_name = "sigma"


@dataclasses.dataclass(frozen=True)
class LogNormal(Noise):
    """Positive values whose errors are proportional, such as concentrations. The model's value is their median.

    Args:
        sigma: The standard deviation of the natural logarithm, in any form that `Normal` takes.
    """

    sigma: RowValue

    _family = LogFamily(NormalFamily())
    _spread_name = "sigma"


@dataclasses.dataclass(frozen=True)
class Laplace(Noise):
    """Double exponential errors, which PEtab problems may ask for.

    Args:
        b: The mean absolute error, in any form that `Normal` takes.
        log: Whether the errors are those of the natural logarithm.
    """

    b: RowValue
    log: bool = False

    _spread_name = "b"

    @property
    def _family(self) -> NoiseFamily:  # type: ignore[override]
        return LogFamily(LaplaceFamily()) if self.log else LaplaceFamily()


@dataclasses.dataclass(frozen=True)
class Poisson(Noise):
    """Counts whose variance is their mean."""

    _family = PoissonFamily()

    def __init__(self) -> None:
        """It has no parameter."""


@dataclasses.dataclass(frozen=True)
class NegBinomial(Noise):
    """Counts whose variance is mean + mean^2 / phi: the usual choice for reported cases.

    Args:
        phi: The dispersion: a number, the name of a parameter, a schedule, an array with a value for each row, or a
            function of `(t, p)`. The larger it is, the nearer the counts are to Poisson.
    """

    phi: RowValue

    _family = NegBinomialFamily()
    _spread_name = "phi"


@dataclasses.dataclass(frozen=True)
class Binomial(Noise):
    """The number who are positive among those tested, as in a survey. The model's value is their probability.

    Args:
        tested: A whole number, or an array with one for each row. Forecasts keep the last.
    """

    tested: RowValue

    _family = BinomialFamily()
    _spread_name = "tested"

    def __post_init__(self) -> None:
        if isinstance(self.tested, str) or callable(self.tested):
            raise TypeError(f"Binomial's tested is {self.tested!r:.60}. Give a whole number, or one for each row.")
        super().__post_init__()


def is_least_squares(noise: Noise) -> bool:
    return isinstance(noise, Normal) and noise.sigma is None
