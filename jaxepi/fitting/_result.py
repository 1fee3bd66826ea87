"""What `fit` returns."""

import os
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..model import Piecewise
from ..observe import PeriodLike, RegionsLike, TimesLike
from ..runtime import NotebookView, ProgramName, eager_jit, float_type
from . import _summary, forecasts, uncertainty
from ._storage import save
from .forecasts import DrawsLike, Path, Prediction, Predictive
from .problem import ModelPredictor, Values, checked_count, checked_level, for_all_members
from .search import Estimate, PerRegion
from .uncertainty import Bootstrap, InferenceData, Profile, Quantity, Wald

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Fit(NotebookView):
    """A fit by maximum likelihood, or a posterior mode. With several regions, each number is an array over them.

    Where a method takes a `quantity`, that is the name of a free parameter, an element such as `"c[2]"`, or a JAX
    function of a dict `p`, such as `lambda p: je.r0(model, p)`. That dict holds the model's parameters, and also
    answers for the others, as in `p["I0"]`.
    """

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate

    def __repr__(self) -> str:
        return _summary.one_line(self._estimate)

    @property
    def estimates(self) -> dict[str, Any]:
        """The free parameters, with a random walk as the array of its values. NaN for a region that has no fit."""
        return self._estimate.named(self._estimate.values)

    @property
    def params(self) -> dict[str, Any]:
        """The estimates together with the fixed values, ready for `loglik`. A random walk is a `piecewise`."""
        estimation = self._estimate.estimation
        estimates = self.estimates
        walks = {walk.name: Piecewise(walk.times.copy(), estimates[walk.name]) for walk in estimation.walks}
        fixed = {name: x.copy() if isinstance(x, np.ndarray) else x for name, x in estimation.fixed.items()}
        return fixed | estimates | walks

    @property
    def model_params(self) -> dict[str, Any]:
        """Just the model's parameters, ready for `simulate` or `r0`."""
        model = self._estimate.estimation.model("model_params")
        params = uncertainty.resolved(self._estimate, self.params)
        return {name: params[name] for name in model.params}

    @property
    def y0(self) -> dict[str, Any]:
        """The fitted initial state."""
        estimate = self._estimate
        model = estimate.estimation.model("y0")
        values = estimate.box.split(estimate.box.values(estimate.points).astype(float_type()))
        states = _initial_states(estimate.predictor, values, estimate.objective.datasets.region)
        return {name: estimate.shaped(estimate.masked(np.asarray(states[name]))) for name in model.states}

    @property
    def walk_steps(self) -> dict[str, Any]:
        """For each random walk, the standard deviation of a step in its logarithm."""
        each = zip(self._estimate.estimation.walks, self._estimate.step_sizes.T, strict=True)
        return {walk.name: self._estimate.shaped(sizes) for walk, sizes in each}

    @property
    def weekday_factors(self) -> dict[str, np.ndarray]:
        """For each series with a weekday effect, by its name, seven factors with mean 1, Monday first."""
        return self._estimate.estimation.observations.weekday_factors(self.params)

    @property
    def origin(self) -> np.datetime64 | None:
        """The date at which the model's time is 0, if the data have dates. Fitted times are days from it."""
        return self._estimate.estimation.observations.origin

    @property
    def regions(self) -> Any:
        """The labels of the regions, in the order of every array here, if the data were a DataFrame."""
        return self._estimate.regions.labels

    @property
    def labels(self) -> tuple[str, ...]:
        """The free parameters, with arrays element by element, in the order of `correlation`."""
        return self._estimate.box.labels

    @property
    def loglik(self) -> PerRegion:
        """The log-likelihood alone, without any prior. Each region has its own, even where they share parameters."""
        return self._estimate.shaped(self._estimate.optimum.loglik)

    @property
    def aic(self) -> PerRegion:
        """Akaike's criterion. Regions divide a shared parameter, and a walk counts by its effective freedom."""
        return self._estimate.shaped(self._estimate.aic)

    @property
    def converged(self) -> PerRegion:
        """Whether the search ended at an optimum, which may be on a bound."""
        return self._estimate.shaped(self._estimate.converged)

    @property
    def ok(self) -> PerRegion:
        """The same as `converged`. For whether the model suits the data, see `adequate`."""
        return self.converged

    @property
    def status(self) -> PerRegion:
        """A sentence on how the search ended."""
        return self._estimate.shaped(self._estimate.status)

    @property
    def starts(self) -> PerRegion:
        """How many starts the search made."""
        return self._estimate.shaped(self._estimate.starts)

    @property
    def starts_agreed(self) -> PerRegion:
        """How many starts reached this optimum."""
        return self._estimate.shaped(self._estimate.starts_agreed)

    @property
    def history(self) -> np.ndarray:
        """The best loss after each step of the search, on the last axis: minus the log-likelihood and any log prior."""
        return self._estimate.shaped(self._estimate.optimum.history[self._estimate.groups])

    @property
    def stderr(self) -> dict[str, Any]:
        """From the curvature. Infinite for a parameter that the data do not determine, and NaN on a bound."""
        return self._estimate.named(uncertainty.stderr(self._estimate))

    @property
    def correlation(self) -> np.ndarray:
        """The matrix for the estimates, in the order of `labels`. NaN for a parameter on a bound."""
        return self._estimate.shaped(uncertainty.correlation(self._estimate))

    @property
    def residuals(self) -> Any:
        """Each observation less its mean, over its standard deviation. A list if `observed` was one."""
        return self._estimate.for_each_series([self._estimate.shaped(own) for own in self._estimate.residuals])

    @property
    def adequate(self) -> PerRegion:
        """False where the residuals show that the model misses the data. A right model fails at most 1 time in 100."""
        return self._estimate.shaped(
            uncertainty.is_adequate(self._estimate, uncertainty.residual_tests(self._estimate))
        )

    def residual_tests(self) -> "pd.DataFrame":
        """The tests behind `adequate`.

        Returns:
            A row for each region, series and test ("runs", "spread" or "weekly"), with `p_value` and `failed`.
        """
        return _summary.residual_table(self._estimate)

    def wald(self, quantity: Quantity, level: float = 0.95) -> Wald:
        """An interval by the delta method, on a parameter's log scale if it has one.

        Args:
            quantity: A free parameter, or a function of `p`.
            level: The confidence level.

        Returns:
            The `estimate`, its `stderr` and the `interval`.
        """
        return uncertainty.wald(self._estimate, quantity, level)

    def profile(self, quantity: Quantity, level: float = 0.95) -> Profile:
        """The profile likelihood. Its interval follows ridges and skew, and is open-ended where the data are.

        Args:
            quantity: A free parameter, or a function of `p`.
            level: The confidence level.

        Returns:
            A `Profile`, with its `interval`.
        """
        return uncertainty.profile(self._estimate, quantity, level)

    def bootstrap(self, draws: int = 200, *, seed: int = 0) -> Bootstrap:
        """Simulate data sets from the fit, and fit each again.

        Args:
            draws: The number of data sets.
            seed: Settles them.

        Returns:
            A `Bootstrap`, with its `samples`.
        """
        refits = uncertainty.refit(self._estimate, checked_count(draws, "draws"), seed, self._everywhere)
        return Bootstrap(self._estimate, refits)

    def sample_posterior(
        self,
        *,
        chains: int = 4,
        draws: int = 1000,
        warmup: int = 1000,
        target_accept: float = 0.8,
        stiff: bool = False,
        seed: int = 0,
        progress: bool = False,
        program: ProgramName | None = None,
    ) -> InferenceData:
        """Sample the free parameters with NUTS, from the fit, within its bounds, and with its solver.

        A parameter that was fitted without a prior is uniform on its fitted scale.

        Args:
            chains: The number of chains.
            draws: The number of draws that each chain gives.
            warmup: The number of draws that each chain first spends on tuning.
            target_accept: NUTS's target for its acceptance rate.
            stiff: Whether to compile the implicit method in any case.
            seed: Settles the result.
            progress: Whether to show a progress bar.
            program: As in `simulate`. By default the fit's own.

        Returns:
            ArviZ data, as from `jaxepi.fitting.sample_posterior`. `predict`, `path` and `rt` take it as `draws`.
        """
        options = uncertainty.NutsOptions(chains, draws, warmup, target_accept, stiff, seed, progress)
        return uncertainty.sample_fit(self._estimate, options, program)

    def predict(
        self,
        ts: "TimesLike | None" = None,
        *,
        level: float = 0.95,
        draws: DrawsLike = 200,
        seed: int = 0,
        period: PeriodLike = None,
    ) -> Any:
        """The observed series at any times, with bands and joint samples.

        Args:
            ts: Numbers, dates, or a pandas index of periods or intervals. By default the data's own rows, which alone
                are no more complete than the data.
            level: The probability that each band holds.
            draws: The number of sets of parameters behind the bands, and of `samples`. Or the sets themselves: the
                result of `sample_posterior` or of `bootstrap`.
            seed: Settles them.
            period: The time over which a flow is counted, up to and including each of `ts`. Without it, rows are
                dated and measured as the data's are, so a Monday may stand for the week that it begins.

        Returns:
            A `Prediction`, or a list of them if `observed` was a list.
        """
        draws = forecasts.checked_draws(self._estimate, draws)
        forecast = Predictive(self._estimate, ts, period, self._everywhere, checked_level(level), draws, seed)
        return self._estimate.for_each_series([Prediction(forecast, i) for i in range(len(self._estimate.series))])

    def path(
        self, name: str, ts: "TimesLike | None" = None, *, level: float = 0.95, draws: DrawsLike = 200, seed: int = 0
    ) -> Path:
        """A parameter through time, such as a random walk or a fitted schedule.

        Args:
            name: The parameter, or an element such as `"beta[2]"`.
            ts: Numbers or dates, by default the data's. Later ones are a forecast.
            level: The probability that the band holds.
            draws: The sets of parameters behind the band, as for `predict`.
            seed: Settles them.

        Returns:
            A `Path`, with `ts`, `mean` and `mean_band`.
        """
        return forecasts.parameter_path(self._estimate, name, ts, level, draws, seed)

    def rt(self, ts: "TimesLike | None" = None, *, level: float = 0.95, draws: DrawsLike = 200, seed: int = 0) -> Path:
        """The instantaneous reproduction number through time, as `jaxepi.rt` defines it.

        Args:
            ts: Numbers or dates, by default the data's. Later ones are a forecast.
            level: The probability that the band holds.
            draws: The sets of parameters behind the band, as for `predict`.
            seed: Settles them.

        Returns:
            A `Path`, with `ts`, `mean` and `mean_band`.
        """
        return forecasts.rt_path(self._estimate, ts, level, draws, seed)

    def summary(self, region: RegionsLike = None) -> str:
        """Whether the model misses the data, the estimates with their intervals, and what the data leave open.

        Args:
            region: The region to describe. Without one, many regions get an overview.

        Returns:
            Text that a prompt or a notebook shows as it would be printed.
        """
        regions = self._estimate.regions
        if region is None and regions.shape:
            return _summary.of_all_regions(self._estimate)
        return _summary.of_region(self._estimate, 0 if region is None else regions.position(region))

    def to_dataframe(self, *, stderr: bool = False) -> "pd.DataFrame":
        """The fit as a table.

        Args:
            stderr: Whether to add the standard errors.

        Returns:
            A row for each region: the estimates, and how the search ended.
        """
        import pandas as pd

        estimate = self._estimate
        columns = list(zip(self.labels, estimate.values.T, strict=True))
        if stderr:
            columns += zip((f"{label}_stderr" for label in self.labels), uncertainty.stderr(estimate).T, strict=True)
        columns += [(name, np.ravel(getattr(self, name))) for name in ("loglik", "aic", "converged", "status")]
        return pd.DataFrame(dict(columns), estimate.regions.index())

    def plot(
        self,
        ts: "TimesLike | None" = None,
        *,
        ax: "Axes | None" = None,
        regions: RegionsLike = None,
        bands: bool = True,
        log: bool = False,
    ) -> "Figure":
        """Draw the data, and the fitted mean with its 95% bands, in a panel for each series and region.

        Args:
            ts: Numbers or dates, by default the data's.
            ax: The axes to draw on, for a single panel.
            regions: The regions to draw. By default the first few.
            bands: Whether to draw the bands, which take longer.
            log: Whether the vertical axis is logarithmic.

        Returns:
            The figure.
        """
        estimate = self._estimate
        shown = estimate.regions.shown(regions)
        forecast = Predictive(estimate, ts, None, shown, 0.95, 100 if estimate.regions.shape else 200, 0)
        return forecasts.draw_predictive(
            forecast, shown, list(range(len(estimate.series))), bands=bands, ax=ax, log=log
        )

    def plot_residuals(self, *, ax: "Axes | None" = None, regions: RegionsLike = None) -> "Figure":
        """Draw `residuals` over time. Runs of one sign, or a weekly rhythm, make every interval too narrow.

        Args:
            ax: The axes to draw on, for a single panel.
            regions: The regions to draw. By default the first few.

        Returns:
            The figure.
        """
        from ..plot import draw_residuals

        estimate = self._estimate
        shown = estimate.regions.shown(regions)
        each = list(zip(estimate.series, estimate.residuals, strict=True))
        panels = [(estimate.regions.name(r), one._label, one._times, own[r]) for r in shown for one, own in each]
        return draw_residuals(panels, estimate.regions.note(shown), len(each), ax=ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to a file, for `load_fit`. An old file is replaced whole, or not at all.

        Args:
            path: The file.
        """
        save(self._estimate, path)

    @property
    def _everywhere(self) -> np.ndarray:
        return np.arange(self._estimate.regions.count)


@eager_jit
def _initial_states(predictor: ModelPredictor, values: Values, region: jax.Array) -> Any:
    return for_all_members(predictor.members(values, region).y0, len(region))
