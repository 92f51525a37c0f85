"""Taylor coefficients of the solution, as graphs.

Coefficient k of each node follows from the lower ones of its arguments and of itself, and gives
coefficient k + 1 of the states. Only products, quotients and functions of changing values cost a sum.
"""

from collections.abc import Container, Iterable, Sequence

from odesweep.kernels.symbolic.derivatives import fading_nodes, tangents
from odesweep.kernels.symbolic.graph import ELEMENTARY, JUMPS, ONE, TIME, ZERO, Node, apply, changing, find, leading_to

Terms = list[Node]
# The series of a value this large may overflow. What levels off with it has none.
HUGE = 1e250


def sums(moving: Iterable[Node]) -> int:
    """How many of these nodes need a sum over all lower coefficients."""
    return sum(
        node.op in ELEMENTARY
        or node.op == "sqrt"
        or (node.op == "div" and not node.args[1].static)
        or (node.op in ("mul", "fading") and not any(arg.static for arg in node.args))
        for node in moving
    )


def coefficients(
    states: Sequence[Node], rates: Sequence[Node], order: int
) -> tuple[tuple[Node, ...], tuple[Node, ...]]:
    """Coefficients 1 to `order` of every state, by order and then by state, and a good order to compute in."""
    rates = separable(rates)
    series = Series(rates, order, fading_nodes(rates))
    terms = series.terms
    for k in range(order):
        series.advance(k)
        for state, rate in zip(states, rates, strict=True):
            terms[state][k + 1] = terms[rate][k] * (1 / (k + 1))
            series.schedule.append(terms[state][k + 1])
    return tuple(terms[state][k] for k in range(1, order + 1) for state in states), tuple(series.schedule)


class Series:
    """The `terms` of each node under roots that are `separable`. The caller fills in those of the leaves."""

    def __init__(self, roots: Sequence[Node], order: int, fading: Container[Node]) -> None:
        # The derivative of an inverse function is a formula of its argument, and has a series like any other.
        inverses = {x: tangents([x], {x.args[0]: ONE})[0] for x in find(roots, ("atan", "asinh", "softplus"))}
        self.terms, self.schedule = _AllTerms(order), list[Node]()
        self.terms[TIME][1] = ONE
        self._moving = [node for node in changing([*roots, *inverses.values()]) if node.op not in JUMPS]
        self._partners = {node: [_partner(node)] for node in self._moving if node.op in ("sin", "cos", "tanh")}
        self._partners |= {node: self.terms[slope] for node, slope in inverses.items()}
        own = fading_nodes(list(inverses.values()))
        self._fading = {node for node in self._moving if (node in fading or node in own) and node.op != "softplus"}
        self._products = {node: _Products(self.schedule) for node in self._moving}

    def advance(self, k: int) -> None:
        """Derive coefficient k, once the leaves have theirs."""
        for node in self._moving if k else ():
            own, args = self.terms[node], [self.terms[arg] for arg in node.args]
            own[k] = _next(node, k, own, args, self._partners.get(node, []), self._products[node])
            if node in self._fading:
                own[k] = apply("where", apply("lt", HUGE, apply("abs", node.args[-1])), 0, own[k])


class _AllTerms(dict[Node, Terms]):
    def __init__(self, order: int) -> None:
        self._order = order

    def __missing__(self, node: Node) -> Terms:
        return self.setdefault(node, [node] + [ZERO] * self._order)


class _Products:
    """Sums of a[j] b[k - j] for 0 < j < k.

    Loading the factors takes longer than multiplying them. So the sum for an even k is formed side by
    side with what is known of the next one, and each load serves both.
    """

    def __init__(self, schedule: list[Node]) -> None:
        self.schedule, self.ahead = schedule, ZERO

    def __call__(self, a: Terms, b: Terms, k: int) -> Node:
        if k % 2:
            return self.ahead + a[1] * b[k - 1] + a[k - 1] * b[1] if k > 1 else ZERO
        total = self.ahead = ZERO
        for j in range(1, k):
            total = total + a[j] * b[k - j]
            self.ahead = self.ahead + a[j] * b[k + 1 - j] if j > 1 else ZERO
            self.schedule += [total, self.ahead]
        return total


def _partner(node: Node) -> Node:
    """The function's derivative, whose series is built beside its own."""
    if node.op == "tanh":
        return ONE - node * node
    return apply("cos", *node.args) if node.op == "sin" else -apply("sin", *node.args)


def _dot(pairs: Iterable[tuple[Node, Node]], start: Node = ZERO) -> Node:
    """The terms that are known last are added last, so that the rest need not wait for them."""
    return sum((a * b for a, b in sorted(pairs, key=lambda pair: max(pair[0].depth, pair[1].depth))), start)


def _square(a: Terms, k: int, first: int) -> Node:
    """The sum of a[j] a[k - j] for j from `first` to k - first, with each pair multiplied once."""
    half = _dot((a[j], a[k - j]) for j in range(first, (k + 1) // 2))
    return half + half + (a[k // 2] * a[k // 2] if k % 2 == 0 else ZERO)


def _reciprocal(x: Node) -> Node:
    """Zero at zero, which is right for the root of something clipped, and otherwise fails the step's check."""
    return apply("where", apply("eq", x, 0), ZERO, ONE / x)


def _next(node: Node, k: int, own: Terms, args: list[Terms], partner: Terms, inner: _Products) -> Node:
    a, b = args[0], args[-1]

    def integral(factor: Terms, of: Terms) -> Node:
        """Coefficient k of the integral of factor d(of)."""
        return _dot((of[j] * j, factor[k - j]) for j in range(1, k + 1)) * (1 / k)

    match node.op:
        case "add" | "sub" | "neg":
            return apply(node.op, *(arg[k] for arg in args))
        case "mul" | "fading":
            return _square(a, k, 0) if a is b else _dot([(a[0], b[k]), (a[k], b[0])], inner(a, b, k))
        case "div":
            return (a[k] - (inner(b, own, k) + b[k] * own[0])) * (ONE / b[0])
        case "sqrt":
            return (a[k] - _square(own, k, 1)) * _reciprocal(own[0] * 2)
        case "exp":
            return integral(own, a)
        case "expm1":
            return integral([own[0] + 1, *own[1:]], a)
        case "log" | "log1p":
            whole = a[0] + float(node.op == "log1p")
            return (a[k] - _dot((own[j] * j, a[k - j]) for j in range(1, k)) * (1 / k)) * (ONE / whole)
        case "pow":  # `separable` has left only exponents that do not change
            # The sum of the partial sums weighs term j by j, and needs no scaled copy of either series.
            plain = weighted = ZERO
            for j in range(k, 0, -1):
                plain = plain + a[j] * own[k - j]
                weighted = weighted + plain
            return (weighted * ((b[0] + 1) * (1 / k)) - plain) * _reciprocal(a[0])
        case "sin" | "cos" | "tanh":
            own[k] = integral(partner, a)
            partner.append(-_square(own, k, 0) if node.op == "tanh" else -integral(own, a))
            return own[k]
        case "atan" | "asinh" | "softplus":
            return integral(partner, a)
        # Ties go to the side that `switches` takes them to be on.
        case "abs":
            return apply("where", apply("lt", a[0], 0), -a[k], a[k])
        case "min":
            return apply("where", apply("lt", a[0], b[0]), a[k], b[k])
        case "max":
            return apply("where", apply("lt", a[0], b[0]), b[k], a[k])
        case "where":
            return apply("where", a[0], args[1][k], b[k])
    raise ValueError(f"no series for {node.op}")


def separable(roots: Sequence[Node]) -> list[Node]:
    """The same expressions, with each power of a changing exponent written through exp and log."""
    new: dict[Node, Node] = {}
    for node in leading_to(roots, ["pow"]):
        args = [new.get(arg, arg) for arg in node.args]
        changes = node.op == "pow" and not args[1].static
        new[node] = apply("exp", args[1] * apply("log", args[0])) if changes else apply(node.op, *args)
    return [new.get(root, root) for root in roots]
