"""The expression graph. Equal expressions are one object, so shared work is done once.

Every pass is a loop over `walk`, never a recursion: a sum of thousands of terms is a deep graph.
"""

from __future__ import annotations

import hashlib
import math
import threading
import weakref
from collections.abc import Callable, Collection, Container, Iterable, Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

FACTORIALS = np.array([*map(math.factorial, range(171)), math.inf], np.float64)
# A factor this small came from an overflow or an exponential, and outweighs the infinite slope of what caused it.
FADED = 1e-200


def _entry(data: Any, index: Any) -> Any:
    return data[np.clip(np.nan_to_num(index), 0, len(data) - 1).astype(np.intp)]


def _fading(factor: Any, other: Any) -> Any:
    return np.where((abs(factor) < FADED) & ~np.isfinite(factor * other), 0.0, factor * other)


# What each operation means. Comparisons give 1 or 0; min and max pass NaN on.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "neg": np.negative,
    "exp": np.exp,
    "log": np.log,
    "expm1": np.expm1,
    "log1p": np.log1p,
    "softplus": lambda x: np.logaddexp(0, x),
    "fading": _fading,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "abs": np.abs,
    "floor": np.floor,
    "factorial": lambda n: np.where(abs(np.floor(n)) == n, _entry(FACTORIALS, n), np.nan),
    "min": np.minimum,
    "max": np.maximum,
    "lt": lambda a, b: np.less(a, b) * 1.0,
    "le": lambda a, b: np.less_equal(a, b) * 1.0,
    "eq": lambda a, b: np.equal(a, b) * 1.0,
    "ne": lambda a, b: np.not_equal(a, b) * 1.0,
    # The row of a series that holds now, given also the time at which that ends, and a number of that row.
    "piece": lambda index, until: index,
    "entry": _entry,
    "where": lambda condition, a, b: np.where(condition != 0, a, b),
}
COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
JUMPS = COMPARISONS | {"floor", "factorial", "piece", "entry"}
LITERALS = frozenset({"number", "table"})
KINKS = frozenset({"abs", "min", "max"})
ELEMENTARY = frozenset({"exp", "log", "sin", "cos", "tanh", "atan", "asinh", "pow", "expm1", "log1p", "softplus"})

# Up to here repeated squaring is faster than pow and within a few ulp of it.
LARGEST_EXPANDED_POWER = 16


_BITS = {op: 1 << i for i, op in enumerate(OPERATIONS)}


class Node:
    """An operation on other nodes, or a leaf: a number, a table, a parameter, a state or the time."""

    __slots__ = (
        *("__weakref__", "op", "args", "name", "value", "data"),
        *("timed", "stateful", "static", "moving", "depth", "ops"),
    )

    def __init__(self, op: str, args: tuple[Node, ...], name: str = "", value: float = 0.0) -> None:
        timed, stateful, depth, ops = op == "time", op == "state", 0, _BITS.get(op, 0)
        moving = timed or (stateful and not value)
        for arg in args:  # a large model makes a million of these, so nothing here is a call
            if not arg.static:
                timed, stateful, moving = timed or arg.timed, stateful or arg.stateful, moving or arg.moving
                depth = arg.depth if arg.depth > depth else depth
            ops |= arg.ops
        self.op, self.args, self.name, self.value = op, args, name, value
        self.data: Any = np.float64(value) if op == "number" else None  # of a number or a table
        self.timed: bool = timed
        self.stateful: bool = stateful
        self.static: bool = not (timed or stateful)  # whether it keeps one value for the whole of a draw
        self.moving: bool = moving  # whether it can change within a step. A discrete state cannot, and has the value 1.
        self.depth: int = 0 if self.static else 1 + depth  # the longest chain that must be redone at every stage
        self.ops: int = ops  # a bit for each kind of operation in it

    def __add__(self, other: Node | float) -> Node:
        return apply("add", self, other)

    def __sub__(self, other: Node | float) -> Node:
        return apply("sub", self, other)

    def __mul__(self, other: Node | float) -> Node:
        return apply("mul", self, other)

    def __truediv__(self, other: Node | float) -> Node:
        return apply("div", self, other)

    def __neg__(self) -> Node:
        return apply("neg", self)


class _Reference(weakref.ref[Node]):
    __slots__ = ("key",)
    key: tuple[object, ...]


# A WeakValueDictionary would take twice as long as all the rest of making a node.
_nodes: dict[tuple[object, ...], _Reference] = {}
_lock = threading.RLock()


def _forget(reference: _Reference, nodes: dict[Any, _Reference] = _nodes, lock: Any = _lock) -> None:
    with lock:
        if nodes.get(reference.key) is reference:
            del nodes[reference.key]


def _intern(op: str, args: tuple[Node, ...] = (), name: str = "", value: float = 0.0) -> Node:
    key = (op, *args) if args else (op, name, value if value == value else None)
    with _lock:
        if (known := _nodes.get(key)) is None or (node := known()) is None:
            reference = _nodes[key] = _Reference(node := Node(op, args, name, value), _forget)
            reference.key = key
    return node


def verbatim(op: str, args: tuple[Node, ...]) -> Node:
    """The node for an operation, with nothing simplified."""
    return _intern(op, args)


def stand_in(node: Node, name: str) -> Node:
    """A leaf that changes with the same things as the node."""
    op = "table" if node.op == "table" else "state" if node.stateful else "time" if node.timed else "parameter"
    return _intern(op, name=name)


def number(value: float) -> Node:
    return _intern("number", value=float(value) + 0.0)  # adding zero turns -0.0 into 0.0


def table(data: Any) -> Node:
    data = np.array(data, np.float64)
    node = _intern("table", name=hashlib.sha256(data.tobytes()).hexdigest())
    node.data = data
    return node


def parameter(name: str) -> Node:
    """A leaf with one value a draw."""
    return _intern("parameter", name=name)


def point(values: Mapping[str, Any]) -> dict[Node, Any]:
    """The same values, by the leaves of their names."""
    return {parameter(name): value for name, value in values.items()}


def state(name: str) -> Node:
    """A leaf whose value changes during a draw."""
    return _intern("state", name=name)


def discrete(name: str) -> Node:
    """A state that changes only in jumps."""
    return _intern("state", name=name, value=1.0)


def like(leaf: Node, name: str) -> Node:
    """Another state of the same kind."""
    return state(name) if leaf.moving else discrete(name)


TIME = _intern("time")
CALL_TABLE = _intern("table", name="of the call")  # passed to a kernel with each call, so only a kernel can read it
ZERO, ONE = number(0), number(1)


def apply(op: str, *operands: Node | float) -> Node:
    """The node for an operation, with numbers folded and identities removed."""
    args: Any = operands
    for arg in operands:
        if type(arg) is not Node:
            args = tuple([each if isinstance(each, Node) else number(each) for each in operands])
            break
    if args[0].op == "number" and all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[op](*(np.float64(arg.value) for arg in args)))
    plain = op in ("add", "mul") and args[0].op != "number" and args[1].op != "number"
    return _intern(op, args) if plain else _simpler(op, args) or _stabler(op, args) or _intern(op, args)


def with_args(node: Node, new: Mapping[Node, Node]) -> Node:
    """The same operation on the new form of each argument."""
    args = tuple([new[arg] for arg in node.args])
    return node if args == node.args else apply(node.op, *args)


def _simpler(op: str, args: tuple[Node, ...]) -> Node | None:
    a, b = args[0], args[-1]
    if op in ("add", "sub") and b is ZERO:
        return a
    if op in ("add", "sub") and a is ZERO:
        return b if op == "add" else -b
    if op in ("mul", "fading") and ZERO in args:
        return ZERO
    if op in ("mul", "fading", "div") and b is ONE:
        return a
    if op == "mul" and a is ONE:
        return b
    if op == "neg" and a.op == "neg":
        return a.args[0]
    if op == "pow" and b.op == "number":
        return _expanded_power(a, b.value)
    if op == "where" and a.op == "number":
        return args[1] if a.value != 0 else b
    if op == "where" and args[1] is b:
        return b
    if op == "where" and a.op not in COMPARISONS:
        # Every jump is then a comparison or a floor, which is all that `switches` looks for.
        return apply("where", apply("ne", a, 0), args[1], b)
    return None


def _stabler(op: str, args: tuple[Node, ...]) -> Node | None:
    """An equal form that keeps its digits in a trough, as 1 - exp(-x) does not, or that cannot overflow."""
    a, b = args[0], args[-1]
    if op == "sub" and ONE in args and (exponent := _exponent(b if a is ONE else a)):
        return -apply("expm1", exponent) if a is ONE else apply("expm1", exponent)
    if op == "log" and (x := _above_one(a)):
        return apply("softplus", *x.args) if x.op == "exp" else apply("log1p", x)
    if op == "div" and b.op == "add" and not b.static:
        for rising, rest in b.args, b.args[::-1]:
            if rising.op == "exp" and rest.static and (factor := _without(a, rising)):
                return factor / (rest * apply("exp", -rising.args[0]) + 1)
    return None


def _above_one(node: Node) -> Node | None:
    """The x of 1 + x."""
    if node.op == "add" and ONE in node.args:
        return node.args[node.args[0] is ONE]
    return -node.args[1] if node.op == "sub" and node.args[0] is ONE else None


def _exponent(node: Node) -> Node | None:
    """The logarithm of exp(x), or of a chance of escape such as (1 - p)^I."""
    if node.op == "pow" and node.stateful and (node.args[0].static or _above_one(node.args[0])):
        return apply("fading", node.args[1], apply("log", node.args[0]))
    return node.args[0] if node.op == "exp" else None


def _without(product: Node, factor: Node) -> Node | None:
    if product.op == "mul" and factor in product.args:
        return product.args[product.args[0] is factor]
    return ONE if product is factor else None


def _expanded_power(base: Node, exponent: float) -> Node | None:
    if exponent == 0.5:
        return apply("sqrt", base)
    if not exponent.is_integer() or abs(exponent) > LARGEST_EXPANDED_POWER:
        return None
    result = ONE
    for bit in f"{int(abs(exponent)):b}":
        result = result * result * (base if bit == "1" else ONE)
    return result if exponent >= 0 else ONE / result


def walk(
    roots: Iterable[Node], known: Container[Node] = (), needs: Callable[[Node], Sequence[Node]] = attrgetter("args")
) -> list[Node]:
    """Each node under the roots once, arguments first. Known nodes are neither listed nor entered."""
    order: dict[Node, None] = {}
    parents, waiting = list[Node](), [iter(roots)]
    while waiting:
        for node in waiting[-1]:
            if node not in order and node not in known:
                if args := needs(node):
                    parents.append(node)
                    waiting.append(iter(args))
                    break
                order[node] = None
        else:
            waiting.pop()
            if parents:
                order[parents.pop()] = None
    return list(order)


def leading_to(roots: Iterable[Node], ops: Iterable[str], known: Container[Node] = ()) -> list[Node]:
    """The part of `walk` that has one of these operations in it. It takes no time over the rest."""
    bits = sum(_BITS[op] for op in set(ops))
    return walk([root for root in roots if root.ops & bits], known, lambda x: [arg for arg in x.args if arg.ops & bits])


def find(roots: Iterable[Node], ops: Collection[str], known: Container[Node] = ()) -> list[Node]:
    """The nodes of these operations, in the order of `walk`."""
    return [node for node in leading_to(roots, ops, known) if node.op in ops]


def changing(roots: Iterable[Node]) -> list[Node]:
    """The operations that are not static, in the order of `walk`."""
    return [x for x in walk(roots, (), lambda x: () if x.static else x.args) if x.args and not x.static]


def reading(roots: Iterable[Node], leaves: Iterable[Node]) -> dict[Node, None]:
    """The leaves, and then each node under the roots that depends on one, in the order of `walk`."""
    found = dict.fromkeys(leaves)
    for node in walk(roots) if found else ():
        if not found.keys().isdisjoint(node.args):
            found[node] = None
    return found


def needed(rates: Mapping[Node, Node], roots: Iterable[Node] | None = None) -> dict[Node, Node]:
    """The rates of the states that the roots depend on. With no roots, of all but the tallies, which no rate reads."""
    reached, roots = set[Node](), rates.values() if roots is None else roots
    while found := walk(roots, reached):
        reached.update(found)
        roots = [rates[node] for node in found if node in rates]
    return {leaf: rate for leaf, rate in rates.items() if leaf in reached}


def substitute(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    new = dict(replacements)
    for node in walk(roots, replacements):
        new[node] = with_args(node, new)
    return [new[root] for root in roots]


def evaluator(roots: Sequence[Node], known: Container[Node] = ()) -> Callable[[Mapping[Node, Any]], list[Any]]:
    """A function that gives the values of the roots by NumPy, from a number or an array for each leaf."""
    order = walk(roots, known)
    numbers = {node: node.data for node in order if node.op in LITERALS}
    last_use, wanted = {arg: node for node in order for arg in node.args}, set(roots)
    # Each value may be as large as a whole ensemble, so it is dropped after its last use.
    steps = [(node, list[Node]()) for node in order if node.args]
    places = dict(steps)
    for arg, node in last_use.items():
        if arg not in wanted:
            places[node].append(arg)

    def run(leaves: Mapping[Node, Any]) -> list[Any]:
        values = {**numbers, **leaves}
        with np.errstate(all="ignore"):
            for node, spent in steps:
                values[node] = OPERATIONS[node.op](*[values[arg] for arg in node.args])
                for arg in spent:
                    del values[arg]
        return [values[root] for root in roots]

    return run


def evaluate(roots: Sequence[Node], leaves: Mapping[Node, Any]) -> list[Any]:
    return evaluator(roots, leaves)(leaves)
