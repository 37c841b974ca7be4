"""Equal forms of some common expressions, which keep more digits and have closer bounds."""

from __future__ import annotations

from fwcli.formulas.language.expression import (
    ONE,
    ZERO,
    Expression,
    add,
    base_of,
    call,
    coefficient,
    multiply,
    number,
    rebuilt,
)


def log_of(argument: Expression) -> Expression:
    """log(argument), with log(1 + e^u) as one function wherever it hides."""
    if (inner := argument - 1).operation == "exp":
        return call("softplus", inner.arguments[0])
    for sign, chance in ((-1, argument), (1, 1 - argument)):
        if (odds := _log_odds(chance)) is not None:
            return -call("softplus", sign * odds)
    return call("log", argument)


def _log_odds(chance: Expression) -> Expression | None:
    """u, if this is logistic(u), 1/(1 + e^(−u)) or e^u/(1 + e^u)."""
    if chance.operation == "logistic":
        return chance.arguments[0]
    for below, times in map(base_of, chance.parts("product")):
        if times == -1 and (odds := below - 1).operation == "exp":
            above = chance * below
            return (
                -odds.arguments[0] if above is ONE else odds.arguments[0] if above is odds else None
            )
    return None


def entire(expression: Expression) -> Expression:
    """With (e^u − e^v)/(u − v) as one function, which has no 0/0, for bounds and values only.

    Compartment models have it wherever two rates may meet.
    """
    return rebuilt(
        expression, lambda node: _cancelled(node) if node.operation == "product" else node
    )


def _cancelled(product: Expression) -> Expression:
    for factor in product.arguments:
        base, times = base_of(factor)
        if (exponents := _exponents(base)) is None:
            continue
        gap = _factored(exponents[0] - exponents[1])
        for divisor, other in map(base_of, product.arguments):
            if times * other < 0 and (rest := _quotient(gap, divisor)) is not None:
                equal = multiply(divisor, rest, call("exp_slope", *exponents))
                return multiply(*(equal**times if f is factor else f for f in product.arguments))
    return product


def _exponents(difference: Expression) -> tuple[Expression, Expression] | None:
    """u and v, if this is e^u − e^v."""
    if difference.operation == "expm1":
        return difference.arguments[0], ZERO
    terms = dict(map(coefficient, difference.parts("sum")))
    if len(difference.parts("sum")) != 2 or terms.keys() != {1, -1}:
        return None
    logs = [
        ZERO if t is ONE else t.arguments[0] if t.operation == "exp" else None
        for t in (terms[1], terms[-1])
    ]
    return None if logs[0] is None or logs[1] is None else (logs[0], logs[1])


def _factored(total: Expression) -> tuple[Expression, ...]:
    """The factors that all its terms share, and the sum of what is left."""
    terms = total.parts("sum")
    common = [
        f
        for f in coefficient(terms[0])[1].parts("product")
        if all(f in t.parts("product") for t in terms)
    ]
    return *common, add(*(term / multiply(*common) for term in terms))


def _quotient(factors: tuple[Expression, ...], divisor: Expression) -> Expression | None:
    """Their product over the divisor, if one of them is a multiple of it."""
    first = coefficient(divisor.parts("sum")[0])
    for at, factor in enumerate(factors):
        for times, part in map(coefficient, factor.parts("sum")):
            ratio = number(times) / first[0]
            if (
                part is first[1]
                and add(factor, *(-ratio * t for t in divisor.parts("sum"))) is ZERO
            ):
                return multiply(ratio, *factors[:at], *factors[at + 1 :])
    return None
