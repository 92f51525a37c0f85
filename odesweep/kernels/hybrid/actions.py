"""The jumps that may be made at a stop, and the choice of the next one."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from odesweep.kernels.symbolic.events import ACTION
from odesweep.kernels.symbolic.graph import TIME, ZERO, Node, apply, number


@dataclass
class Action:
    wanted: Node
    updates: Mapping[Node, Node]
    distance: Node  # as in `Jumps`
    event: int = -1
    detail: Node = ZERO  # a whole number that the updates need. It goes with the choice, so that a replay has it.
    status: Node = ZERO  # with which the draw ends instead
    priority: Node | None = None  # among those that have one. They come after all that have none.


# An action's code is its place, counted from 1, plus this many times its detail.
_PLACES = 2.0**20
DETAIL = apply("floor", ACTION * (1 / _PLACES))
_PLACE = ACTION - DETAIL * _PLACES


def choice(actions: list[Action]) -> tuple[Node, ...]:
    """The first that is wanted, of those with the highest priority."""
    chosen, best = [ZERO, number(-1), ZERO], number(-math.inf)
    ranked = len({action.priority for action in actions} - {None}) > 1
    for place, action in sorted(enumerate(actions, 1), key=lambda pair: (pair[1].priority is None, -pair[0])):
        wins = action.wanted
        if action.priority and ranked:
            wins = wins * apply("eq", apply("lt", action.priority, best), 0)
            best = apply("where", wins, action.priority, best)
        own = action.detail * _PLACES + place, number(action.event), action.status
        chosen = [apply("where", wins, new, old) for new, old in zip(own, chosen, strict=True)]
    return tuple(chosen)


def updates(actions: list[Action]) -> dict[Node, Node]:
    options = defaultdict(list)
    for place, action in enumerate(actions, 1):
        for leaf, value in action.updates.items():
            options[leaf].append((place, value))
    return {leaf: _selected(values, leaf) for leaf, values in options.items()}


def distance(actions: list[Action]) -> Node:
    return _selected([(place, action.distance) for place, action in enumerate(actions, 1)], TIME)


def _selected(options: list[tuple[int, Node]], otherwise: Node) -> Node:
    for place, value in options:
        otherwise = apply("where", apply("eq", _PLACE, place), value, otherwise)
    return otherwise
