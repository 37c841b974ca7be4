"""The parameter values that a design is made for: nominal ones, or a prior over them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping

import numpy as np
import scipy

from fwcli.core.arrays import Values, mesh_of
from fwcli.core.errors import InputError, require, unknown
from fwcli.core.measure import Measure
from fwcli.core.settings import Sources, Table
from fwcli.formulas import Program, parse
from fwcli.problems.design.models.factors import complete_rows, row_weights
from fwcli.problems.design.models.model import Scenarios

# A Gauss rule has at most so many nodes for each parameter, and so many points in all.
MOST_NODES, MOST_POINTS = 20, 256
# Points of less weight change no digit that matters, and may lie where the model is undefined.
LEAST_WEIGHT = 1e-6

_CALL = re.compile(r"\s*(\w+)\s*\((.*),(.*)\)\s*")
_ARGUMENTS = {
    "normal": "mean, sd",
    "lognormal": "meanlog, sdlog",
    "uniform": "low, high",
    "loguniform": "low, high",
    "gamma": "shape, rate",
    "beta": "a, b",
}


def scenarios_of(
    nominal: Mapping[str, float], prior: str | Mapping[str, str] | None, sources: Sources
) -> Scenarios:
    """The nominal values, with those replaced that the prior has a column or distribution for."""
    for name, value in nominal.items():
        require(math.isfinite(value), f"problem.parameters gives '{name}' no finite value.")
    if not prior:
        return Scenarios(list(nominal), np.array([list(nominal.values())]), np.ones(1))
    if isinstance(prior, str):
        return _tabulated(nominal, prior, sources)
    most = int(math.log2(MOST_POINTS))
    require(
        len(prior) <= most, f"problem.prior has over {most} distributions. Give a table of draws."
    )
    count, names = (
        min(int(MOST_POINTS ** (1 / len(prior)) + 1e-9), MOST_NODES),
        [*{**nominal, **prior}],
    )
    rules = [
        _rule(name, prior[name], count)
        if name in prior
        else (np.array([nominal[name]]), np.ones(1))
        for name in names
    ]
    weights = mesh_of([weights / weights.sum() for _, weights in rules]).prod(axis=1)
    kept = weights >= LEAST_WEIGHT
    values = mesh_of([nodes for nodes, _ in rules])[kept]
    return Scenarios(names, values, weights[kept] / weights[kept].sum())


@np.errstate(all="ignore")
def _rule(name: str, text: str, count: int) -> tuple[Values, Values]:
    """The Gauss rule of a distribution, exact for polynomials of degree below 2·count."""
    label = f"problem.prior.{name}"
    if not (call := _CALL.fullmatch(text)):
        known = ", ".join(f"{kind}({arguments})" for kind, arguments in _ARGUMENTS.items())
        raise InputError(f"{label} is {text!r}. Give one of {known}, in quotes.")
    if (kind := call[1].lower()) not in _ARGUMENTS:
        raise unknown(f"distribution in {label}:", call[1], _ARGUMENTS)
    a, b = (Program([parse(part, [], label)], [])([]).item() for part in call.groups()[1:])
    needs = {
        "a positive second number": b > 0 or kind == "uniform",
        "a positive first number": a > 0 or kind not in ("loguniform", "gamma", "beta"),
        "low below high": a < b or "uniform" not in kind,
    }
    for need in (need for need, met in needs.items() if not met):
        raise InputError(f"{label} is {text!r}, but {kind}({_ARGUMENTS[kind]}) needs {need}.")
    orders = np.arange(count)
    if (
        kind == "gamma"
    ):  # from the Jacobi matrix: SciPy's Laguerre weights overflow for a large shape
        beside = np.sqrt(orders[1:] * (orders[1:] + a - 1))
        nodes, vectors = scipy.linalg.eigh_tridiagonal(2 * orders + a, beside)
        nodes, weights = nodes / b, vectors[0] ** 2
    elif kind == "beta":
        nodes, weights = scipy.special.roots_sh_jacobi(count, a + b - 1, a)
    elif "normal" in kind:
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        nodes = a + b * nodes
    else:
        nodes, weights = np.polynomial.legendre.leggauss(count)
        low, high = np.log([a, b]) if kind == "loguniform" else (a, b)
        nodes = low + (high - low) * (nodes + 1) / 2
    nodes = np.exp(nodes) if kind.startswith("log") else nodes
    usable = np.isfinite(nodes).all() and 0 < weights.sum() < math.inf
    require(usable, f"{label} is {text!r}, whose numbers are too large. Give a table of draws.")
    return nodes, weights


def _tabulated(nominal: Mapping[str, float], path: str, sources: Sources) -> Scenarios:
    table = sources.table(path)
    headings = _headings(table, list(nominal))
    weights = row_weights(table, path, list(headings.values()))
    columns = [n for n in table.numeric_names() if n in headings.values() or n.lower() != "weight"]
    for name in (name for name in columns if nominal and name not in headings.values()):
        raise InputError(f"{path}: {unknown('parameter', name, nominal)}")
    require(columns, f"{path} has no column of numbers. Give one for each parameter.")
    names = list(nominal) or columns
    headings = headings or dict(zip(columns, columns, strict=True))
    values = [
        table.numbers(headings[n]) if n in headings else np.full(len(table), nominal[n])
        for n in names
    ]
    cells = np.column_stack([*values, weights])
    cells = cells[complete_rows(table, cells, path)]
    prior = Measure(cells[:, :-1], cells[:, -1]).tidied()
    return Scenarios(names, prior.atoms, prior.weights)


def _headings(table: Table, names: list[str]) -> dict[str, str]:
    """The column of each parameter that has one. Beside a parameter `k`, `K` has not k's."""
    headings = {name: name for name in names if name in table.names}
    for name in (name for name in names if name not in headings and table.has(name)):
        if (heading := table.find(name)) not in names:
            require(
                heading not in headings.values(),
                f"The prior's column '{heading}' fits more than one of the parameters "
                f"{', '.join(names)}. Spell it as the one that is meant.",
            )
            headings[name] = heading
    return headings
