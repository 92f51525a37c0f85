"""Turns a problem into the routines that the solver calls: the only code generated for a model."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from odesweep.kernels import cpu, layout
from odesweep.kernels.derivatives import tangents
from odesweep.kernels.graph import JUMPS, KINKS, ONE, TIME, ZERO, Node, state, walk
from odesweep.kernels.hoisting import constants, regroup, reorder_sums
from odesweep.kernels.switches import LATER, switch_tests


@dataclass
class Problem:
    """Equations, and what to keep of their solution.

    An output is evaluated on the final states. It reaches the rest of the solution through the
    leaves that `integral`, `peak`, `peak_time` and `at` return.
    """

    initial: dict[Node, Node]
    rates: dict[Node, Node]
    outputs: list[Node] = field(default_factory=list)
    kept: list[Node] = field(default_factory=list)
    compartments: int = 0  # how many of the first states should stay non-negative
    integrals: dict[Node, Node] = field(default_factory=dict)
    peaks: dict[Node, tuple[Node, Node]] = field(default_factory=dict)
    samples: dict[tuple[Node, Node], Node] = field(default_factory=dict)

    def integral(self, x: Node) -> Node:
        return self.integrals.setdefault(x, state(f"integral {len(self.integrals)}"))

    def peak(self, x: Node) -> Node:
        return self._peak(x)[0]

    def peak_time(self, x: Node) -> Node:
        return self._peak(x)[1]

    def at(self, x: Node, time: Node) -> Node:
        return self.samples.setdefault((x, time), state(f"sample {len(self.samples)}"))

    def roots(self) -> list[Node]:
        """Every expression that the results depend on."""
        sampled = [node for pair in self.samples for node in pair]
        return [
            *self.initial.values(),
            *self.rates.values(),
            *self.outputs,
            *self.kept,
            *self.integrals,
            *self.peaks,
            *sampled,
        ]

    def _peak(self, x: Node) -> tuple[Node, Node]:
        if x.timed or _is_rough([x]):
            # Steps that resolve the states need not resolve x. Integrating it makes them.
            self.integral(x)
        count = len(self.peaks)
        return self.peaks.setdefault(x, (state(f"peak {count}"), state(f"peak time {count}")))


class Routine(NamedTuple):
    """Computes `results` from the time, the draw's constants, and an array that holds `reads`."""

    reads: tuple[Node, ...]
    results: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Program:
    routines: Mapping[str, Routine]
    facts: Mapping[str, int]  # sizes and flags, which the solver reads as attributes of a block

    @property
    def inputs(self) -> list[str]:
        return [leaf.name for leaf in self.routines["constants"].reads]

    @cached_property
    def offsets(self) -> dict[str, int]:
        return layout.offsets(self.facts)

    @cached_property
    def digest(self) -> str:
        """Differs whenever the generated code would. Names and parameter values play no part."""
        order = walk(node for routine in self.routines.values() for nodes in routine for node in nodes)
        index = {node: i for i, node in enumerate(order)}
        text = [
            sorted(self.facts.items()),
            [(node.op, node.value.hex(), [index[arg] for arg in node.args]) for node in order],
            [(name, [[index[n] for n in nodes] for nodes in each]) for name, each in self.routines.items()],
        ]
        return hashlib.sha256(repr(text).encode()).hexdigest()


def build_program(problem: Problem) -> Program:
    written = [*problem.rates.values(), *problem.integrals]
    states = (*problem.rates, *problem.integrals.values())
    rates = reorder_sums(regroup(written))
    peaks = list(problem.peaks)
    slopes = tangents(peaks, {TIME: ONE, **dict(zip(states, rates, strict=True))})
    found = (*(leaf for pair in problem.peaks.values() for leaf in pair), *problem.samples.values())
    routines = {
        "initial": Routine((), (*map(problem.initial.__getitem__, problem.rates), *[ZERO] * len(problem.integrals))),
        "rates": Routine(states, tuple(rates)),
        "switches": Routine((LATER,), switch_tests(written)),
        "peaks": Routine(states, tuple(node for pair in zip(peaks, slopes, strict=True) for node in pair)),
        "samples": Routine(states, tuple(x for x, _ in problem.samples)),
        "sample_times": Routine((), tuple(time for _, time in problem.samples)),
        "kept": Routine(states, tuple(problem.kept)),
        "outputs": Routine((*states, *found), tuple(problem.outputs)),
    }
    hoisted = constants([node for routine in routines.values() for node in routine.results])
    routines["constants"] = Routine(tuple(node for node in walk(hoisted) if node.op == "parameter"), hoisted)
    facts = {
        "width": cpu.register_width(),
        "states": len(states),
        "compartments": problem.compartments,
        "timed": any(rate.timed for rate in written),
        "rough": _is_rough(written),
        "switched": bool(routines["switches"].results),
        "input_count": len(routines["constants"].reads),
        "constant_count": len(hoisted),
        "peak_rows": 2 * len(peaks),
        "samples": len(problem.samples),
        "found_count": len(states) + len(found),
        "kept": len(problem.kept),
        "outputs": len(problem.outputs),
    }
    return Program(routines, facts)


def _is_rough(roots: list[Node]) -> bool:
    """Whether there is a jump or a kink whose time depends on the states."""
    return any(node.stateful and node.op in JUMPS | KINKS for node in walk(roots))
