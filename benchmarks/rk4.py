"""Fixed-step RK4 against two Numba loops on one thread, and on two threads against one."""

import measure
import numpy as np
import rk4_peers as peers

from odesweep.engine.machine.chunks import Workers, even_chunks
from odesweep.kernels.jit import cpu
from odesweep.kernels.solve.method_router import Kernel
from odesweep.studies.commands.loading import load_study

STEPS, DRAWS = 730, 100_000
# Each call then takes a similar time.
COUNTS = {"odesweep": 4000, "scalar": 800, "array a stage": 80}


def main():
    measure.describe_machine()
    plan = load_study(measure.study(solver={"method": "rk4", "dt": peers.END / STEPS}), DRAWS)
    kernel, no_grid = Kernel(plan.draw_solver.problem, plan.stepping), np.empty(0)
    sample = plan.sampler.sample(range(DRAWS))
    table = np.column_stack([sample[name] for name in peers.PARAMETERS])

    def solve(chunk):
        columns = {name: column[chunk.start : chunk.stop] for name, column in sample.items()}
        return kernel.solve(plan.fixed | columns, len(chunk), no_grid).outputs

    calls = {
        "odesweep": lambda: solve(range(COUNTS["odesweep"])).T,
        "scalar": lambda: peers.scalar(table[: COUNTS["scalar"]], STEPS),
        "array a stage": lambda: peers.array_a_stage(table[: COUNTS["array a stage"]], STEPS),
    }
    burdens = [call()[: min(COUNTS.values()), 1] for call in calls.values()]
    np.testing.assert_allclose(burdens[1:], [burdens[0]] * 2, rtol=1e-12)
    costs = {name: 1e9 * seconds / (COUNTS[name] * STEPS) for name, seconds in measure.in_turns(calls, 201).items()}
    for name, cost in costs.items():
        print(f"{name}: {cost.min():.3g} ns a step and draw at best, {np.median(cost):.3g} in the median round")
    targets = {"scalar": 8 if cpu.register_width() == 8 else 4, "array a stage": 50}
    for name, target in targets.items():
        measure.verdict(f"against {name}, best rounds", costs[name].min() / costs["odesweep"].min(), target)
        measure.verdict(f"against {name}, median round", np.median(costs[name] / costs["odesweep"]), target)

    def on_threads(threads):
        parts = {}
        chunks = even_chunks(DRAWS, len(sample), threads)
        Workers(threads).run(lambda chunk: parts.update({chunk.start: solve(chunk)}), chunks)
        return np.hstack([parts[first] for first in sorted(parts)])

    np.testing.assert_array_equal(on_threads(1), on_threads(2))
    seconds = measure.in_turns({threads: lambda threads=threads: on_threads(threads) for threads in (1, 2)}, 21)
    measure.verdict("two threads against one, with the same bits", np.median(seconds[1] / seconds[2]), 1.8)


if __name__ == "__main__":
    main()
