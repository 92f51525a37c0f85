"""The grammar that dimensions add to formulas: indices, labels, subscripts, and sums over a dimension."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager

from odesweep.engine.reading import indexed
from odesweep.engine.reading.dimensions import Array, Dimension, Names
from odesweep.engine.reading.expressions import COMPARISONS, Parser
from odesweep.engine.reading.functions import Function
from odesweep.engine.reading.indexed import Element, Fixed, Index, Reduction, Sum, Term, Value, Where, as_term, settled
from odesweep.engine.reading.tokens import Fault, Token, spelled
from odesweep.errors import suggest
from odesweep.kernels.symbolic.graph import Node, number

MOST_TERMS = 2_000_000  # of one sum, over all positions of its free indices
REDUCTIONS = {"sum": "add", "min": "min", "max": "max"}
# A subscript or a sum takes this much more of Python's stack than a bracket.
_LEVELS = 2
_ENDS = {",", "]", ")", "", "for", "if", *COMPARISONS}  # of a label without quotes

Subscript = int | str | Callable[[Where], int]


def unnamed(dimension: Dimension, axis: int) -> str:
    """An index that no formula can name."""
    return f"{dimension.name} {axis}"


class IndexedParser(Parser):
    """`whole` has the indices of a key that is an array's name alone. Other arrays may then be written so too."""

    def __init__(
        self,
        text: str,
        names: Names,
        functions: Mapping[str, Function],
        indices: Mapping[str, Dimension],
        whole: Iterable[str],
    ) -> None:
        super().__init__(text, names, functions)
        self.scope, self.indices = names, dict(indices)
        self.whole_key = list(whole)
        self.along: Dimension | None = None  # whose labels, and `last`, can stand here
        self.in_subscript = False
        self.summed: list[Index] | None = None  # inside sum(I): the indices of the arrays so far

    @contextmanager
    def within(self, **changes: object) -> Iterator[None]:
        before = {name: getattr(self, name) for name in changes}
        vars(self).update(changes)
        yield
        vars(self).update(before)

    def compared(self, left: Value | None) -> Value:
        """Beside an index, a label is one of its dimension."""
        along = left.dimension if isinstance(left, Index) else None
        if left is None and self.ahead(1).text in COMPARISONS:
            along = self.indices.get(self.ahead(2).text)
        if along is None:
            return self.arithmetic(1)
        if (token := self.next).text not in self.scope and (at := self.plain_label(along)) is not None:
            return number(at + 1)
        with self.within(along=along):
            value = self.arithmetic(1)
        if token.kind == "number":
            self.doubt(token, along)
        return value

    def doubt(self, token: Token, dimension: Dimension) -> None:
        if (at := dimension.positions.get(token.text)) is not None and at + 1 != float(token.text):
            doubt = f"In {self.text[:60]!r}, {token.text} is a position along {dimension.name}, counted from 1."
            self.scope.doubts[f"{doubt} For the label, write '{token.text}' in quotes."] = None

    def operand(self) -> Value:
        if self.next.kind != "label" or self.along is None:
            return super().operand()
        token = self.take()
        if (label := spelled(token.text[1:-1], self.along.positions)) is None:
            raise Fault(token, *self.along.unknown(token.text[1:-1]))
        return number(self.along.positions[label] + 1)

    def name(self, token: Token) -> Value:
        text, scope = token.text, self.scope
        if text in self.indices and self.next.text != "[":
            if scope.has(text) and not self.in_subscript:
                raise Fault(token, f"{text} is both an index and a name in the model", "Rename the index.")
            return Index(text, self.indices[text])
        if text not in scope and (found := spelled(text, scope.arrays)):
            return self.element(token, scope.arrays[found], scope)
        if text in scope.dimensions and text not in scope:
            raise self.free(token)
        if self.along and text not in scope and (text == "last" or text in self.along.positions):
            return number(self.along.positions.get(text, len(self.along) - 1) + 1)
        if not spelled(text, scope) and text != "t":
            if text == "last":
                raise Fault(
                    token, "last can only be used in a subscript, or beside an index", "Write size(...) of a dimension."
                )
            if self.in_subscript and self.along:
                remedy = f"If it is an index, add `for {text} in {self.along.name}` to a sum around it."
                raise Fault(token, self.along.unknown(text)[0], f"{self.along.unknown(text)[1]} {remedy}")
            for each in (each for each in scope.dimensions.values() if text in each.positions):
                raise Fault(token, f"{text} is a label", f"Write {each.name} == '{text}', or use it in a subscript.")
        value = super().name(token)
        if self.next.text == "[":
            remedy = f'Write {text} alone, or declare it as "{text}[{next(iter(scope.dimensions))}]".'
            raise Fault(token, f"{text} has no dimensions", remedy)
        return value

    def free(self, token: Token) -> Fault:
        name = token.text
        if sum(each.name == name for each in self.indices.values()) > 1:
            remedy = f'Use the names of the indices, and give them in the key, as in "M[a in {name}, b in {name}]".'
            return Fault(token, f"there are two indices over {name} here", remedy)
        if own := [index for index, each in self.indices.items() if each.name == name]:
            return Fault(token, f"the index over {name} is called {own[0]} here", f"Write {own[0]}.")
        remedy = f'Add up over it, as in sum(x[b] for b in {name}), or put it in the key, as in "name[{name}]".'
        return Fault(token, f"the index {name} is free here", remedy)

    def named(self, kind: str, names: Mapping[str, Node]) -> Value:
        if isinstance(names, Names) and (found := spelled(self.next.text, names.arrays)):
            return self.element(self.take(), names.arrays[found], names)
        return super().named(kind, names)

    def element(self, token: Token, array: Array, nodes: Mapping[str, Node]) -> Value:
        if self.next.text != "[":
            indices = self.implied(token, array)
            return Element(array, nodes, indices, indices)
        opening, subscripts, free = self.take(), list[Subscript](), set[str]()
        self.enter(_LEVELS)
        for dimension in array.dimensions:
            if subscripts and self.next.text != ",":
                break
            self.cursor += bool(subscripts)
            subscripts.append(self.subscript(array, dimension, free))
        if self.next.text == "," or (self.next.text == "]" and len(subscripts) < len(array.dimensions)):
            remedy = f"Write {array}. To add up over a dimension, write sum(... for b in {array.dimensions[-1].name})."
            raise Fault(token, f"{array.name} has the wrong number of subscripts", remedy)
        self.close(opening)
        self.depth -= _LEVELS
        return settled(Element(array, nodes, subscripts, free))

    def implied(self, token: Token, array: Array) -> list[str]:
        """The indices of an array that is written without them."""
        if self.summed is not None:
            if not self.summed:
                self.summed += [Index(unnamed(x, -self.depth - i), x) for i, x in enumerate(array.dimensions)]
            if tuple(index.dimension for index in self.summed) != array.dimensions:
                remedy = f"Write the indices, as in sum({array} ... for {array.dimensions[0].name} in ...)."
                raise Fault(token, f"{array} has other dimensions than the array before it", remedy)
            return [index.name for index in self.summed]
        own = [self.indices[index] for index in self.whole_key]
        if own == list(array.dimensions):
            return self.whole_key
        if len(set(array.dimensions)) == len(array.dimensions) and all(own.count(x) == 1 for x in array.dimensions):
            return [self.whole_key[own.index(each)] for each in array.dimensions]
        # The innermost index over each dimension is the likeliest.
        near = {each: index for index, each in self.indices.items() if " " not in index}
        name, first, last = array.name, array.dimensions[0].name, array.dimensions[-1].name
        if self.next.text in ("@", "%"):
            remedy = f"Write a product with a matrix as sum({name}[{first}, b] * x[b] for b in {last})."
        elif all(each in near for each in array.dimensions):
            remedy = f"Write {name}[{', '.join(near[x] for x in array.dimensions)}] for each element, or sum({name})."
        else:
            remedy = f'Write sum({name}), or for each element {array} under a key such as "y{str(array)[len(name) :]}".'
        raise Fault(token, f"{array.name} has dimensions", remedy)

    def subscript(self, array: Array, dimension: Dimension, free: set[str]) -> Subscript:
        token = self.next
        if (at := self.plain_label(dimension)) is not None:
            return at
        if token.text in (":", ",", "]"):
            remedy = f"Give an index, a position or a label. To add up, write sum(... for b in {dimension.name})."
            raise Fault(token, f"the subscript for {dimension.name} is missing", remedy)
        with self.within(along=dimension, in_subscript=True):
            value = self.comparison()
        if token.kind == "number":
            self.doubt(token, dimension)
        if isinstance(value, Node):
            return _position(token, value, dimension, False)
        free |= value.free
        parts = [part.term for part in value.parts] if isinstance(value, Sum) else [value]
        moving = [part for part in parts if not isinstance(part, Fixed)]
        if len(moving) == 1 and isinstance(index := moving[0], Index) and index.dimension is not dimension:
            fault = f"{index.name} runs over {index.dimension.name}, where {array.name} has {dimension.name}"
            raise Fault(token, fault, f"Give {array} an index over each of these, in this order.")
        if isinstance(value, Index):
            return value.name
        shifted = any(self.indices.get(index) is dimension for index in value.free)
        return lambda where: _position(token, value.at(where), dimension, shifted)

    def plain_label(self, dimension: Dimension) -> int | None:
        """A label without quotes, as elements are named: I[adult], or I[0-4]. A number is a position."""
        end = self.cursor
        while (
            self.tokens[end].text not in _ENDS or (end == self.cursor and self.next.text in ("<", ">", "<=", ">="))
        ) and end < self.cursor + 20:
            end += 1
        text = self.text[self.next.column : self.tokens[end].column].strip()
        if text not in dimension.positions or text in self.indices or re.fullmatch(r"\d+", text):
            return None
        self.cursor = end
        return dimension.positions[text]

    def call(self, token: Token) -> Value:
        if token.text == "size":
            return self.size()
        if token.text in REDUCTIONS:
            binders, several = self.binders()
            if binders or token.text == "sum" or not several:
                return self.reduction(token, binders)
        if token.text not in self.functions and token.text in self.scope.arrays:
            raise Fault(token, f"{token.text} is not a function", f"Write {self.scope.arrays[token.text]}.")
        return super().call(token)

    def size(self) -> Node:
        opening = self.take()
        dimension = self.dimension(self.take())
        self.close(opening)
        return number(len(dimension))

    def dimension(self, token: Token) -> Dimension:
        if (found := spelled(token.text, self.scope.dimensions)) is None:
            remedy = "Name a whole dimension, and keep a part with a condition: for b in age if b < 3."
            remedy = (
                remedy if token.kind != "name" or token.text == "range" else suggest(token.text, self.scope.dimensions)
            )
            raise Fault(token, f"there is no dimension {token.text[:60]!r}", remedy)
        return self.scope.dimensions[found]

    def binders(self) -> tuple[list[Index], bool]:
        """Looks ahead in this call for each `for b in age`, and for a second argument."""
        depth, found, several = 0, list[Index](), False
        for i in range(len(self.tokens) - self.cursor):
            text = self.ahead(i).text
            if not (depth := depth + (text in ("(", "[")) - (text in (")", "]"))):
                break
            several |= depth == 1 and text == ","
            if depth == 1 and text == "for" and (index := self.ahead(i + 1)).kind == "name":
                if self.ahead(i + 2).text != "in":
                    raise Fault(index, "this index has no dimension", f"Write for {index.text} in, and a dimension.")
                dimension = self.dimension(self.ahead(i + 3))
                taken = self.scope.dimensions.get(index.text, dimension) is not dimension
                if taken or index.text in ("t", *(each.name for each in found)):
                    raise Fault(index, f"{index.text} cannot name this index", "Choose another name.")
                found.append(Index(index.text, dimension))
        return found, several

    def reduction(self, token: Token, binders: list[Index]) -> Value:
        opening, summed, condition = self.take(), list[Index](), None
        indices = self.indices | {index.name: index.dimension for index in binders}
        self.enter(levels := _LEVELS + len(binders))
        with self.within(indices=indices, summed=None if binders else summed, along=None, in_subscript=False):
            body = as_term(self.comparison())
            for _ in binders:
                if self.next.text != "for":
                    raise self.unexpected(self.next, after_value=True)
                self.cursor += 4
                if self.next.text == "if":
                    sign, test = self.take(), self.comparison()
                    condition = as_term(self.combined(sign, "mul", condition, test) if condition else test)
        if not (binders or summed) or self.next.text == ",":
            over_time = " For the largest over time, write peak(x)." * (
                token.text == "max" and "peak" in self.functions
            )
            several = "" if token.text == "sum" else f"{token.text}(a, b), "
            remedy = f"Write {several}{token.text}(I) for a whole array, or {token.text}(I[b] for b in age).{over_time}"
            raise Fault(token, f"this {token.text} runs over no dimension", remedy)
        self.close(opening)
        self.depth -= levels
        sizes = {name: len(each) for name, each in indices.items()} | {x.name: len(x.dimension) for x in summed}

        def check(each: Reduction) -> None:
            count = math.prod(sizes.get(name, 1) for name in each.free | each.index.free) * each.share
            if count > MOST_TERMS:
                remedy = "Use fewer groups, or multiply by a sparse matrix, whose zeros are skipped."
                raise Fault(token, f"this has {count:,.0f} terms in all, and the limit is {MOST_TERMS:,}", remedy)

        term: Term = body
        for index in reversed(binders or summed):
            term, condition = (
                indexed.reduced(self.site(token), REDUCTIONS[token.text], index, term, condition, check),
                None,
            )
        return settled(term)


def _position(token: Token, node: Node, dimension: Dimension, shifted: bool) -> int:
    if node.op != "number":
        remedy = f"Use indices, numbers, labels, last, size({dimension.name}), or definitions that are plain numbers."
        raise Fault(token, "a subscript cannot depend on a parameter, a state or the time", remedy)
    if not (node.value.is_integer() and (shifted or 1 <= node.value <= len(dimension))):
        remedy = f"Its positions are the whole numbers from 1 to {len(dimension)}."
        raise Fault(
            token,
            f"{dimension.name} has no position {node.value:g}",
            remedy + " Put a label in quotes." * (not dimension.counted),
        )
    return int(node.value) - 1
