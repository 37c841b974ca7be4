"""Sequences indexed by the iteration: sample sizes, difference steps, numbers of terms."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeAlias

from fwcli.core.errors import require, unknown

ScheduleSetting: TypeAlias = float | dict[str, float | None]
# For a schedule whose usual entries depend on the problem: an entry left at `preset` is the usual.
PresetSetting: TypeAlias = float | dict[str, float | Literal["preset"] | None] | None
PRESET: dict[str, Any] = dict.fromkeys(("scale", "power", "offset", "cap"), "preset")


@dataclass(frozen=True)
class Schedule:
    """scale·(k + offset)^power, which stops growing, or shrinking, at `cap`."""

    scale: float = 1.0
    power: float = 0.0
    offset: float = 1.0
    cap: float | None = None

    @classmethod
    def parse(cls, setting: ScheduleSetting, key: str, below: float = math.inf) -> Schedule:
        """From a number or a mapping; every term must be positive and less than `below`."""
        given = dict(setting) if isinstance(setting, Mapping) else {"scale": setting}
        names = [field.name for field in fields(cls)]
        for name in given.keys() - names:
            raise unknown(f"key in the schedule {key}:", name, names)
        numbers = {name: float(value) for name, value in given.items() if value is not None}
        schedule = cls(**numbers)
        for name, value in numbers.items():
            require(
                math.isfinite(value) and (value > 0 or name == "power"),
                f"{key} is an impossible schedule: its {name} is {value:g}. "
                f"Give a finite{'' if name == 'power' else ', positive'} number.",
            )
        require(
            below == math.inf or max(schedule.at(0), schedule.at(10**300)) < below,
            f"{key} is an impossible schedule: every term must stay below {below:g}. "
            "Lower its scale, or give it a cap.",
        )
        return schedule

    def amended(self, setting: PresetSetting, key: str, below: float = math.inf) -> Schedule:
        """This preset, changed as the setting asks. Its cap keeps its ratio to the scale."""
        if setting is None:
            return self
        given: dict[str, Any] = dict(setting) if isinstance(setting, dict) else {"scale": setting}
        usual = dict(vars(self))
        if self.cap is not None and given.get("scale") not in (None, "preset"):
            usual["cap"] *= given["scale"] / self.scale
        entries = {name: usual.get(name) if v == "preset" else v for name, v in given.items()}
        return self.parse(entries, key, below)

    def at(self, iteration: int) -> float:
        try:
            term = self.scale * (iteration + self.offset) ** self.power
        except OverflowError:
            term = math.inf
        if self.cap is None:
            return term
        return min(term, self.cap) if self.power >= 0 else max(term, self.cap)

    def count(self, iteration: int) -> int:
        """The term, rounded up to a whole number."""
        return max(1, math.ceil(round(self.at(iteration), 9)))
