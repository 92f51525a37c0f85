"""How well the lanes are used: RK4's share of the core's peak, and the cost of a few slow draws."""

import measure
import numpy as np

import odesweep
from odesweep.kernels.codegen.program import equations_of
from odesweep.kernels.jit import cpu, linker, pipeline
from odesweep.kernels.jit.block import MemoryType, fill, first_block
from odesweep.kernels.jit.lanes import compiled
from odesweep.kernels.loops.steppers import rk4
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.solve.method_router import Kernel
from odesweep.studies.commands.loading import load_study

NO_GRID = np.empty(0)
TURNS, CHAINS = 2_000_000, 12


@compiled
def multiply_add(memory, table, x, turns):
    """Twelve chains of fused multiply-adds that never wait for each other or for memory."""
    block = first_block(memory, table)
    x = fill(block, x)
    a, b, c, d, e, f = x + 1.0, x + 2.0, x + 3.0, x + 4.0, x + 5.0, x + 6.0
    g, h, i, j, k, l = a * a, b * b, c * c, d * d, e * e, f * f
    for _ in range(turns):
        a, b, c, d, e, f = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x, f * x + x
        g, h, i, j, k, l = g * x + x, h * x + x, i * x + x, j * x + x, k * x + x, l * x + x
    block.error = a + b + c + d + e + f + g + h + i + j + k + l


def share_of_peak():
    width, kinds = cpu.register_width(), [np.dtype(float), np.dtype(float), float, int]
    template = pipeline.bitcode(multiply_add, kinds, MemoryType(width, rk4))
    peak = linker.load(linker.object_code(template, '@"offset.error" = constant i64 0'), kinds)
    memory = np.zeros(16)
    memory = memory[-memory.ctypes.data % 64 // 8 :]
    plan = load_study(measure.study(solver={"method": "rk4", "dt": 0.5}), 2000)
    kernel, values = Kernel(plan.draw_solver.problem, plan.stepping), plan.fixed | plan.sampler.sample(range(2000))
    seconds = measure.in_turns(
        {"peak": lambda: peak(memory, memory, 0.5, TURNS), "rk4": lambda: kernel.solve(values, 2000, NO_GRID)}, 101
    )
    equations = equations_of(plan.draw_solver.problem)
    # Three stages at 2 for each state that the rates read; the result at 6 and the check at 4 for every state.
    operations = 4 * equations.operations + 6 * len(plan.draw_solver.problem.rates) + 10 * len(equations.states)
    ours, most = operations * 730 * 2000 / seconds["rk4"].min(), 2 * CHAINS * width * TURNS / seconds["peak"].min()
    print(
        f"RK4: {operations} operations a step, {ours / 1e9:.1f} of {most / 1e9:.1f} GFLOP/s: {100 * ours / most:.0f} %"
    )


def slow_draws():
    spring = odesweep.Model(parameters={"w": 1}, states={"x": 1, "v": 0}, equations={"x": "w * v", "v": "-w * x"})
    problem = spring.system.problem(())
    kernel = Kernel(problem, Stepping(0, 30, None, None, 1e-6, 1e-9, 10**6))
    mixed = np.where(np.random.default_rng(0).random(40_000) < 0.05, 100.0, 1.0)

    def solve(w):
        return kernel.solve(spring.system.defaults | {"w": w}, len(w), NO_GRID)

    apart = np.sort(mixed)
    seconds = measure.in_turns({"mixed": lambda: solve(mixed), "apart": lambda: solve(apart)}, 21)
    steps = solve(mixed).steps
    unfilled = steps.reshape(-1, cpu.register_width()).max(axis=1).mean() / steps.mean()
    print(f"One draw in 20 needs {steps.max() / steps.min():.0f} times the steps.")
    print(f"Mixed in, they take {np.median(seconds['mixed'] / seconds['apart']):.2f} times as long as sorted apart.")
    print(f"Without refilling, the blocks would take {unfilled:.2f} times the steps.")


if __name__ == "__main__":
    measure.describe_machine()
    share_of_peak()
    slow_draws()
