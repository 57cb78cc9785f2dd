"""What a model's equations say about how to integrate it.

x' = A(p) x + B(p) w, with w constant or linear in time inside a segment    exactly
x' = f(x, u, p), smooth                                                     fixed steps, or adaptive if need be
f with a corner or jump that a state or time can cross, or a delayed state  adaptive steps
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import sympy as sp

from symid.compiler.dynamics.branches import branches_of
from symid.compiler.dynamics.timeline import channels
from symid.errors import ModelError
from symid.spec.algebra.linearity import LinearForm, linear_form, split_terms, varying_symbols
from symid.spec.algebra.removable import Beside, with_limits
from symid.spec.language import limits
from symid.spec.language.functions import JUMPING, PIECEWISE, deciding_symbols
from symid.spec.language.implicit import EquationSet, Implicit
from symid.spec.model import Model
from symid.spec.parts import TIME

# From this many states on, scalar equations take longer to compile than they save.
_LARGE, _LARGE_IF_LINEAR = 25, 60
_MANY_COEFFICIENTS, _MANY_COUPLED = 100, 8
INTEGRATORS = {
    "direct": "direct evaluation",
    "exact": "exact discretisation",
    "rk4": "Runge-Kutta steps of order 4 on the sample grid",
    "adaptive": "adaptive explicit steps (Tsit5)",
    "stiff": "adaptive implicit steps (Kvaerno5)",
    "bdf": "adaptive implicit steps (backward differentiation)",
}


@dataclass(frozen=True)
class Traits:
    """`integrators` lists those that suit the model, cheapest first; `moving` what changes inside a segment."""

    integrators: tuple[str, ...]
    moving: set[sp.Symbol]
    linear: LinearForm | None = None
    ramps: bool = False
    # The integrators that have a form of their own for evenly spaced samples.
    faster_if_even: tuple[str, ...] = ()
    # Whether an input is drawn through samples beyond the two around it.
    is_curved: bool = False
    # Whether its adaptive steps work on whole vectors, and are then the ones to use.
    is_large: bool = False


@lru_cache(maxsize=64)
def has_plain_outputs(model: Model) -> bool:
    """Whether each output is a weighted sum of states and inputs, and so is finite whenever they are."""
    varying = varying_symbols(model)
    return (
        len(model.states) <= limits.SCALAR_STATES
        and not model._filtering
        and all(set(split_terms(output.equation, varying)) <= {sp.S.One, *varying} for output in model.outputs)
    )


@lru_cache(maxsize=64)
def traits_of(model: Model) -> Traits:
    size, obstacle = len(model.states), _obstacle_to_vectors(model)
    if size > limits.SCALAR_STATES:
        if obstacle:
            raise ModelError(f"{model.label}: {obstacle} may have at most {limits.SCALAR_STATES} states, not {size}")
        traits = Traits(("adaptive", "stiff"), set())
    else:
        traits = _of_scalars(model)
        is_large = size >= (_LARGE if traits.linear is None else _LARGE_IF_LINEAR)
        if obstacle or not (is_large or _is_undriven_core(model) or (traits.linear is None and _solves_many(model))):
            return traits
    is_held = all(it.hold in ("zero", "impulse") for it in model.inputs)
    return replace(traits, integrators=traits.integrators + ("bdf",) * is_held, is_large=True)


def has_many_coefficients(model: Model) -> bool:
    """Whether a model in discrete time is better run on whole vectors, as those that are learnt from data are."""
    is_plain = not (model.delays or model._filtering or any(it.initial is None for it in model.states))
    return model.kind == "discrete" and is_plain and len(model.unknowns) + len(model.knowns) >= _MANY_COEFFICIENTS


def hides_corners(model: Model) -> bool:
    """Return whether the slopes have corners that no integrator locates: in a large model, or in [algebraic]."""
    if model.kind != "continuous":
        return False
    slopes = sp.Tuple(*(state.equation for state in model.states))
    in_equations = any(it.has(*PIECEWISE) for solved in slopes.atoms(EquationSet) for it in solved.equations)
    varying = varying_symbols(model)
    return in_equations or (
        traits_of(model).is_large and any(deciding_symbols(it) & varying for it in slopes.atoms(*PIECEWISE))
    )


def _solves_many(model: Model) -> bool:
    """Each unknown of a coupled set has a slope by everything in the set, and those are too many for scalars."""
    calls = {it for unknown in model.algebraic.values() for it in unknown.atoms(Implicit)}
    sets = (it.args[0] for it in calls if it.has(*(state.symbol for state in model.states)))
    return any(isinstance(it, EquationSet) and len(it.equations) >= _MANY_COUPLED for it in sets)


def _is_undriven_core(model: Model) -> bool:
    """Such studies have few rows, far apart, and are mostly stiff: backward differences suit them at any size."""
    return model._is_core and all(it.name.startswith("switch ") for it in model.inputs)


def _obstacle_to_vectors(model: Model) -> str:
    if model.kind != "continuous" or model.delays or model.events or model._filtering:
        return "a model in discrete time, or with delays, events or process noise,"
    if len(model.states) < _LARGE and not (_is_undriven_core(model) or _solves_many(model)):
        return "a small model"
    moving = {TIME, *(it.symbol for it in model.states), *(it.symbol for it in model.inputs if it.hold != "zero")}
    jumps = (part for state in model.states for part in state.equation.atoms(*JUMPING))
    has_jumps = any(deciding_symbols(it) & moving for it in jumps)
    return "a model whose slopes jump with a state or with time" if has_jumps else ""


def _of_scalars(model: Model) -> Traits:
    if model.kind != "continuous":
        return Traits(("direct",), set())
    signals = channels(model)
    curved = {channel.symbol for channel in signals if channel.hold == "smooth"}
    sloped = {TIME, *curved, *(channel.symbol for channel in signals if channel.hold == "linear")}
    looped = {delay.symbol for delay in model.delays if delay.kind == "state"}
    moving = sloped | looped | {state.symbol for state in model.states}
    impulses = {channel.symbol: sp.S.Zero for channel in signals if channel.hold == "impulse"}
    flow = [state.equation.xreplace(impulses) for state in model.states]
    corners = [part for equation in flow for part in equation.atoms(*PIECEWISE)]
    if looped or model.events or any(deciding_symbols(part) & moving for part in corners):
        return Traits(("adaptive", "stiff"), moving)
    stepped = ("rk4", "adaptive", "stiff")
    flat = () if model.delays or impulses or model._filtering or branches_of(model).symbols else ("rk4",)
    form = linear_form(model, flow)
    # Split into factors and terms, a quotient would lose its limit.
    limits = [part for it in flow for part in with_limits(it, frozenset(map(sp.Symbol, model.knowns))).atoms(Beside)]
    is_curved = any(equation.free_symbols & curved for equation in flow)
    if is_curved or any(part.free_symbols & varying_symbols(model) for part in limits):
        form = None
    if form is None or any(term.diff(symbol).free_symbols & sloped for term in form.forcing for symbol in sloped):
        return Traits(stepped, moving, faster_if_even=flat, is_curved=bool(curved))
    ramps = any(term.free_symbols & sloped for term in form.forcing)
    held = not ramps and not impulses and all(channel.hold == "zero" or not channel.group for channel in signals)
    return Traits(("exact", *stepped), moving, form, ramps, (*flat, "exact") if held else flat, bool(curved))
