"""The methods of a `Fit` that lead from a map to a decision."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.common.checks import as_count, as_probability, one_of
from bayesmr.common.frames import as_pandas
from bayesmr.common.threads import limited_blas
from bayesmr.common.types import Array, Seed
from bayesmr.geometry.systems import has_geometry
from bayesmr.inputs.new_rows import joined
from bayesmr.inputs.points import PointPattern
from bayesmr.model.linearised import Linearised
from bayesmr.model.prediction import Aim
from bayesmr.model.rows import Rows
from bayesmr.results import design
from bayesmr.results.covariances import Covariances
from bayesmr.results.excursions import joint_probability
from bayesmr.results.totals import as_areas
from bayesmr.results.units import as_fitted

if TYPE_CHECKING:
    from bayesmr.results.result import Fit


class Decisions(Covariances):
    def excursion(
        self,
        X_new: Any,
        value: float,
        *,
        probability: float = 0.95,
        covariates: Any = None,
        draws: int = 2000,
        posterior_draws: int = 24,
        random_seed: Seed = None,
        executor: Any = None,
    ) -> xr.DataArray:
        """The largest set of cells whose expected values all exceed a value, with some probability.

        Cells that each exceed it with that probability are not such a set, since among many of
        them some are nearly sure to fall short.

        Parameters
        ----------
        X_new, covariates
            The cells, as for `predict`.
        value : float
            In the units of the measured column, even if its logarithm was fitted.
        probability : float
            That no cell of the set falls short.
        draws, posterior_draws, random_seed, executor
            As for `total`.

        Returns
        -------
        xarray.DataArray
            True for the cells of the set. Its coordinate ``exceedance`` is each cell's own chance,
            and ``joint_probability`` the highest `probability` at which the cell is in the set.
        """
        probability, value = (
            as_probability("probability", probability),
            as_fitted(cast("Fit", self), value),
        )
        aimed = self.aimed(self.data.given_rows(X_new, covariates), posterior_draws)
        workers, rng = self._workers.on(executor), np.random.default_rng(random_seed)
        chances = aimed.predictive(workers).exceedance(value)
        joint = joint_probability(aimed, chances, value, as_count("draws", draws), rng, workers)
        both = {"exceedance": chances.values, "joint_probability": joint}
        found = chances.copy(data=joint >= probability).rename("excursion")
        return found.assign_coords({name: (found.dims, values) for name, values in both.items()})

    def suggest_samples(
        self,
        candidates: Any,
        count: int = 10,
        *,
        goal: str | float = "map",
        cells: Any = None,
        area: Any = 1.0,
        covariates: Any = None,
        close: bool = False,
    ) -> pd.DataFrame:
        """Where to measure next, or with `close`, which stations could go.

        Parameters
        ----------
        candidates, covariates
            The places that could be measured, as for `predict`.
        count : int
            How many to choose.
        goal : "map", "total" or float
            What to lower: the mean variance of the map's cells, the variance of their total, or for
            a threshold the mean of p(1 − p), where p is a cell's chance of exceeding it.
        cells : DataFrame or array_like, optional
            The map's cells, if they are not the candidates themselves.
        area : float, str or array_like
            Of each cell, as for `total`.
        close : bool
            Rank all the stations of the data instead. A station is all the rows at one place.

        Returns
        -------
        DataFrame
            The chosen rows, best first, with the ``variance_removed`` by each after those before
            it, and the ``share_left`` of the goal. With `close`, each station's place, the
            ``variance_added`` by closing it alone, and that as a ``share``; the least comes first.
            These hold the parameters at their estimates.
        """
        if isinstance(goal, str):
            one_of("goal, unless it is a threshold,", goal, ("map", "total"))
        goal = goal if isinstance(goal, str) else as_fitted(cast("Fit", self), goal)
        if isinstance(self.data, PointPattern):
            raise ValueError("A point pattern is seen in its whole window, so it has no samples.")
        if cells is not None and covariates is not None:
            raise ValueError("With cells, both tables must hold their own covariates as columns.")
        rows = self.data.given_rows(candidates := as_pandas(candidates), covariates)
        n, mapped = len(rows), candidates if cells is None else as_pandas(cells)
        rows = rows if cells is None else rows.then(self.data.given_rows(mapped, None))
        shares = np.zeros(len(rows))
        shares[n * (cells is not None) :] = as_areas(
            mapped, area, len(rows) - n * (cells is not None)
        )
        with limited_blas(self._workers.cores):
            parts = self.aimed(rows, 1, Aim(checked=False, at_estimate=True)).linearised()
            inside = parts[0].inside
            if not shares[inside].any():
                raise ValueError("No cell of the map has both a prediction and an area.")
            aims = design.goals(parts, goal, shares[inside], _places(rows)[inside])
            doubt = sum(aim.doubt for aim in aims)
            if close:
                return self._closings(parts, aims, doubt)
            index = np.flatnonzero(inside)
            if (count := as_count("count", count)) > (free := index < n).sum():
                raise ValueError(f"count is {count}, but only {free.sum()} candidates can be used.")
            chosen, gains = design.best(parts, aims, free, count, self._workers.progressbar)
        table = candidates if has_geometry(candidates) and hasattr(candidates, "columns") else None
        table = pd.DataFrame(joined(self.data, candidates, None)) if table is None else table
        left = 1 - np.cumsum(gains) / doubt
        return table.iloc[index[chosen]].assign(variance_removed=gains, share_left=left)

    def _closings(
        self, parts: list[Linearised], aims: list[design.Goal], doubt: float
    ) -> pd.DataFrame:
        frame, present = self.structure.frame, self.data.present
        points, station = np.unique(self.data.points, axis=0, return_inverse=True)
        each = zip(parts, aims, strict=True)
        lost = np.sum([design.losses(*both, station.ravel(), points) for both in each], axis=0)
        used, first = np.unique(station.ravel()[present], return_index=True)
        labels = np.asarray(self.data.row_labels)[present][first]
        table = pd.DataFrame(frame.to_user(points[used]), labels, frame.user_names)
        table = table.assign(variance_added=lost[used], share=lost[used] / doubt)
        return table.sort_values("variance_added", kind="stable")


def _places(rows: Rows) -> Array:
    return rows.points if rows.points.size or rows.presence is None else rows.presence.points
