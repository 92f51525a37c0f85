"""Rewrites any output as a formula of final states, which is the one kind that an adjoint starts from.

An integral is a state. What is read at a moment comes from copies of the states that stop there. The
moment is an input, found beforehand. How it moves with the parameters comes from one Newton step
towards what defines it: a zero slope, a crossing, a switch, or an end of the span. Where that is a jump,
the jump itself notes its time and the values on its two sides.
"""

from dataclasses import replace

from odesweep.kernels.hybrid.automaton import automaton
from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.events import NEVER, Jumps
from odesweep.kernels.symbolic.graph import (
    JUMPS,
    ONE,
    TIME,
    ZERO,
    Node,
    apply,
    discrete,
    like,
    needed,
    number,
    parameter,
    substitute,
    walk,
)
from odesweep.kernels.symbolic.problem import Problem
from odesweep.kernels.symbolic.switches import branches_of, compared

# A jump in a watched value is looked at from this share of the span on either side.
ASIDE = 1e-6
# A moment is taken this share of the time early, so that it is clear of a switch at the same time.
EARLY = 2.0**-42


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
        original = automaton(original)
        self._jumps = original.jumps or Jumps()
        self._updates = dict(self._jumps.updates)
        self._flow, self._start, self._end = original.rates, start, end
        self._rates = original.rates | {leaf: x for x, leaf in original.integrals.items()}
        self._initial = dict.fromkeys(self._rates, ZERO) | original.initial
        self.moments: dict[str, Node] = {}
        meanings: dict[Node, Node] = {}
        for (x, time), leaf in original.samples.items():
            delay = ZERO if time.op == "number" and not self._updates else time - TIME
            meanings[leaf] = self._at(time, substitute([x], self._after(delay) | {TIME: time}), after_jumps=True)[0]
        for x, (height, time) in original.peaks.items():
            delay, turns = self._nearest_event(self._slope(x), x)
            value = (
                self._highest(x, apply("where", turns, 0, delay))
                if branches_of([x, *self._flow.values()], knots=True)
                else x
            )
            meanings[height], meanings[time] = self._or_jump(x, self._at(time, [value, TIME + delay, delay]))
        for level, (_, time) in original.levels.items():
            delay = self._nearest_event(level, level)[0]
            meanings[time] = self._or_jump(level, self._at(time, [ZERO, TIME + delay, delay]))[1]
        outputs = substitute(original.outputs, meanings)
        reads = {leaf: rate + self._updates.get(leaf, ZERO) for leaf, rate in self._rates.items()}
        deciding = [*self._jumps.choice, self._jumps.distance, *self._jumps.guards, *self._jumps.alarm]
        rates = {leaf: self._rates[leaf] for leaf in needed(reads, [*outputs, *deciding])}
        jumps = replace(self._jumps, updates={leaf: x for leaf, x in self._updates.items() if leaf in rates})
        self.problem = Problem({leaf: self._initial[leaf] for leaf in rates}, rates, outputs, jumps=jumps)

    def _noted(self, name: str, initial: Node) -> Node:
        leaf = discrete(f"{name} of moment {len(self.moments)}")
        self._rates[leaf], self._initial[leaf] = ZERO, initial
        return leaf

    def _or_jump(self, x: Node, found: list[Node]) -> tuple[Node, Node]:
        """The value and the time at the last moment: as found with a delay, or those of a jump that is as near."""
        value, time, delay = found
        if not self._jumps.updates:
            return value, time
        gap, when, before, after = (self._noted(name, number(NEVER)) for name in ("gap", "time", "before", "after"))
        slope, apart = self._slope(x), apply("abs", TIME - parameter(list(self.moments)[-1]))
        later, later_slope = substitute([x, slope], self._jumps.updates)
        matters = apply("max", apply("ne", x, later), apply("ne", slope, later_slope))
        nearer, as_near = matters * apply("lt", apart, gap), matters * apply("le", apart, gap)
        self._updates |= {
            gap: apply("where", nearer, apart, gap),
            when: apply("where", nearer, TIME, when),
            before: apply("where", nearer, apply("where", apply("lt", self._start, TIME), x, -NEVER), before),
            after: apply("where", as_near, later, after),
        }
        there = apply("le", gap, apply("abs", delay) * 2)
        return apply("where", there, apply("max", before, after), value), apply("where", there, when, time)

    def _at(self, time: Node, nodes: list[Node], after_jumps: bool = False) -> list[Node]:
        moment = parameter(f"moment {len(self.moments)}")
        self.moments[moment.name] = time
        copies = {leaf: like(leaf, f"{leaf.name} at {moment.name}") for leaf in self._flow}
        for leaf, copy in copies.items():
            self._rates[copy] = apply("where", apply("lt", TIME, moment), self._flow[leaf], 0)
            self._initial[copy] = self._initial[leaf]
        last, now = moment, moment
        if after_jumps and self._jumps.updates:  # the copies are then of the time of a jump that is at the moment
            last += apply("max", apply("abs", self._start), apply("abs", self._end)) * (2 * EARLY)
            now = self._noted("clock", moment)
            self._updates[now] = apply("where", apply("le", moment, TIME) * apply("le", TIME, last), TIME, now)
        for leaf, copy in copies.items() if self._jumps.updates else ():
            self._updates[copy] = apply("where", apply("le", TIME, last), self._jumps.updates.get(leaf, leaf), copy)
        return substitute(nodes, copies | {TIME: now})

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
