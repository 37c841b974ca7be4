"""Signs that the model fitted is not the one meant, of which the gap knows nothing."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fwcli.core.measure import Measure
from fwcli.core.rounding import ROUNDING
from fwcli.formulas.language.expression import COMPARISONS, ordered
from fwcli.problems.mixtures.user.adjusted import Selection
from fwcli.problems.mixtures.user.cases import Cases
from fwcli.problems.mixtures.user.family import UserFamily
from fwcli.problems.mixtures.user.responses import Response
from fwcli.problems.mixtures.user.specification import Specification
from fwcli.problems.mixtures.user.units import Units, shared

# A sound fit often leaves a few hundredths of its weight at the end of a range, but seldom this.
PRESSED = 0.2
# A fit under which rows are seen this seldom has run off to where none would be.
SELDOM_SEEN = 0.01
NOT_A_LOG = (
    "problem.log_likelihood is never negative at the atoms or the ends of the ranges. If it is "
    "the likelihood itself, give it as problem.likelihood; if it is a loss, change its sign."
)
JUMPS = (
    "'{name}' is inside a comparison. If the likelihood jumps there, the search cannot see it, and "
    "the estimate and its error mean little. Smooth the jump with logistic, or sweep over values."
)
CAPPED = (
    "The quantities' intervals assume that the truth has no more atoms than problem.max_atoms. If "
    "it is smooth they may be far too narrow, above all for a share. Without the cap they are not."
)
UNEVEN = (
    "The limits in `truncated` differ by row. The fit takes the rows that were seen to have one "
    "distribution whatever their limits. If the limits chose which subjects were seen, use entry= "
    "or problem.selection."
)


def of(units: Units, said: Specification, cases: Cases | None, measure: Measure) -> Iterator[str]:
    box = units.box
    points = np.vstack([box.lower, box.upper, measure.atoms])
    signs = ((units.raw(shared(point[None])) >= 0).all() for point in points)
    if said.key == "log_likelihood" and all(signs):
        yield NOT_A_LOG
    if cases is not None and cases.uneven_limits:
        yield UNEVEN
    log = said.log if cases is None else cases.log
    tests = [part.names for part in ordered([log] if log else []) if part.operation in COMPARISONS]
    for name in (name for name in said.shared if any(name in used for used in tests)):
        yield JUMPS.format(name=name)
    ends = (measure.atoms <= box.lower) ^ (measure.atoms >= box.upper)  # both, if it is fixed
    for name, share in zip(box.names, measure.weights @ ends, strict=True):
        if share > PRESSED:
            yield (
                f"{share:.0%} of the weight is at an end of the range of '{name}'. Unless "
                "that is a natural limit, widen the range, and check the model."
            )


def of_selection(selection: Selection, measure: Measure) -> Iterator[str]:
    if (chance := math.exp(selection.objective(measure))) < SELDOM_SEEN:
        yield (
            f"The fit gives a typical row a chance of {chance:.2g} of being seen. Most of its "
            "weight is then where the data say next to nothing. Narrow the ranges."
        )


def of_arguments(
    family: UserFamily, responses: Sequence[Response], cases: Cases | None
) -> Iterator[str]:
    """A negative mean or a chance above 1 at a unit's own best fit.

    Mostly these make the likelihood undefined. With a count of 0 they make it greater than 1
    instead, which draws the best fit there.
    """
    if cases is None:
        return
    units, points = family.units, family.modes.T[:, None]
    for response, observed in zip(responses, cases.observed, strict=True):
        signed = response.distribution.signed
        for name, values in zip(signed, units.values([*signed.values()], points), strict=True):
            values = np.broadcast_to(values, (1, len(units.rows)))[0]
            for row in np.flatnonzero((values < -ROUNDING) & observed[units.rows])[:1]:
                unit = int(np.searchsorted(units.firsts, row, "right")) - 1
                yield (
                    f"In {response.text!r}, {name} is {values[row]:.3g} for "
                    f"{units.locate(int(units.rows[row]))} at {units.describe(family.modes[unit])}"
                    ". It cannot be negative. Use exp or logistic, or narrow the ranges."
                )
