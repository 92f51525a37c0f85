"""Rewrites any output as a formula of final states, which is the one kind that an adjoint starts from.

An integral is a state. What is read at a moment comes from copies of the states that stop there. The
moment is an input, found beforehand. How it moves with the parameters comes from one Newton step
towards the event that defines it: a zero slope, a crossing, a switch, or an end of the span.
"""

from dataclasses import replace

from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.graph import (
    JUMPS,
    ONE,
    TIME,
    ZERO,
    Node,
    apply,
    needed,
    parameter,
    state,
    substitute,
    walk,
)
from odesweep.kernels.symbolic.problem import Problem
from odesweep.kernels.symbolic.switches import branches_of, compared

# A jump in a watched value is looked at from this share of the span on either side.
ASIDE = 1e-6


def narrowed(problem: Problem, output: Node) -> Problem:
    """The problem for this output alone."""
    used = set(walk([output]))
    return replace(
        problem,
        outputs=[output],
        kept=[],
        peaks={x: leaves for x, leaves in problem.peaks.items() if used.intersection(leaves)},
        levels={x: leaves for x, leaves in problem.levels.items() if used.intersection(leaves)},
        samples={key: leaf for key, leaf in problem.samples.items() if leaf in used},
    )


class FinalStateForm:
    """`problem` has only states and one output. `moments` has the time that each of its new inputs stands for."""

    def __init__(self, original: Problem, start: Node, end: Node) -> None:
        self._flow, self._start, self._end = original.rates, start, end
        self._rates = original.rates | {leaf: x for x, leaf in original.integrals.items()}
        self._initial = dict.fromkeys(self._rates, ZERO) | original.initial
        self.moments: dict[str, Node] = {}
        meanings: dict[Node, Node] = {}
        for (x, time), leaf in original.samples.items():
            delay = ZERO if time.op == "number" else time - TIME
            meanings[leaf] = self._at(time, substitute([x], self._after(delay) | {TIME: time}))[0]
        for x, (height, time) in original.peaks.items():
            delay, turns = self._nearest_event(self._slope(x), x)
            value = (
                self._highest(x, apply("where", turns, 0, delay))
                if branches_of([x, *self._flow.values()], knots=True)
                else x
            )
            meanings[height], meanings[time] = self._at(time, [value, TIME + delay])
        for level, (_, time) in original.levels.items():
            meanings[time] = self._at(time, [TIME + self._nearest_event(level, level)[0]])[0]
        outputs = substitute(original.outputs, meanings)
        rates = needed(self._rates, outputs)
        self.problem = Problem({leaf: self._initial[leaf] for leaf in rates}, rates, outputs)

    def _at(self, time: Node, nodes: list[Node]) -> list[Node]:
        moment = parameter(f"moment {len(self.moments)}")
        self.moments[moment.name] = time
        copies = {leaf: state(f"{leaf.name} at {moment.name}") for leaf in self._flow}
        for leaf, copy in copies.items():
            self._rates[copy] = apply("where", apply("lt", TIME, moment), self._flow[leaf], 0)
            self._initial[copy] = self._initial[leaf]
        return substitute(nodes, copies | {TIME: moment})

    def _slope(self, x: Node) -> Node:
        return tangents([x], {TIME: ONE, **self._flow})[0]

    def _after(self, delay: Node) -> dict[Node, Node]:
        return {TIME: TIME + delay} | {leaf: leaf + delay * rate for leaf, rate in self._flow.items()}

    def _nearest_event(self, own: Node, watched: Node) -> tuple[Node, Node]:
        """The time until it, and whether it is the zero of `own`."""
        switches = [a - b for a, b in map(compared, branches_of([watched, *self._flow.values()], knots=True))]
        best = self._start - TIME
        for delay in self._end - TIME, *(-g / self._slope(g) for g in (*switches, own)):
            nearer = apply("lt", apply("abs", delay), apply("abs", best))
            best = apply("where", nearer, delay, best)
        return best, nearer

    def _highest(self, x: Node, delay: Node) -> Node:
        """x after the delay. If it jumps there, the higher of its two values."""
        jumps, sides = [node for node in walk([x]) if node.op in JUMPS and not node.static], []
        for share in -ASIDE, ASIDE:
            aside = substitute(jumps, self._after(delay + (self._end - self._start) * share))
            sides += substitute([x], self._after(delay) | dict(zip(jumps, aside, strict=True)))
        return apply("max", *sides) if jumps else sides[0]
