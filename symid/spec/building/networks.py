"""Small networks as functions in a model file: `size*(c + sum of a*tanh(w.z + b))`, where each `z` runs from -1 to 1.

Their weights are ordinary parameters. A prior around zero is their penalty, so every optimiser trains them as it is.
"""

import copy
import math
import random
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from symid.spec.building.declarations import Declarations
from symid.spec.language.expressions import exact
from symid.spec.parts import Network, Parameter, Prior

# Of the weights that make a unit steep, as a multiple of those that make it strong.
_STEEPNESS = 8.0


def with_weights(document: Mapping[str, Any], declared: Declarations) -> dict[str, Any] | None:
    """The document with each weight that it lacks among its parameters; None if it lacks none."""
    missing = {
        name: entry
        for network in declared.networks.values()
        for name, entry in _first_weights(network).items()
        if declared.section_of.get(name) != "parameters"
    }
    for name in missing.keys() & declared.section_of.keys():
        raise declared.source.error((declared.section_of[name], name), "this name is that of a network's weight")
    if not missing:
        return None
    completed = copy.deepcopy(dict(document))
    completed.setdefault("parameters", {}).update(missing)
    return completed


def with_penalty(declared: Declarations) -> list[Parameter]:
    """The parameters, with a prior for each weight that has none."""
    priors: dict[str, Prior] = {}
    for network in declared.networks.values():
        steep = {name for unit in network.units for name in unit[1:]}
        priors |= {
            it: Prior(0.0, (_STEEPNESS if it in steep else 1.0) / math.sqrt(network.penalty)) for it in network.weights
        }
    return [replace(it, prior=it.prior or priors.get(it.name)) for it in declared.parameters]


class Applied:
    """A network as a function of expressions, which notes what it is applied to."""

    def __init__(self, network: Network) -> None:
        self.network, self._names = network, [set[str]() for _ in network.ranges]

    def __call__(self, *arguments: sp.Expr) -> sp.Expr:
        network = self.network
        for names, argument in zip(self._names, arguments, strict=True):
            names.add(argument.name if type(argument) is sp.Symbol else "")
        z = [
            (2 * it - exact(low + high)) / exact(high - low)
            for it, (low, high) in zip(arguments, network.ranges, strict=True)
        ]
        units = (list(map(sp.Symbol, it)) for it in network.units)
        terms = (a * sp.tanh(sp.Add(b, *(w * it for w, it in zip(slopes, z, strict=True)))) for a, b, *slopes in units)
        return exact(network.size) * sp.Add(sp.Symbol(network.weights[0]), *terms)

    def named(self) -> Network:
        return replace(self.network, arguments=tuple(min(it) if len(it) == 1 else "" for it in self._names))


def _first_weights(network: Network) -> dict[str, float]:
    """A function that is nearly zero, with its units' bends spread over the range."""
    drawn, found = random.Random(0), {network.weights[0]: 0.0}
    for k, (strength, bias, *slopes) in enumerate(network.units):
        direction = [drawn.gauss(0, 1) for _ in slopes]
        steepness = max(network.hidden ** (1 / len(slopes)) / 2, 1.0)
        found |= {
            name: round(steepness * it / math.hypot(*direction), 3) for name, it in zip(slopes, direction, strict=True)
        }
        place = (2 * k + 1) / network.hidden - 1 + drawn.uniform(-0.1, 0.1) / network.hidden
        found |= {strength: 0.01 * (-1) ** k, bias: round(math.copysign(steepness, direction[0]) * place, 3)}
    return found
