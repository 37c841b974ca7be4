"""The keys of `problem=game`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from fwcli.core.domain import Box, Domain
from fwcli.core.errors import InputError, require, unknown
from fwcli.core.settings import PATH, Settings, Sources
from fwcli.formulas import Definitions
from fwcli.problems.game.problem import Game
from fwcli.problems.regions.region import domain_of
from fwcli.problems.scalar import FORMULA_OR_FUNCTION, Given, Scalar, box_of

# Its value is −0.48: the opponent plays 0.2, and the player 1 or −1.
EXAMPLE = "5*x*y - 2*x^2 - 2*x*y^2 - y", {"y": [-1.0, 1.0]}, {"x": [-1.0, 1.0]}


@dataclass(frozen=True)
class GameSettings(Settings):
    problem = Game

    loss: str | None = field(default=None, metadata=FORMULA_OR_FUNCTION)
    player: dict[str, list[float]] | None = None
    opponent: dict[str, list[float]] | None = None
    integers: list[str] | None = None
    region: list[str] | None = None
    define: dict[str, str | float] | None = None
    data: str | None = field(default=None, metadata=PATH)
    sheet: str | None = None
    entries: Literal["losses", "gains"] = "losses"

    def build(self, sources: Sources) -> Game:
        posed = self.loss, self.player, self.opponent
        if self.data is not None:
            require(
                not any([*posed, self.integers, self.region, self.define]),
                "problem.data is a whole matrix game. Drop it, or else the loss and the ranges.",
            )
            return self._matrix(self.data, sources)
        require(self.entries == "losses", "problem.entries is about a table. Set problem.data.")
        text = self.loss or EXAMPLE[0]
        ranges = (
            posed[1:] if self.loss else (self.player or EXAMPLE[1], self.opponent or EXAMPLE[2])
        )
        places = {"problem.player": ranges[0], "problem.opponent": ranges[1]}
        boxes = {label: box_of(own, label) for label, own in places.items()}
        given = Given(text, "problem.loss", self.define, sources)
        loss = given.scalar({label: box.names for label, box in boxes.items()})
        for name in set(self.integers or ()) - set(loss.names):
            raise unknown("coordinate in problem.integers:", name, loss.names)
        player, opponent = (
            self._domain(box, loss.names, given.definitions) for box in boxes.values()
        )
        return Game(loss, player, opponent)

    def _domain(self, box: Box, names: list[str], definitions: Definitions) -> Domain:
        """The box, with the constraints that speak of its coordinates."""
        own = []
        for text in map(definitions.written_out, self.region or ()):
            used = set(definitions.names_in(text))
            if used & set(box.names) or not used & set(names):
                require(
                    not used & set(names) - set(box.names),
                    f"problem.region has '{text}', which ties one side's choice to the other's. "
                    "Each constraint must name the coordinates of one side alone.",
                )
                own.append(text)
        return domain_of(box, own, [name for name in self.integers or () if name in box.names])

    def _matrix(self, path: str, sources: Sources) -> Game:
        """A row for each of the player's choices. A first column of words names them."""
        table = sources.table(path, self.sheet)
        named = table.names[0] not in table.numeric_names()
        unheaded = table.names == [f"x{j + 1}" for j in range(len(table.names))]
        require(
            not (named and unheaded),
            f"{path} has numbers in its first line, which may be headings or losses. Head each "
            "column with a word, such as bid_1.",
        )
        columns = table.names[named:]
        require(
            columns and len(table), f"{path} has no numbers. Give one for each pair of choices."
        )
        matrix = np.column_stack([table.numbers(name) for name in columns])
        for row, column in np.argwhere(~np.isfinite(matrix)):
            raise InputError(
                f"{table.locate(row)}, column '{columns[column]}' needs a finite number."
            )
        matrix = matrix if self.entries == "losses" else -matrix
        rows = table.words(table.names[0]) if named else [str(n + 1) for n in range(len(table))]
        loss = Scalar(
            lambda row, column: matrix[np.int_(row) - 1, np.int_(column) - 1],
            ["row", "column"],
            path,
        )
        player, opponent = (
            domain_of(Box(1, count, [name]), None, [name])
            for count, name in zip(matrix.shape, loss.names, strict=True)
        )
        return Game(loss, player, opponent, (rows, columns))
