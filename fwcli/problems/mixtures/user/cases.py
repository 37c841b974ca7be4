"""A model's log-likelihood on some rows, from how each was observed: exactly, or in an interval.

Each way is a case with a formula of its own. Only the cases that occur are in the result, and a
column of zeros and ones says which rows each is for.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.errors import InputError
from fwcli.formulas import Expression, Program, add, call, symbol
from fwcli.formulas.language.expression import ZERO, ordered
from fwcli.problems.mixtures.user.distributions import Distribution
from fwcli.problems.mixtures.user.responses import CHOICE, Limit, Response
from fwcli.problems.mixtures.user.units import HIDDEN

_SUPPORTS = {
    "real": "finite",
    "positive": "positive and finite",
    "not negative": "finite and not negative",
    "counts": "a whole number that is not negative",
}


class End(NamedTuple):
    """An end of the interval (low, high], with its value in each row. It may be infinite."""

    expression: Expression
    values: Values


class Cases:
    def __init__(
        self,
        responses: Sequence[Response],
        columns: Mapping[str, Values],
        locate: Callable[[int], str],
    ) -> None:
        self.columns, self._locate = dict(columns), locate
        self._count = len(next(iter(columns.values())))
        self.meant: list[Array] = []  # by response, the rows that it is about
        self.observed: list[Array] = []  # those of them that have all its columns
        self.exact: list[Array] = []  # those of them that have a plain value
        self.uneven_limits = False  # whether a truncation differs from row to row
        parts = [self._of(response) for response in responses]
        self.log = add(*(log for log, _ in parts))
        self.log_entered = add(*(entered for _, entered in parts))  # the chance of being seen

    def _value(self, expression: Expression) -> Values:
        found = Program([expression], [], list(self.columns))(self.columns.values())
        return np.broadcast_to(found[:, 0], self._count)

    def _end(self, expression: Expression) -> End:
        return End(expression, self._value(expression))

    def _column(self, values: Values) -> Expression:
        self.columns[name := f"{HIDDEN}{len(self.columns)}"] = values
        return symbol(name)

    def _only(self, rows: Array, formula: Callable[[], Expression]) -> Expression:
        if rows.all() or not rows.any():
            return formula() if rows.all() else ZERO
        return call("==", self._column(rows.astype(float)), 1) * formula()

    def _refuse(self, response: Response, wrong: Array, reason: str) -> None:
        for row in np.flatnonzero(wrong)[:1]:
            used = [name for name in self.columns if name in response.names]
            cells = ", ".join(f"{name} = {self.columns[name][row]:g}" for name in used)
            raise InputError(
                f"{self._locate(int(row))} ({cells}) cannot come from {response.text!r}: {reason}."
            )

    def _flag(self, response: Response, key: str, rows: Array) -> Array:
        if key not in response.options:
            return np.zeros(self._count, bool)
        values = self._value(response.options[key])
        wrong = rows & (values != 0) & (values != 1)
        self._refuse(response, wrong, f"{key} must be 0 or 1, as is a comparison like status == 0")
        return np.asarray(rows & (values == 1))

    def _of(self, response: Response) -> tuple[Expression, Expression]:
        """Its log-likelihood, and the log of the chance that its rows were entered at all."""
        meant = np.ones(self._count, bool)
        if "where" in response.options:
            meant = self._flag(response, "where", ~np.isnan(self._value(response.options["where"])))
        self._open_empty_ends(response)
        rows = meant.copy()
        for name in response.names.intersection(self.columns):
            rows &= ~np.isnan(self.columns[name])
        self.meant.append(meant)
        self.observed.append(rows)
        if response.family == CHOICE:
            picks = sum(self._value(outcome.observed) for outcome in response.outcomes)
            labels = [outcome.name[len(response.name) + 1 :] for outcome in response.outcomes]
            reason = f"{response.name} must be one of {', '.join(labels)}"
            self._refuse(response, rows & (picks != 1), reason)
            self.exact.append(rows)
            return self._only(rows, lambda: response.density), ZERO
        return self._ordered(response, rows)

    def _open_empty_ends(self, response: Response) -> None:
        """An interval with one empty end is open there, as R's survival package has it."""
        ends = response.low, response.high
        if ends[0] is not ends[1] and all(end.operation == "symbol" for end in ends):
            low, high = (self.columns[end.detail] for end in ends)
            self.columns[ends[0].detail] = np.where(np.isnan(low) & ~np.isnan(high), -np.inf, low)
            self.columns[ends[1].detail] = np.where(np.isnan(high) & ~np.isnan(low), np.inf, high)

    def _ordered(self, response: Response, rows: Array) -> tuple[Expression, Expression]:
        law, counts = response.distribution, response.distribution.support == "counts"
        right = self._flag(response, "right_censored", rows)
        left = self._flag(response, "left_censored", rows)
        self._refuse(response, left & right, "it is censored on both sides")
        value, high = self._end(response.low), self._end(response.high)
        self._refuse(response, rows & (value.values > high.values), "its ends are in reverse order")
        exact = rows & ~left & ~right & (value.values == high.values)
        self._check_support(response, rows, exact, value.values, high.values)
        # An interval of counts holds both its ends.
        low = self._end(response.low - 1) if counts else value
        low = End(low.expression, np.where(left, -np.inf, low.values))
        high = End(high.expression, np.where(right, np.inf, high.values))

        floor, ceiling = (self._limit(response, rows, side) for side in (-1, 1))
        self.exact.append(exact & (floor.values == -np.inf) & (ceiling.values == np.inf))
        below, beyond = value.values < floor.values, value.values > ceiling.values
        below |= (value.values == floor.values) & (counts or _strict(response.floor))
        beyond |= (value.values == ceiling.values) & (not counts and _strict(response.ceiling))
        self._refuse(response, exact & (below | beyond), "it is outside the limits in `truncated`")
        entry = End(ZERO, np.full(self._count, -np.inf))
        if "entry" in response.options:
            entry = self._end(response.options["entry"])
            early = (exact & (value.values <= entry.values)) | (
                right & (value.values < entry.values)
            )
            self._refuse(response, early, "it ends before its entry, or at the same time")

        censored = rows & ~exact
        low = self._tighter(self._tighter(low, floor, censored, 1), entry, censored, 1)
        high = self._tighter(high, ceiling, censored, -1)
        least, most = self._range(law)
        empty = np.maximum(low.values, least) >= np.minimum(high.values, most)
        self._refuse(response, censored & empty, "its interval has no chance under this family")
        log = self._only(exact, lambda: response.density) + self._between(law, censored, low, high)
        never = End(ZERO, np.full(self._count, np.inf))
        entered = self._between(law, rows, entry, never)
        return log - self._between(law, rows, floor, ceiling), entered

    def _check_support(
        self, response: Response, rows: Array, exact: Array, low: Values, high: Values
    ) -> None:
        law = response.distribution
        reason = f"a {response.family} response must be {_SUPPORTS[law.support]}"
        wrong = np.isnan(low) | np.isnan(high) | (exact & np.isinf(low))
        if law.support != "real":
            wrong |= ((low < 0) & np.isfinite(low)) | (
                exact & (low == 0) & (law.support == "positive")
            )
        if law.support == "counts":
            wrong |= (low != np.round(low)) | (high != np.round(high))
        self._refuse(response, rows & wrong, reason)
        if law.greatest is not None:
            most = self._range(law)[1]
            whole = (most >= 0) & (most == np.round(most))
            self._refuse(response, rows & ~whole, "the number of trials must be a whole number")
            self._refuse(response, rows & (low > most), "it has more successes than trials")

    def _range(self, law: Distribution) -> tuple[float, Values]:
        """The interval, open on the left, that holds all of the distribution."""
        least = {"real": -np.inf, "counts": -1.0}.get(law.support, 0.0)
        known = law.greatest is not None and law.greatest.names <= self.columns.keys()
        return least, self._value(law.greatest) if known and law.greatest else np.array([np.inf])

    def _limit(self, response: Response, rows: Array, side: int) -> End:
        """A side of the truncation, as an end of (low, high]."""
        if (limit := response.floor if side < 0 else response.ceiling) is None:
            return End(ZERO, np.full(self._count, side * np.inf))
        counts = response.distribution.support == "counts"
        end = self._end(limit.value - 1 if counts and limit.strict == (side > 0) else limit.value)
        if counts:
            self._refuse(
                response, rows & (end.values != np.round(end.values)), "a limit is not whole"
            )
        self.uneven_limits |= len(np.unique(end.values[rows])) > 1
        return end

    def _tighter(self, end: End, limit: End, rows: Array, side: int) -> End:
        """The greater of two lower ends, or with side −1 the less of two upper ends."""
        cut = side * limit.values > side * end.values
        if not cut[rows].any():
            return end
        values = np.where(cut, limit.values, end.values)
        return End(self._column(values), values)

    def _spared(self, law: Distribution, end: End, rows: Array) -> Expression:
        """An incomplete function is dear, but not at NaN, so the other rows are given that."""
        parts = ordered([law.above(end.expression)]) if rows.any() and not rows.all() else ()
        if all(part.operation != "incomplete" for part in parts):
            return end.expression
        return self._column(np.where(rows, end.values, np.nan))

    def _between(self, law: Distribution, rows: Array, low: End, high: End) -> Expression:
        """log P(low < Y ≤ high) for these rows. An end beyond the support is left out."""
        least, most = self._range(law)
        has_low, has_high = rows & (low.values > least), rows & (high.values < most)
        first, last = self._spared(law, low, has_low), self._spared(law, high, has_high)
        return add(
            self._only(has_low & has_high, lambda: call("log", law.above(first) - law.above(last))),
            self._only(has_low & ~has_high, lambda: call("log", law.above(first))),
            self._only(has_high & ~has_low, lambda: call("log", law.at_most(last))),
        )


def _strict(limit: Limit | None) -> bool:
    return limit is not None and limit.strict
