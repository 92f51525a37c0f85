"""R0 as one formula of the inputs, for the many small models that have one.

It is the elimination of `next_generation` done once on the graph, where the zeros cost nothing. It is NaN wherever a
condition is not plainly met, and those draws go the general way.
"""

import math
from collections.abc import Sequence
from functools import reduce

from odesweep.kernels.steady.field import folded
from odesweep.kernels.steady.next_generation import NextGeneration
from odesweep.kernels.steady.small_matrices import NEUTRAL
from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.graph import ONE, ZERO, Node, apply, number

# Fill-in makes the formula grow with the cube of the size.
MOST_STATES = 24

Matrix = list[list[Node]]


def r0_formula(generation: NextGeneration) -> Node | None:
    model, positive, not_negative = generation.equilibria, list[Node](), list[Node]()
    simple = model.affine_without_infection and not (generation.cornered or len(generation.entries) > 2)
    if not simple or len(model.states) > MOST_STATES:
        return None

    def jacobian(nodes: Sequence[Node], leaves: Sequence[Node], at: dict[Node, Node]) -> Matrix:
        columns = [folded(folded(tangents(nodes, {leaf: ONE}), model.without_infection), at) for leaf in leaves]
        return [list(row) for row in zip(*columns, strict=True)]

    def solve(matrix: Matrix, sides: Matrix) -> Matrix:
        n, rows = len(matrix), [a + b for a, b in zip(matrix, sides, strict=True)]
        not_negative.extend(-matrix[i][j] for i in range(n) for j in range(n) if i != j)
        for k in range(n):
            positive.append(
                rows[k][k] if rows[k][k] is matrix[k][k] else rows[k][k] - apply("abs", matrix[k][k]) * NEUTRAL
            )
            rows[k] = [each if each is ZERO else each / rows[k][k] for each in rows[k]]
            for i in range(n):
                if i != k:
                    rows[i] = [
                        a - rows[i][k] * b if j > k else a
                        for j, (a, b) in enumerate(zip(rows[i], rows[k], strict=True))
                    ]
        return [row[n:] for row in rows]

    healthy = [leaf for leaf in model.states if leaf not in model.infected]
    rates = folded([model.rates[leaf] for leaf in healthy], model.without_infection)
    empty = dict.fromkeys(healthy, ZERO)
    y = dict(zip(model.states, model.start_nodes, strict=True))
    if any(rate is not ZERO for rate in folded(rates, y)):
        transfers = [[-entry for entry in row] for row in jacobian(rates, healthy, {})]
        y |= {
            leaf: row[0]
            for leaf, row in zip(healthy, solve(transfers, [[b] for b in folded(rates, empty)]), strict=True)
        }
        positive += [y[leaf] for leaf in model.sources.values()]
        not_negative += y.values()
    inflow = folded(
        folded([*(model.rates[leaf] for leaf in model.infected), *model.new.values()], model.without_infection), y
    )
    not_negative += [-apply("abs", node) for node in inflow]

    f = jacobian([generation.new[i] for i in generation.entries], model.infected, y)
    units = [[number(i == entry) for entry in generation.entries] for i in range(len(model.infected))]
    dwell = solve(jacobian(generation.leaving, model.infected, y), units)
    not_negative += [entry for row in f for entry in row]
    k = [[sum((a * row[j] for a, row in zip(rates, dwell, strict=True)), ZERO) for j in range(len(f))] for rates in f]
    radius = k[0][0]
    if len(k) == 2:
        gap = (k[0][0] - k[1][1]) * 0.5
        radius = (k[0][0] + k[1][1]) * 0.5 + apply("sqrt", gap * gap + k[0][1] * k[1][0])

    def least(nodes: list[Node]) -> Node:
        return reduce(lambda a, b: apply("min", a, b), dict.fromkeys(nodes))

    holds = apply("lt", 0, least(positive)) * apply(
        "le", 0, least([node for node in not_negative if node is not ZERO] or [ONE])
    )
    return apply("where", holds, radius, math.nan)
