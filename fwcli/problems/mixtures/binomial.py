"""Binomial mixtures: successes y_i ~ Binomial(trials_i, x)."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.errors import require
from fwcli.engine.rows.compress import gauss_rules
from fwcli.engine.rows.family import Family, exponential
from fwcli.problems.mixtures.checks import check_rows
from fwcli.problems.mixtures.mixture import Mixture, MixtureSettings
from fwcli.problems.mixtures.poisson import (
    Poisson,
    count_cells,
    count_density,
    one_column,
    whole_numbers,
)
from fwcli.problems.mixtures.tabulated import by_rows


@dataclass(frozen=True, eq=False)
class Binomial(Family):
    """φ is the product of two Poisson ones: of the successes at x, and the failures at 1 − x."""

    successes: Values
    trials: Values

    @functools.cached_property
    def _wins(self) -> Poisson:
        return Poisson(self.successes, self.trials)

    @functools.cached_property
    def _losses(self) -> Poisson:
        return Poisson(self.trials - self.successes, self.trials)

    @property
    def modes(self) -> Points:
        return self._wins.modes

    @functools.cached_property
    def scales(self) -> Points:
        return np.minimum(self._wins.scales, self._losses.scales)

    @functools.cached_property
    def rounding(self) -> float:  # type: ignore[override]
        """The last term is for the rounding of 1 − x."""
        return self._wins.rounding + self._losses.rounding + 16 * float(self.trials.max()) ** 0.5

    def log_peaks(self) -> Values:
        both = Poisson(self.trials, self.trials)
        return self._wins.log_peaks() + self._losses.log_peaks() - both.log_peaks()

    def log_ratio(self, points: Points, origin: Points | None = None) -> Array:
        mirror = np.ones((1, 1)) if origin is None else 1 - origin
        logs = self._wins.log_ratio(points, origin)
        return np.add(logs, self._losses.log_ratio(-points, mirror), out=logs)

    def derivatives(self, points: Points) -> tuple[Array, Array, Array]:
        wins, losses = self._wins.inside(points), self._losses.inside(1 - points)
        logs = self._wins.log_ratio(wins)
        logs += self._losses.log_ratio(losses)
        inverses = 1 / np.hstack([wins, -losses])
        counts = np.array([self.successes, self._losses.counts])
        return exponential(logs), (inverses @ counts)[None], (-(inverses**2) @ counts)[None, None]

    def reach(self, depth: float | Values) -> tuple[Points, Points]:
        wins, losses = self._wins.reach(depth), self._losses.reach(depth)
        return np.maximum(wins[0], 1 - losses[1]), np.minimum(wins[1], 1 - losses[0])

    def compressed(self, weights: Values) -> tuple[Family, Values] | None:
        """Rows are alike in their rarer outcome's count, and in its log odds."""
        nodes, shares, failures = [], [], self.trials - self.successes
        for flipped in (False, True):
            side = np.flatnonzero((self.successes > failures) == flipped)
            rare = (failures if flipped else self.successes)[side]
            odds = np.log((rare + 1) / (self.trials[side] - rare + 1))
            if len(side):
                (rare, odds), mass, raw = gauss_rules(
                    count_cells(rare, odds), [rare, odds], weights[side]
                )
                common = np.maximum((rare + 1) * np.exp(-odds) - 1, 0)
                nodes += [
                    Binomial(common if flipped else rare, rare + common),
                    self.take(side[raw]),
                ]
                shares += [mass, weights[side[raw]]]
        return functools.reduce(Binomial.joined, nodes), np.concatenate(shares)

    def log_envelope(self, centres: Points, real: Points, imaginary: Points) -> Array:
        wins = self._wins.log_envelope(centres, real, imaginary)
        return wins + self._losses.log_envelope(1 - centres, real, imaginary)

    def density(
        self, atoms: Points, mass: Values, weights: Values
    ) -> tuple[Values, Values, Values]:
        def at_most(top: float, trials: Values) -> Values:
            return scipy.stats.binom.cdf(top, trials, atoms).T @ mass

        return count_density(self.successes, self.trials, weights, at_most)


class BinomialMixture(Mixture):
    """The distribution of the probability x from successes ~ Binomial(trials, x)."""

    _unknowns = "probabilities"

    @by_rows("successes", "trials", "weights")
    def __init__(
        self,
        successes: ArrayLike,
        trials: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        bounds: ArrayLike | None = None,
    ) -> None:
        y = whole_numbers("successes", successes)
        size = whole_numbers("trials", trials, (len(y),))
        check_rows("successes", y <= size, "the successes must not exceed the trials")
        super().__init__(Binomial(y, size), weights, bounds)
        inside = self.domain.lower[0] >= 0 and self.domain.upper[0] <= 1
        require(inside, "A probability lies in [0, 1]. Give bounds within it.")


@dataclass(frozen=True)
class BinomialSettings(MixtureSettings):
    problem = BinomialMixture

    trials_column: str | None = None

    def noise_columns(self) -> dict[str, Sequence[str]]:
        require(
            self.trials_column or not self.data,
            "A binomial mixture needs each row's number of trials. Set problem.trials_column.",
        )
        return {"trials": [self.trials_column] if self.trials_column else []}

    def simulate(self, rng: np.random.Generator) -> dict[str, Values]:
        trials = rng.integers(10, 41, (self.n, 1))
        return {
            "y": rng.binomial(trials, rng.choice([0.15, 0.5, 0.8], (self.n, 1))),
            "trials": trials,
        }

    def mixture(self, y: Values, weights: Values | None, **noise: Values) -> Mixture:
        trials = noise["trials"][:, 0]
        return BinomialMixture(one_column(y), trials, weights=weights, bounds=self.bounds)
