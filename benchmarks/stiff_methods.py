"""Whether a method that reuses its factors would do less arithmetic than Rodas5P on the larger published models.

SciPy's BDF is the NDF of Shampine and Reichelt, of orders 1 to 5. It runs at the same `atol` and the loosest `rtol`
that matches Rodas5P's error. Both are charged alike for rates, Jacobians, factors and solutions with them.
In lanes a block must factorise whenever one of its draws does.
"""

import sys

import numpy as np
import published_models
from scipy.integrate import solve_ivp
from scipy.sparse import csc_array

from odesweep.engine.model.system import START
from odesweep.kernels.codegen.program import equations_of
from odesweep.kernels.jit import cpu
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.solve.method_router import Kernel, Method
from odesweep.kernels.steady.field import Field
from odesweep.kernels.symbolic import graph

ATOL = 1e-15


def compared(published):
    system, draw = published.model.system, published.draws(1)
    problem, values = system.problem(draw), system.defaults | draw | {START.name: 0.0}
    problem.kept = states = list(problem.rates)
    stepping = Stepping(0, published.end, Method.ROSENBROCK, None, 1e-6, ATOL, 10**6)
    ours, true = Kernel(problem, stepping).solve(values, 1, published.times), published.solve(draw, rtol=1e-10)
    true, equations = published.states(true), equations_of(problem)
    level, field, point = published_models.error(ours.kept, true), Field(equations.rates, states), graph.point(values)

    def there(t, y):
        return field.at(point, y) | {graph.TIME: t}

    for rtol in 10.0 ** np.arange(-7, -12.1, -0.5):
        theirs = solve_ivp(
            lambda t, y: field.values(there(t, y), 1)[:, 0],
            (0, published.end),
            ours.kept[:, 0, 0],
            "BDF",
            dense_output=True,
            jac=lambda t, y: csc_array(field.jacobian(there(t, y), 1)[..., 0]),
            rtol=rtol,
            atol=ATOL,
        )
        if theirs.success and published_models.error(theirs.sol(published.times)[:, None], true) <= level:
            break
    else:
        print(f"{published.name:16}BDF does not reach an error of {level:.0e}: {theirs.message}")
        return
    n, linear = len(states), equations.linear_system
    stage = equations.operations + 2 * linear.plan.entries + 14 * n
    factors, jacobian = linear.cost(0), len(graph.changing(linear.entries.values()))
    steps, attempts = len(theirs.t), int(ours.steps[0] + ours.retries[0])
    own = attempts * (8 * stage + factors + jacobian)

    def bdf(width):
        shared = min(steps, width * theirs.nlu) * factors + min(steps, width * theirs.njev) * jacobian
        return (theirs.nfev * stage + 20 * n * steps + shared) / own

    print(
        f"{published.name:16}error {level:.0e}: Rodas5P takes {attempts} steps, and BDF {steps} with "
        f"{theirs.nfev} rates and {theirs.nlu} factorisations. BDF does {bdf(1):.2f} times the operations, and "
        f"{bdf(cpu.register_width()):.2f} in lanes",
        flush=True,
    )


if __name__ == "__main__":
    for each in published_models.models(sys.argv[1:] or ["SalazarCavazos", "Lang"]):
        compared(each)
