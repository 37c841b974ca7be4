"""Which records are levels, of which output, and the table as a model of those levels reads it."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.errors import InputError
from fwcli.core.settings import logger
from fwcli.formulas import Definitions
from fwcli.formulas.language.parser import indicated, split
from fwcli.problems.mixtures.user.dosing.doses import Doses
from fwcli.problems.mixtures.user.dosing.records import OBSERVATION, OTHER, OUTPUTS

LOST = -99  # Pmetrics' level that was planned and not measured
ASSAY = ("C0", "C1", "C2", "C3")  # its coefficients of an assay's error
# Columns that say something of a level which only the model can act on, with how it can.
UNHEEDED = {
    **dict.fromkeys(("BLQ", "BQL", "BLOQ"), "add left_censored={name} == 1 to the model"),
    "C0": "write the sd as in C0 + C1*OUT + C2*OUT^2 + C3*OUT^3",
}
UNHEEDED["C1"] = UNHEEDED["C0"]


class Levels:
    """The table, in which covariates are filled in and only a level's row has a response.

    It meets `fwcli.core.settings.Table`. `used` are the columns that the likelihood names, and
    `responses` those before a ~, if it has that form.
    """

    def __init__(
        self, doses: Doses, time: str, used: Sequence[str], responses: Sequence[str] | None
    ) -> None:
        self.records = records = doses.records
        self.time_column, self._used = time, {name.upper() for name in used}
        used = [name for name in used if records.table.has(name)]
        measured = _measured(doses, time, used) if responses is None else responses
        self._measured = {records.table.find(name) for name in measured if name in used}
        self.taken = (records.kinds == OBSERVATION) & (records.item("MDV") == 0)
        self.taken &= ~doses.given | self._on_dose_rows(doses)
        filled = [~np.isnan(self._response(name)) for name in self._measured]
        self.taken &= np.any(filled, axis=0) if filled else False
        self.rows = self.taken.copy()  # those that the model is evaluated on
        if responses is not None:  # the others are predicted
            self.rows |= np.isin(records.kinds, (OBSERVATION, OTHER)) & ~doses.given
        for name, advice in UNHEEDED.items():
            if name not in self._used and records.item(name, self.taken).any():
                logger.warning(
                    "Column %s is not used. To use it, %s.", name, advice.format(name=name)
                )

    def __getattr__(self, name: str) -> Any:
        if name == "records":  # not yet there, while it is being copied
            raise AttributeError(name)
        return getattr(self.records.table, name)

    def __len__(self) -> int:
        return len(self.records.table)

    def _on_dose_rows(self, doses: Doses) -> bool:
        """Whether a dose's row may have a level too. Zeros on all of them only fill the column."""
        records = self.records
        if records.table.has("EVID") or not doses.given.any():
            return False
        rows = doses.given & (records.item("MDV") == 0)
        filled = np.any(
            [rows & False, *(records.item(n, rows) != 0 for n in self._measured)], axis=0
        )
        if doses.given.all() and filled.any() and filled[~records.opens].all():
            column = next(iter(doses.amounts))
            raise InputError(
                f"Every row has a dose in '{column}', and a level too. If that is each subject's "
                f"one dose at time 0, give it as in problem.initial: {{gut: {column}}}. If each "
                "row is a new dose, put the doses in rows of their own."
            )
        if records.layout == "NONMEM":
            reason = (
                "NONMEM takes no level from a dose's row. Give it a row of its own, or set MDV to 1"
            )
            records.refuse(filled, reason)
        return bool(filled.any())

    def _response(self, name: str) -> Values:
        values = self.records.numbers(name, self.taken)
        return np.where(values == LOST, np.nan, values) if name.upper() == "OUT" else values

    def spread(self, values: Array, empty: Any) -> Array:
        """From the records to the table's rows."""
        column = np.full(len(self), empty, dtype=values.dtype)
        column[self.records.rows] = values
        return column

    def numbers(self, name: str, rows: Array | None = None) -> Values:
        return self.spread(self.column(name), np.nan)

    def column(self, name: str) -> Values:
        """Over the records."""
        records, name = self.records, name if indicated(name) else self.records.table.find(name)
        if name in self._measured:
            return self._response(name)
        if self.is_time(name):
            return records.times
        if name.upper() == "CENS":
            codes = records.item(name, self.taken)
            records.refuse(~np.isin(codes, (-1, 0, 1)), "the codes known are 0, 1 and -1", name)
            return codes
        if name.upper() in ASSAY and records.layout == "Pmetrics":  # the last set of each output
            values = records.numbers(name)
            keys = list(zip(records.subjects, np.maximum(records.item("OUTEQ"), 1), strict=True))
            last = {key: value for key, value in zip(keys, values, strict=True) if value == value}
            found = np.array([last.get(key, np.nan) for key in keys])
            records.refuse(self.taken & np.isnan(found), "the model needs this coefficient", name)
            return found
        return records.covariate(name)

    def is_time(self, name: str) -> bool:
        return self.has(name) and self.find(name) == self.time_column

    def words(self, name: str) -> list[str]:
        return self.spread(self.records.carried(name), "").tolist()

    def locate(self, row: int) -> str:
        return self.records.where(row)

    def statements(
        self, texts: Sequence[str], definitions: Definitions, states: Sequence[str]
    ) -> list[str]:
        """The model's statements, with what the standard columns say of their rows."""
        records, options = self.records, [list[str]() for _ in texts]
        if records.table.has("CENS") and "CENS" not in self._used:
            for code, key in ((1, "left_censored"), (-1, "right_censored")):
                if (self.column("CENS") == code).any():
                    for own in options:
                        own.append(f"{key}={records.table.find('CENS')} == {code}")
        sides = [split(text, "~")[0] for text in texts]
        for side in dict.fromkeys(sides):
            lines = [at for at, own in enumerate(sides) if own == side]
            named = [definitions.names_in(texts[at]) for at in lines]
            shares_column = len(set(sides)) == 1 or len(lines) > 1
            if shares_column and not any(re.search(r"\bwhere\s*=", texts[at]) for at in lines):
                for at, condition in zip(lines, self._outputs(named, states), strict=False):
                    options[at].append(f"where={condition}")
        ended = (text.rstrip() for text in texts)
        return [
            f"{text[:-1]}, {', '.join(own)})" if own and text.endswith(")") else text
            for text, own in zip(ended, options, strict=True)
        ]

    def _outputs(self, named: Sequence[Collection[str]], states: Sequence[str]) -> list[str]:
        """For the statements about one column, given the names in each: which rows each is for."""
        records, name = self.records, self.records.first_of(*OUTPUTS)
        if name is None or name in self._used:
            return []
        codes, column = records.covariate(name), records.table.find(name)
        hint = (
            f"Give a statement for each output, and if need be its rows as in where={column} == 2"
        )
        if len(named) == 1:
            self.require_one_output(hint)
            return []
        if name == "CMT":  # a statement is for the state that it alone names
            own = [
                [
                    at + 1
                    for at, s in enumerate(states)
                    if s in names and sum(s in n for n in named) == 1
                ]
                for names in named
            ]
        else:
            own = [[at + 1] for at in range(len(named))]
        records.refuse(
            self.taken & ~np.isin(codes, [code for some in own for code in some]),
            f"no statement of problem.model is for this output. {hint}",
            name,
        )
        return [" + ".join(f"({column} == {code})" for code in some) or "0" for some in own]

    def require_one_output(self, hint: str) -> None:
        records, name = self.records, self.records.first_of(*OUTPUTS)
        if name is not None and name not in self._used:
            codes = records.covariate(name)
            other = self.taken & (codes != 0)
            other &= codes != codes[np.argmax(other)]
            records.refuse(other, f"this level is of another output than the first. {hint}", name)

    def refuse_unheeded(self, *names: str) -> None:
        for name in (n for n in names if self.records.table.has(n) and n not in self._used):
            codes = self.column(name) if name == "CENS" else self.records.item(name, self.taken)
            self.records.refuse(codes != 0, "the likelihood must use this column", name)


def _measured(doses: Doses, time: str, used: Sequence[str]) -> list[str]:
    """A likelihood's responses: DV or OUT, or else the columns that doses leave empty."""
    records = doses.records
    if standard := [name for name in used if name.upper() in ("DV", "OUT")]:
        return standard
    others = [name for name in used if name.upper() != time.upper() and name not in doses.amounts]
    return [name for name in others if not records.item(name, doses.given).any()] or others
