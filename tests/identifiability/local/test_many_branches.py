"""Maps and other models whose unknowns show only in combinations of branches."""

import numpy as np
import pytest

import symid
from symid.identifiability.quick import undetermined


def grid(rows, columns, first="z", second="T"):
    """The nodes of a bilinear map, its tables, and its value. Each node is the map's value at one point."""
    nodes = [[f"R_{i}_{j}" for i in range(rows)] for j in range(columns)]
    tables = {f"f{j}": {"x": np.linspace(0.1, 1, rows).tolist(), "y": it} for j, it in enumerate(nodes)}
    tables |= {
        f"w{j}": {"x": [15 * k for k in range(columns)], "y": it} for j, it in enumerate(np.eye(columns).tolist())
    }
    value = " + ".join(f"w{j}({second})*f{j}({first})" for j in range(columns))
    return " ".join(np.ravel(nodes)), tables, f"({value})"


def verdicts(model):
    result = symid.check(model, time_limit=0)
    found = {it: set() for it in ("unidentifiable", "undecided")}
    for name, verdict in result.parameters.items():
        found.get(verdict, set()).add(name)
    return result, *found.values()


@pytest.mark.parametrize("shape", [(5, 3), (8, 5), (6, 4, "z", "T/z"), (4, 4, "z + T", "z - T")])
def test_every_node_of_a_map_is_identifiable(model, shape):
    nodes, tables, value = grid(*shape)
    built = model(nodes, value, tables=tables, inputs="z T")
    assert verdicts(built)[1:] == (set(), set())
    assert not undetermined(built).names


def test_a_map_inside_the_dynamics(model):
    nodes, tables, value = grid(4, 3)
    built = model(f"{nodes} k", "x", dynamics={"x": f"u*{value} - k*x"}, tables=tables, inputs="u z T")
    assert verdicts(built)[1:] == (set(), set())


def test_what_a_map_does_hide_is_still_found(model):
    nodes, tables, value = grid(5, 3)
    result, hidden, _ = verdicts(model(f"{nodes} a b", f"{value} + a*b*u", tables=tables, inputs="u z T"))
    assert (hidden, result.free_directions) == ({"a", "b"}, 1)
    # An offset adds to every node, because the weights add up to one.
    result, hidden, _ = verdicts(model(f"{nodes} c", f"{value} + c", tables=tables, inputs="z T"))
    assert (hidden, result.free_directions) == ({"c", *nodes.split()}, 1)


def test_nodes_off_the_path_of_a_single_input_are_unidentifiable(model):
    nodes, tables, value = grid(4, 4, "z", "50*z - 5.1")
    assert verdicts(model(nodes, value, tables=tables, inputs="z"))[1] >= {"R_0_3", "R_3_0"}


def test_known_tables_that_differ_in_one_segment_of_many(model):
    x = np.arange(60.0)
    tables = {"f": {"x": x.tolist(), "y": x.tolist()}, "g": {"x": x.tolist(), "y": (x + (x == 41)).tolist()}}
    assert verdicts(model("a b", "a*f(u) + b*g(u)", tables=tables))[1:] == (set(), set())


def test_too_many_combinations_leave_undecided_only_what_they_might_show(model):
    inputs = [f"u{k}" for k in range(24)]
    gate = "*".join(f"where({it} > 0, 1, 0)*where({it} > 1e-3, 0, 1)" for it in inputs[:3])
    rest = " + ".join(f"abs({it})" for it in inputs)
    _, hidden, open_ = verdicts(model("a b c d", f"a*b*({rest}) + c + d*(1 + {gate})", inputs=inputs))
    assert (hidden, open_) == ({"a", "b"}, {"c", "d"})
