"""h and its gradient for an objective written in PyTorch or JAX.

The points join the measure as atoms of next to no weight. J's derivative in such a weight is the
first variation there, and the derivative of that in the atom's place is ∇h.
"""

from __future__ import annotations

import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.calls import takes_seed
from fwcli.core.domain import Domain
from fwcli.core.errors import InputError
from fwcli.lmo.gradient import differenced

# The weight of an added atom: too small to change J, yet not zero, where log w has no derivative.
# It is a power of two, so dividing by it is exact, and single precision still holds it.
WEIGHTLESS = 2.0**-100
# Points are added so many at a time, or as many as there are atoms, since J may cost their square.
BLOCK = 256
# JAX compiles anew for each shape, in about a second, so sizes are padded to a few, from this.
SMALLEST_SHAPE = 32


class Differentiated(ABC):
    """An objective's `value`, `variation` and `both` as functions of NumPy arrays."""

    def __init__(self, function: Callable[..., Any], domain: Domain) -> None:
        self.function, self.domain = function, domain

    @abstractmethod
    def value(self, atoms: Points, weights: Values, **seed: int) -> Any:
        """J."""

    @abstractmethod
    def derivatives(self, atoms: Points, weights: Values, slopes: bool, **seed: int) -> Array:
        """For each atom, J's derivative in its weight; then, for weightless ones, its gradient."""

    def variation(self, atoms: Points, weights: Values, points: Points, **seed: int) -> Values:
        return self._at(atoms, weights, points, False, **seed)[:, 0]

    def both(self, atoms: Points, weights: Values, points: Points, **seed: int) -> Array:
        table = self._at(atoms, weights, points, True, **seed)
        # A norm has no derivative at zero, which an atom's distance from itself always is.
        if (undefined := np.isnan(table[:, 1:]).any(axis=1)).any():
            gradient = differenced(lambda x: self.variation(atoms, weights, x, **seed), self.domain)
            table[undefined, 1:] = gradient(points[undefined])[1]
        return table

    def functions(self) -> list[Callable[..., Any]]:
        """The three, with a parameter `seed` just if the objective has one."""
        methods: list[Callable[..., Any]] = [self.value, self.variation, self.both]
        return [_seeded(method) for method in methods] if takes_seed(self.function) else methods

    def _at(
        self, atoms: Points, weights: Values, points: Points, slopes: bool, **seed: int
    ) -> Array:
        size, tables = max(BLOCK, len(atoms)), []
        for block in np.split(points, range(size, len(points), size)):
            x, w = np.vstack([atoms, block]), np.append(weights, [WEIGHTLESS] * len(block))
            tables.append(self.derivatives(x, w, slopes, **seed)[len(atoms) :])
        return np.concatenate(tables)


def _seeded(method: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arrays, seed: method(*arrays, seed=seed)


class Torch(Differentiated):
    def __init__(self, function: Callable[..., Any], domain: Domain) -> None:
        super().__init__(function, domain)
        self.torch = _imported("torch")

    def value(self, atoms: Points, weights: Values, **seed: int) -> Any:
        returned = self.function(*map(self.torch.from_numpy, (atoms, weights)), **seed)
        return returned.detach().cpu().numpy() if self.torch.is_tensor(returned) else returned

    def derivatives(self, atoms: Points, weights: Values, slopes: bool, **seed: int) -> Array:
        torch = self.torch
        with torch.enable_grad():
            x, w = torch.tensor(atoms, requires_grad=slopes), torch.tensor(weights).requires_grad_()
            value = self.function(x, w, **seed)
            if not torch.is_tensor(value):
                raise TypeError("it must return a tensor. Leave out any float() or item()")
            variation = self._gradient(value, w, again=slopes)
            if not slopes:
                return np.array(variation.detach().numpy()[:, None])
            slope = self._gradient(variation[w <= WEIGHTLESS].sum(), x)
        return np.column_stack([variation.detach().numpy(), slope.numpy()])

    def _gradient(self, value: Any, variable: Any, again: bool = False) -> Any:
        if not value.requires_grad:
            return self.torch.zeros_like(variable)
        options = {"create_graph": again, "materialize_grads": True}
        return self.torch.autograd.grad(value.sum(), variable, **options)[0]


class Jax(Differentiated):
    """In double precision, which is switched on for these calls alone."""

    def __init__(self, function: Callable[..., Any], domain: Domain) -> None:
        super().__init__(function, domain)
        jax = self.jax = _imported("jax")

        def variation(x: Any, w: Any, **seed: Any) -> Any:
            return jax.grad(lambda w: function(x, w, **seed).sum())(w)[:, None]

        def both(x: Any, w: Any, **seed: Any) -> Any:
            first, pullback = jax.vjp(lambda x: variation(x, w, **seed), x)
            return jax.numpy.hstack([first, *pullback(1.0 * (w <= WEIGHTLESS)[:, None])])

        self.plain = [function, variation, both]
        self.compiled = [jax.jit(each) for each in self.plain]

    def value(self, atoms: Points, weights: Values, **seed: int) -> Any:
        return self._call(0, atoms, weights, seed)

    def derivatives(self, atoms: Points, weights: Values, slopes: bool, **seed: int) -> Array:
        return self._call(1 + slopes, atoms, weights, seed)[: len(atoms)]

    def _call(self, order: int, atoms: Points, weights: Values, seed: dict[str, int]) -> Array:
        size = SMALLEST_SHAPE
        while size < len(atoms):
            size *= 2 if size >= BLOCK else 4  # at large sizes, padding costs more than compiling
        spare = size - len(atoms)
        padded = np.vstack([atoms, atoms[[0] * spare]]), np.append(weights, [WEIGHTLESS] * spare)
        with self.jax.enable_x64(True):
            arrays = [self.jax.numpy.asarray(array) for array in padded]
            try:
                return np.array(self.compiled[order](*arrays, **seed))
            except (TypeError, IndexError):  # it branches on a value, or gives NumPy the seed
                self.compiled = self.plain
                return np.array(self.plain[order](*arrays, **seed))


FRAMEWORKS: dict[str, Callable[..., Differentiated]] = {"torch": Torch, "jax": Jax}


def _imported(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"problem.autodiff={name} needs {name}. Install it: pip install 'fwcli[{name}]'"
        ) from error
