"""Turns a problem into the routines that the solver calls: the only code generated for a model."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

from odesweep.kernels.codegen.linear_systems import LinearSystem, Parts
from odesweep.kernels.codegen.matrices import Packed, pack
from odesweep.kernels.codegen.methods import LONGEST_UNROLLED_TAYLOR_STEP, Method, Traits, taylor_order
from odesweep.kernels.codegen.rolling import coded, rolled
from odesweep.kernels.codegen.routines import Code, Loop, Routine
from odesweep.kernels.codegen.stabilised_weights import LEVELS, weights_routine
from odesweep.kernels.codegen.taylor_loops import taylor_loops
from odesweep.kernels.hybrid.automaton import automaton
from odesweep.kernels.jit import block_layout, cpu
from odesweep.kernels.symbolic import domain, features, taylor_recurrences
from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.events import ACTION, SLACK, Jumps
from odesweep.kernels.symbolic.graph import (
    ELEMENTARY,
    ONE,
    TIME,
    ZERO,
    Node,
    changing,
    needed,
    parameter,
    reading,
    substitute,
    walk,
)
from odesweep.kernels.symbolic.hoisting import exact_nodes, regroup, reorder_sums
from odesweep.kernels.symbolic.intervals import LATER
from odesweep.kernels.symbolic.piecewise_inputs import next_knot
from odesweep.kernels.symbolic.problem import Problem, is_rough
from odesweep.kernels.symbolic.switches import expected_switch, switch_tests, thresholds
from odesweep.kernels.uncollected import uncollected

# A stiff step may cost this many times what was assumed, before draws are judged again.
UNDERPRICED = 3

_REMEMBERED = 32
_FUNCTION_COST = 20  # operations
_RATIONAL = {"add", "sub", "mul", "div", "neg", "state"}


@dataclass(frozen=True, eq=False)
class Program:
    method: Method
    codes: Mapping[str, Code]
    inputs: list[str]
    constants: Mapping[Node, int]  # the row of each
    packed: Mapping[bytes, Packed]  # by the rows of the weights
    facts: Mapping[str, int]  # sizes and flags, which the solver reads as attributes of a block
    indices: Mapping[str, list[int]]  # tables, which it reads by `jit.block.indices`

    @cached_property
    def offsets(self) -> dict[str, int]:
        return block_layout.offsets(self.facts)

    @cached_property
    def digest(self) -> str:
        """Differs whenever the generated code would. Names and parameter values play no part."""
        digest = hashlib.sha256(repr((self.method.name, sorted(self.facts.items()), self.indices)).encode())
        for name, code in self.codes.items():
            digest.update(repr((name, code.fingerprint(), code.constant_rows(self.constants).tobytes())).encode())
        return digest.hexdigest()


class Equations:
    """A problem's states, with one more for each integral, and their rates as they are computed.

    With `hoisting` its discrete states become inputs, which are in `discrete`, and cost a step nothing.
    """

    @uncollected()
    def __init__(self, problem: Problem, hoisting: bool = True) -> None:
        problem = automaton(problem)
        self.discrete: dict[Node, Node] = {}
        if hoisting and not all(leaf.moving for leaf in problem.rates):
            problem, self.discrete = _with_discrete_inputs(problem)
        self.problem, self.jumps = problem, problem.jumps or Jumps()
        self.written = [*problem.rates.values(), *problem.integrals]
        self.states = (*problem.rates, *problem.integrals.values())
        self.rates = reorder_sums(regroup(self.written))
        self.rough = is_rough(self.written)
        timed = [*self.written, *self.jumps.timed]
        self.switches, self.knots = switch_tests(timed), next_knot(timed)
        self.expected_switch = expected_switch(timed)
        self.limits = features.limits(self.written, self.states)
        moving = changing(self.rates)
        self.operations = sum(_FUNCTION_COST if node.op in ELEMENTARY else 1 for node in moving)
        self.sums = taylor_recurrences.sums(moving)
        # But for the tame features, whose series are as sound while a step is calm.
        self.rational = not (self.limits.excess or any(rate.timed for rate in self.rates)) and all(
            node.op in _RATIONAL or (node.op == "where" and node.args[0].static) or node in self.limits.tame
            for node in (changing(self.written) if self.limits.tame else moving)
        )

    def step_cost(self, method: Method, rtol: float) -> int:
        """Roughly the operations in a step. For the stiff method it assumes that the factors are sparse."""
        n, rates = len(self.states), self.operations + 1
        if method is Method.TAYLOR:
            return self._taylor_cost(taylor_order(rtol))
        return 12 * rates + 220 * n if method is Method.ROSENBROCK else 6 * rates + 40 * n

    @cached_property
    @uncollected()
    def linear_system(self) -> LinearSystem:
        return LinearSystem(self.states, self.rates, self.problem.directions)

    def stiff_step_cost(self) -> float:
        """With the factors as they are, which takes time to find out. Infinite if they are too large."""
        return 12 * (self.operations + 1) + 100 * len(self.states) + self.linear_system.cost(8)

    def factors_are_sparse(self) -> bool:
        """Whether a stiff step costs about what `step_cost` assumes."""
        return self.stiff_step_cost() <= UNDERPRICED * self.step_cost(Method.ROSENBROCK, 1)

    def _taylor_cost(self, order: int) -> int:
        linear = self.operations + 1 + 2 * len(self.states)
        return (order + 2 * (not self.rational)) * linear + self.sums * order**2 // 2

    def taylor_size(self, rtol: float) -> int:
        """Roughly the operations in the code of a Taylor step."""
        order, rates = taylor_order(rtol), self.rolled_rates(taylor_order(rtol))
        if not rates:
            return self.step_cost(Method.TAYLOR, rtol)
        loops = [step.operations() for step in rates.steps if isinstance(step, Loop)]
        return order * rates.size() + sum(map(taylor_recurrences.sums, loops)) * order**2 // 2

    @uncollected()
    def rolled_rates(self, order: int, exact: frozenset[Node] | None = None) -> Code | None:
        """For the Taylor series, if that is better made from loops."""
        if self._taylor_cost(order) <= LONGEST_UNROLLED_TAYLOR_STEP:
            return None
        rates = tuple(taylor_recurrences.separable(self.rates))
        own = exact_nodes(rates) | (exact or set())
        code = rolled(Routine(self.states, rates), frozenset(own and own.intersection(changing(rates))), True, True)
        return code if 2 * code.size() < self.operations + 2 * len(rates) else None


def _with_discrete_inputs(problem: Problem) -> tuple[Problem, dict[Node, Node]]:
    inputs = {leaf: parameter(f"discrete state {i}") for i, leaf in enumerate(problem.rates) if not leaf.moving}
    new = problem.rewritten(lambda nodes: substitute(nodes, inputs))
    new.resets = [reset for leaf, reset in zip(new.rates, new.resets, strict=False) if leaf.moving]
    new.rates = {leaf: rate for leaf, rate in new.rates.items() if leaf.moving}
    return new, inputs


# Deriving a program takes longer than solving thousands of draws, and callers often ask again.
equations_of = lru_cache(_REMEMBERED)(Equations)


@lru_cache(_REMEMBERED)
def build_program(equations: Equations, method: Method, traits: Traits) -> Program:
    return assemble(equations, method, traits, {}, {})


@uncollected()
def assemble(
    equations: Equations,
    method: Method,
    traits: Traits,
    more: Mapping[str, Routine],
    more_facts: Mapping[str, int],
    builders: Mapping[str, Callable[[frozenset[Node]], Code]] | None = None,
) -> Program:
    problem, states, rates = equations.problem, equations.states, equations.rates
    watches = [*problem.peaks.items(), *problem.levels.items()]
    jumps, discrete, limits = equations.jumps, equations.discrete, equations.limits
    watched = [*(x for x, _ in watches), *jumps.guards]
    updates = [jumps.updates.get(leaf, discrete.get(leaf, leaf)) for leaf in (*states, *discrete)]
    seeds = {TIME: ONE, **dict(zip(states, rates, strict=True))}
    slopes = tangents(watched, seeds)
    found = (*(leaf for _, leaves in watches for leaf in leaves), *problem.samples.values())
    initial = [problem.initial[leaf] for leaf in problem.rates] + [ZERO] * len(problem.integrals)
    routines = {
        "initial": Routine((), tuple(initial)),
        "rates": Routine(states, tuple(rates)),
        "switches": Routine((LATER,), equations.switches),
        "expected switch": Routine((), equations.expected_switch),
        "features": Routine(limits.reads, limits.excess),
        "tame features": Routine(limits.reads, limits.tame_excess),
        "restless": Routine(limits.reads, limits.restless),
        "outside": Routine(states, domain.outside(equations.written)),
        "knots": Routine((), equations.knots),
        "thresholds": Routine(states, thresholds(equations.written, seeds)),
        "watched": Routine(states, tuple(node for pair in zip(watched, slopes, strict=True) for node in pair)),
        "samples": Routine(states, tuple(x for x, _ in problem.samples)),
        "sample_times": Routine((), tuple(time for _, time in problem.samples)),
        "kept": Routine(states, tuple(problem.kept)),
        "outputs": Routine((*states, *found), tuple(problem.outputs)),
        "sides": Routine(states, tuple(problem.sides)),
        "resets": Routine((*states, *problem.sides.values()), tuple(problem.resets)),
        "discrete initial": Routine((), tuple(problem.initial[leaf] for leaf in discrete)),
        "alarm": Routine(states, jumps.alarm),
        "choice": Routine((*states, SLACK), jumps.choice),
        "jump": Routine((*states, ACTION), tuple(updates) * bool(jumps.updates)),
        **more,
    }
    count = len(states)
    algebra = Parts(Routine((), ()), {}, {"matrix_rows": 0}, {})
    if method is Method.ROSENBROCK:
        algebra = equations.linear_system.parts(cpu.register_width(), transposed="pullback" in more)
        routines["jacobian"] = algebra.jacobian
    rolled_rates = method is Method.TAYLOR and equations.rolled_rates(traits.degree)
    if method is Method.TAYLOR and not rolled_rates:
        routines["taylor"] = Routine(states, *taylor_recurrences.coefficients(states, rates, traits.degree))
    # An adjoint is the transpose of the plain step.
    levels = LEVELS.get(traits.degree, ()) if method is Method.TAYLOR and not problem.recording else ()
    routines["weights"] = weights_routine(levels)
    exact = frozenset(exact_nodes(node for routine in routines.values() for node in routine.results))
    # What is kept has only a copy of its own constants.
    hot = ("rates", "pullback") if method is not Method.TAYLOR and not builders else ()
    codes = {name: coded(each, exact, matrices=name != "kept", hot=name in hot) for name, each in routines.items()}
    if rolled_rates:
        codes["taylor"] = taylor_loops(
            equations.rolled_rates(traits.degree, exact) or rolled_rates, count, traits.degree
        )
    codes |= {name: build(exact) for name, build in (builders or {}).items()}
    codes |= algebra.codes
    for_kept = codes["kept"].constants  # these come first, since they are copied
    hoisted = tuple(dict.fromkeys([*for_kept, *(node for code in codes.values() for node in code.constants)]))
    # Those that a jump can change come last, so that they can be computed again by themselves.
    jumping = reading(hoisted, discrete.values())
    hoisted = (*for_kept, *sorted(hoisted[len(for_kept) :], key=jumping.__contains__))
    steady = next((row for row, node in enumerate(hoisted) if node in jumping), len(hoisted))
    inputs = tuple(dict.fromkeys((*discrete.values(), *(node for node in walk(hoisted) if node.op == "parameter"))))
    codes["constants"] = coded(Routine(inputs, hoisted), exact, hoisting=False)
    codes["changed constants"] = coded(Routine(inputs, hoisted[steady:]), exact, hoisting=False)
    rows = {node: i for i, node in enumerate(hoisted)}
    packed, constant_count = pack(codes.values(), rows, cpu.register_width())
    facts = {
        "steady_constants": steady,
        "width": cpu.register_width(),
        "states": count,
        "compartments": problem.compartments,
        "timed": any(rate.timed for rate in rates),
        "clocked": (
            not all(rate.stateful for rate in rates)
            and not all(x.stateful for x in needed(dict(zip(states, rates, strict=True))).values())
        )
        or any(rate.timed for rate in rates)
        or bool(jumps.updates),
        "feature_reads": len(limits.reads),
        "wild": len(limits.excess),
        "tame": len(limits.tame_excess),
        "roots": len(routines["outside"].results),
        "paired": len(problem.rates) // (1 + len(problem.directions)) * bool(problem.directions),
        "threshold_rows": len(routines["thresholds"].results),
        "rough": equations.rough,
        "rational": equations.rational,
        "knots": len(equations.knots),
        "switched": bool(equations.switches),
        "degree": traits.degree,
        "error_order": traits.error_order,
        "polynomial_rows": traits.degree * count,
        "weighted_terms": len(levels[-1].weights) if levels else 0,
        "weight_rows": len(routines["weights"].results),
        "stage_rows": traits.stages * count,
        "jacobian_reads": count + 1,
        **algebra.facts,
        "input_count": len(inputs),
        "constant_count": constant_count,
        "winding": features.degree([x for x, _ in watches]) > 2 or jumps.winding,
        "peak_rows": 2 * len(problem.peaks),
        "watch_rows": 2 * len(watches),
        "guards": len(jumps.guards),
        "tracked_rows": 2 * len(watched),
        "jumps": bool(jumps.updates),
        "alarms": len(jumps.alarm),
        "discrete": len(discrete),
        "jump_reads": count + 1,
        "jump_rows": count + len(discrete),
        "cyclic": problem.cyclic,
        "samples": len(problem.samples),
        "found_count": count + len(found),
        "kept": len(problem.kept),
        "kept_constants": len(for_kept),
        "outputs": len(problem.outputs),
        "sides": len(problem.sides),
        "reset_reads": count + len(problem.sides),
        "recording": problem.recording,
        "adjoint_rows": 0,
        **more_facts,
    }
    facts |= {
        "stiff": method is Method.ROSENBROCK,
        # A rate can bend within less than a state's tolerance.
        "steep": method is Method.ROSENBROCK
        and (equations.rough or bool(jumps.guards) or features.is_steep(equations.written)),
        "series": method is Method.TAYLOR,
        "carried_rows": block_layout.carried_rows(facts),
    }
    return Program(method, codes, [leaf.name for leaf in inputs], rows, packed, facts, algebra.indices)
