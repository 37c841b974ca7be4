"""The mixture of a user's own likelihood."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Values
from fwcli.core.domain import Box
from fwcli.core.errors import InputError, require, unknown
from fwcli.core.given import named_columns
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns
from fwcli.core.view import View
from fwcli.formulas import names_in, parse, refusal
from fwcli.problems.mixtures import mixture
from fwcli.problems.mixtures.checks import as_floats
from fwcli.problems.mixtures.user import pictures
from fwcli.problems.mixtures.user.family import UserFamily
from fwcli.problems.mixtures.user.formula import FormulaUnits, logarithm
from fwcli.problems.mixtures.user.function import FunctionUnits, columns_of
from fwcli.problems.mixtures.user.likelihood import UserLikelihood
from fwcli.problems.mixtures.user.units import Units, shared

Model = str | Callable[..., Any]

# A sound fit often leaves a few hundredths of its weight at the end of a range, but seldom this.
PRESSED = 0.2
NOT_A_LOG = (
    "problem.log_likelihood is never negative at the atoms or the ends of the ranges. If it is "
    "the likelihood itself, give it as problem.likelihood; if it is a loss, change its sign."
)


class Located(dict[str, Values]):
    """Columns that can say where in a file each row is."""

    locate: Callable[[int], str]


class Mixture(UserLikelihood, mixture.Mixture):
    """The distribution of some parameters over the rows of a table, from your own likelihood.

    `data` maps names to columns, as a dict or a DataFrame does, and `parameters` maps names to
    [low, high]. Give one of `log_likelihood` and `likelihood`, formulas in those names, and
    `function`, which takes them by name and returns a log-likelihood. Rows with the same label in
    `groups` share their parameters, and their posterior is one row, in order of first appearance.
    `weights` count the rows, or the groups if they are the same within each.
    """

    _group_labels: Columns = {}  # of the groups, for the posterior's table
    _unchosen = 0  # rows of the table that the settings left out

    def __init__(
        self,
        data: Mapping[str, ArrayLike],
        parameters: Mapping[str, Sequence[float]],
        *,
        log_likelihood: str | None = None,
        likelihood: str | None = None,
        function: Callable[..., Any] | None = None,
        groups: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        if (table := named_columns(data)) is None:
            raise InputError("data must map names to columns, as in {'y': y}.")
        box = box_of(parameters)
        key, model = one_model(
            log_likelihood=log_likelihood, likelihood=likelihood, function=function
        )
        known = [name for name in table if isinstance(name, str)]
        columns = _columns(table, known, used_columns(key, model, box.names, known))
        arrays = {name: table[name] for name in columns} | {"groups=": groups, "weights=": weights}
        rows = self._leave_out_masked(arrays, len(next(iter(columns.values()))))
        columns = {name: rows.take(values) for name, values in columns.items()}
        groups, weights = rows.take(groups), rows.take(weights)
        count = len(rows.kept) - rows.missing
        locate = data.locate if isinstance(data, Located) else functools.partial(_place, rows.kept)
        numbers = None if groups is None else _numbered(groups, count)
        for name, values in columns.items():
            for row in np.flatnonzero(np.isnan(values))[:1]:
                raise InputError(
                    f"Column '{name}' is NaN in {locate(row)}. Drop or correct the row."
                )
        units: Units
        if isinstance(model, str):
            given = parse(model, [*box.names, *columns], f"problem.{key}")
            log = logarithm(given) if key == "likelihood" else given
            units = FormulaUnits(log, f"problem.{key}", columns, box, numbers, locate)
        else:
            units = FunctionUnits(model, columns, box, numbers, locate)
        if weights is not None and numbers is not None:
            weights = _by_group(as_floats("weights", weights, (count,)), numbers, units)
        mixture.Mixture.__init__(self, UserFamily.of(units), weights, None)
        self._withdraw(units)
        self._all, self._given_as_log = units, key == "log_likelihood"

    def _bounded(self, bounds: ArrayLike | None) -> Box:
        assert isinstance(self._rows, UserFamily)
        return self._rows.units.box

    def _in_place(self, columns: dict[str, Values]) -> dict[str, Values]:
        return super()._in_place(columns) if self._all.sizes is None else columns

    def _row_counts(self) -> dict[str, Any]:
        counts = super()._row_counts()
        missing = counts["rows_missing"] - self._unchosen
        counts |= {"rows": len(self._all.rows) + missing, "rows_missing": missing}
        return counts if self._all.sizes is None else counts | {"groups": len(self._all)}

    def summary(self, measure: Measure) -> dict[str, Any]:
        summary = super().summary(measure)
        return summary | {"caution": " ".join([*self._doubts(measure), summary["caution"]])}

    def _doubts(self, measure: Measure) -> Iterator[str]:
        """Signs that the model fitted is not the one meant, of which the gap knows nothing."""
        box = self._all.box
        points = np.vstack([box.lower, box.upper, measure.atoms])
        signs = ((self._all.raw(shared(point[None])) >= 0).all() for point in points)
        if self._given_as_log and all(signs):
            yield NOT_A_LOG
        ends = (measure.atoms <= box.lower) ^ (measure.atoms >= box.upper)  # both, if it is fixed
        for name, share in zip(box.names, measure.weights @ ends, strict=True):
            if share > PRESSED:
                yield (
                    f"{share:.0%} of the weight is at an end of the range of '{name}'. Unless "
                    "that is a natural limit, widen the range, and check the model."
                )

    def tables(self, measure: Measure) -> dict[str, Columns]:
        if self._all.sizes is None:
            return super().tables(measure)
        columns = dict(self._group_labels)
        for name, values in {"rows": self._all.sizes, **self._columns(measure)}.items():
            columns[name + "_" * (name in self._group_labels)] = values
        return {self._table_name: columns}

    def views(self, measure: Measure) -> list[View]:
        assert isinstance(self._used, UserFamily)
        return pictures.views(self._used, self._used_counts / self._total, measure)


def box_of(parameters: Mapping[str, Sequence[float]]) -> Box:
    example = "as in {rate: [0.01, 50]}"
    require(
        isinstance(parameters, Mapping) and parameters,
        f"problem.parameters is not set. Name each parameter with its range, {example}.",
    )
    for name, given in parameters.items():
        ends = as_floats(f"The range of '{name}'", given)
        require(
            ends.shape == (2,) and ends[0] <= ends[1] and np.abs(ends).max() < 1e150,
            f"problem.parameters gives '{name}' the range {given}. Give [low, high], both finite, "
            f"{example}. It may span many decades.",
        )
    return Box.from_bounds(list(parameters.values()), list(map(str, parameters)))


def one_model(**ways: Any) -> tuple[str, Any]:
    """Which way of giving the model was taken, and the model."""
    given = {key: model for key, model in ways.items() if model is not None}
    keys = [f"problem.{key}" for key in given or ways]
    require(given, f"There is no model. Set {', '.join(keys[:-1])} or {keys[-1]}.")
    require(len(given) == 1, f"{' and '.join(keys)} each give a model. Keep one.")
    return given.popitem()


def used_columns(key: str, model: Model, names: Sequence[str], known: Sequence[str]) -> list[str]:
    """The names that a model uses, other than the parameters."""
    label = f"problem.{key}"
    if key == "function":
        require(callable(model), f"{label} must be a Python function.")
        wanted = columns_of(model, names, known)  # type: ignore[arg-type]
    else:
        if not isinstance(model, str):
            raise InputError(f"{label} must be a formula. Give a Python function as `function`.")
        used = [name for name in names_in(model) if name != "pi" or name in (*known, *names)]
        found = parse(model, used, label).names
        for name in (name for name in names if name not in found):
            reason = f"does not depend on '{name}'. Use it, or remove it from problem.parameters."
            raise refusal(label, model, reason)
        wanted = [name for name in used if name not in names]
    require(wanted, f"{label} uses no column. The data has: {', '.join(known)}.")
    return wanted


def _columns(
    data: Mapping[str, ArrayLike], known: list[str], names: list[str]
) -> dict[str, Values]:
    for name in (name for name in names if name not in known):
        raise InputError(f"{unknown('column', name, known)} Or add it to the parameters.")
    columns = {name: as_floats(f"Column '{name}'", data[name]) for name in names}
    shapes = {name: values.shape for name, values in columns.items()}
    longest = max(shapes.values())
    require(
        len(longest) == 1 and set(shapes.values()) <= {longest, (1,)},
        f"The columns have the shapes {shapes}. Give each one number per row, or one for all.",
    )
    require(all(map(len, columns.values())), "There are no rows. Give at least one.")
    return {name: np.broadcast_to(values, longest) for name, values in columns.items()}


def _place(kept: Array, row: int) -> str:
    return f"row {np.flatnonzero(kept)[row]} of data"


def _numbered(groups: ArrayLike, count: int) -> Array:
    """Each row's group, counted in order of first appearance."""
    labels = np.asarray(groups)
    require(labels.shape == (count,), f"groups has shape {labels.shape}. Give one label per row.")
    seen: dict[Any, int] = {}
    numbers = np.array([seen.setdefault(label, len(seen)) for label in labels.tolist()])
    require(all(label == label for label in seen), "groups has a NaN. Give every row a label.")
    return numbers


def _by_group(weights: Values, numbers: Array, units: Units) -> Values:
    own = weights[units.rows[units.firsts]]
    for row in np.flatnonzero((own[numbers] != weights) & ~np.isnan(own[numbers]))[:1]:
        raise InputError(
            f"The weight in {units.locate(int(row))} differs from that of its group's first row. "
            "A weight counts a whole group, so give all its rows the same."
        )
    return own
