"""Turns a problem's events, and its switches in a state, into `Jumps`.

All that must be remembered is a discrete state: the side of each switch, whether each condition held, and what is due.
The rules of priority, persistence and delay are then formulas, and their derivatives need no cases.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from odesweep.kernels.hybrid import actions
from odesweep.kernels.hybrid.actions import DETAIL, Action
from odesweep.kernels.hybrid.latches import Latch, Latches, switches_in
from odesweep.kernels.hybrid.sliding import Sliding, is_near, slides
from odesweep.kernels.hybrid.timetable import Timetable, earliest
from odesweep.kernels.symbolic import features
from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.domain import outside
from odesweep.kernels.symbolic.events import NEVER, Event, Jumps
from odesweep.kernels.symbolic.graph import ONE, TIME, ZERO, Node, apply, discrete, number, state, substitute, walk
from odesweep.kernels.symbolic.problem import Problem, is_rough

# The time of the last action. What that sets off at the same instant moves with it.
_LAST = discrete("time of the last action")
# In a cycle, a condition's value before the start is taken this share of the time earlier.
BEFORE = 1e-11


def automaton(problem: Problem) -> Problem:
    """The same problem with its `jumps` worked out."""
    if problem.jumps:
        return problem
    problem = _with_discrete_states(replace(problem, kept=problem.current(problem.kept)))
    latches, integrands = Latches(), {leaf: x for x, leaf in problem.integrals.items()}
    switches = switches_in(problem.rates | integrands)
    if not (problem.events or switches):
        return replace(problem, jumps=Jumps())
    conditions = [event.condition for event in problem.events if event.condition]
    latches.latched(switches, switches)
    steering = list(latches.surfaces.values())
    tested = dict(zip(conditions, latches.latched(conditions, conditions), strict=True))
    sliding = Sliding(dict(zip(problem.rates, latches.latched(list(problem.rates.values())), strict=True)), steering)
    for latch in (latch for latch in latches.surfaces.values() if latch not in steering):
        latch.compare(*sliding.mixed(latch.compared))

    def rewrite(nodes: Sequence[Node]) -> list[Node]:
        return sliding.mixed(latches.latched(nodes))

    result, every = replace(problem, events=()).rewritten(rewrite), latches.latches
    result.rates, result.initial = dict(sliding.rates), problem.initial | dict.fromkeys(sliding.leaves, ZERO)
    if sliding.latches:
        result.levels = {_level(x, latches, sliding): leaves for x, leaves in problem.levels.items()}
    tables = [
        Timetable(
            replace(_strict(event).rewritten(rewrite), condition=tested[event.condition] if event.condition else None),
            _held(event, problem),
        )
        for event in problem.events
    ]
    _start(result, every, tables)
    guarded = [latch.distance for latch in every if latch.guards]
    for x in (x for x in guarded if is_rough([x]) or features.features([x])):
        # Steps that resolve the states need not resolve this. Integrating it makes them.
        leaf = state(f"integral of guard {len(result.rates)}")
        result.initial[leaf], result.rates[leaf] = ZERO, x
    read = walk(node for event in problem.events for node in event.formulas())
    options = [*_flips(every, sliding), *(action for table in tables for action in table.actions)]
    result.jumps = Jumps(
        _updates(options, tables, sliding),
        actions.choice(options),
        actions.distance(options),
        tuple(guard for latch in every for guard in latch.guards),
        earliest([*filter(None, (latch.alarm for latch in every)), *(x for table in tables for x in table.alarms)]),
        (*latches.timed, *(node for node in read if node.op == "entry" and node.timed)),
        features.degree(guarded) > 2,
        bool(sliding.latches),
    )
    return result


def _with_discrete_states(problem: Problem) -> Problem:
    """What only events change takes no part in a step. A compartment keeps its place."""
    idle = [leaf for leaf, rate in list(problem.rates.items())[problem.compartments :] if rate is ZERO and leaf.moving]
    if not (problem.events and idle):
        return problem
    return problem.renamed({leaf: discrete(leaf.name) for leaf in idle})


def _strict(event: Event) -> Event:
    """In rates a root of a negative number counts as 0 within a step. In what an event sets it is undefined."""
    changes = {
        leaf: x + sum((apply("where", bad, math.nan, 0) for bad in outside([x])), ZERO)
        for leaf, x in event.changes.items()
    }
    return replace(event, changes=changes)


def _level(signed: Node, latches: Latches, sliding: Sliding) -> Node:
    """Of a `first_time`: above zero exactly when its condition holds."""
    if signed.op != "where":
        return sliding.mixed(latches.latched([signed]))[0]
    condition, *values = latches.latched(signed.args)
    holding, failing = sliding.mixed(values)
    return apply("where", sliding.tested(condition), apply("max", holding, 1e-300), failing)


def _held(event: Event, problem: Problem) -> Node:
    """Whether the condition held before the start."""
    if not event.condition or event.at_start:
        return ZERO
    before = TIME - (apply("abs", TIME) + 1) * BEFORE if event.phase_only else TIME
    return substitute([apply("ne", event.condition, 0)], {**problem.initial, TIME: before})[0]


def _start(problem: Problem, latches: list[Latch], tables: list[Timetable]) -> None:
    """Add the discrete states. A latch starts on a side, and the first actions see whether it slides."""
    initial = problem.initial
    initial |= {latch.touched: number(-NEVER) for latch in latches if latch.touched}
    for latch in latches:
        initial[latch.leaf] = substitute([latch.side], initial)[0]
    for table in tables:
        initial |= table.initial
    initial[_LAST] = TIME
    problem.rates |= {leaf: ZERO for leaf in initial if leaf not in problem.rates}


def _flips(latches: list[Latch], sliding: Sliding) -> list[Action]:
    """Two actions for each latch: it was crossed, or something else at this instant took it over its switch."""
    speeds = tangents([latch.distance for latch in latches], {TIME: ONE, **sliding.rates})
    following = apply("where", apply("eq", _LAST, TIME), TIME - _LAST, TIME)
    flips = []
    for latch, speed in zip(latches, speeds, strict=True):
        updates, crossed = {latch.leaf: DETAIL}, is_near(latch, speed) * apply("ne", speed, 0)
        if latch in sliding.latches:
            crossed *= ONE - slides(latch.leaf)
            updates |= sliding.flips[latch.leaf]
        # A floor of NaN would differ from itself for ever.
        wanted = apply("lt", 0, apply("abs", latch.actual - latch.leaf))
        touch = {latch.touched: TIME} if latch.touched else {}
        flips.append(Action(wanted * crossed, updates | touch, latch.distance, detail=latch.actual))
        flips.append(Action(wanted, updates, following, detail=latch.actual))
    return flips


def _updates(options: list[Action], tables: list[Timetable], sliding: Sliding) -> dict[Node, Node]:
    updates = actions.updates(options)
    updates |= sliding.pushes(updates)
    conditions = {table.changed: table.event.condition for table in tables if table.event.condition}
    for (changed, before), after in zip(
        conditions.items(), substitute(list(conditions.values()), updates), strict=True
    ):
        updates[changed] = apply("where", apply("ne", before, after), TIME, changed)
    return updates | {_LAST: TIME}
