"""The elementary functions on lanes. LLVM would split each into a library call a lane.

Each reduces its argument to a small range and sums a Taylor series there. The error is a few ulp at
most, and NaN, infinities, zeros and subnormals behave as in C.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

from llvmlite import ir

from odesweep.kernels.jit.vectors import INT32, INT64, call, call_llvm, vector


class _Value:
    """Lets formulas on LLVM vectors be written with operators. Nothing is fused unless `polynomial` does it."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    def of(self, other: _Value | float) -> ir.Value:
        return other.value if isinstance(other, _Value) else self.value.type([other] * self.value.type.count)

    def emit(self, instruction: str, *others: _Value | float) -> _Value:
        return _Value(self.builder, getattr(self.builder, instruction)(self.value, *map(self.of, others)))

    def llvm(self, name: str, *others: _Value | float) -> _Value:
        return _Value(self.builder, call_llvm(self.builder, name, self.value, *map(self.of, others)))

    def test(self, sign: str, other: _Value | float) -> _Value:
        compare = self.builder.fcmp_unordered if sign == "!=" else self.builder.fcmp_ordered
        return _Value(self.builder, compare(sign, self.value, self.of(other)))

    def unless(self, mask: _Value, other: _Value | float) -> _Value:
        """This value, but the other where the mask holds."""
        return _Value(self.builder, self.builder.select(mask.value, self.of(other), self.value))

    def recast(self) -> _Value:
        """Doubles as their bits, or bits as doubles."""
        width = self.value.type.count
        other = vector(width) if self.value.type.element == INT64 else vector(width, INT64)
        return _Value(self.builder, self.builder.bitcast(self.value, other))

    def polynomial(self, weights: Sequence[float]) -> _Value:
        """The polynomial with these weights, as two chains that do not wait for each other."""
        square, halves = self * self, []
        for part in weights[0::2], weights[1::2]:
            total = _Value(self.builder, self.of(part[-1]))
            for weight in part[-2::-1]:
                total = total.llvm("fmuladd", square, weight)
            halves.append(total)
        return halves[1].llvm("fmuladd", self, halves[0])

    def __add__(self, other: _Value | float) -> _Value:
        return self.emit("add" if self.value.type.element == INT64 else "fadd", other)

    def __sub__(self, other: _Value | float) -> _Value:
        return self.emit("fsub", other)

    def __mul__(self, other: _Value | float) -> _Value:
        return self.emit("fmul", other)

    def __truediv__(self, other: _Value | float) -> _Value:
        return self.emit("fdiv", other)

    def __and__(self, other: _Value | int) -> _Value:
        return self.emit("and_", other)

    def __or__(self, other: _Value | int) -> _Value:
        return self.emit("or_", other)


def _pieces(digits: str, count: int) -> list[float]:
    """A constant as a sum of doubles. All but the last have 32 bits, so small multiples of them are exact."""
    rest, pieces = Fraction(digits), []
    for _ in range(count - 1):
        unit = Fraction(2) ** (math.frexp(rest)[1] - 32)
        pieces.append(float(round(rest / unit) * unit))
        rest -= Fraction(pieces[-1])
    return [*pieces, float(rest)]


_LN2 = _pieces("0.693147180559945309417232121458176568075500134360255", 2)
_HALF_PI = _pieces("1.570796326794896619231321691639751442098584699687552910487", 4)
# Adding this rounds to a whole number, and leaves it in the lowest bits.
_ROUNDER = 1.5 * 2**52
_SIGN = -(2**63)
# Beyond this the multiple of pi / 2 has too many bits for the pieces.
_LARGEST_ANGLE = 2.0**20


def _two_to(rounded: _Value) -> _Value:
    """2^k, given k + _ROUNDER."""
    return (rounded.recast() + 1023).emit("shl", 52).recast()


def _exp_parts(x: _Value, tail: _Value | None = None) -> tuple[_Value, _Value]:
    """k + _ROUNDER and p, where exp(x + tail) = 2^k (1 + p)."""
    rounded = x.llvm("fmuladd", 1 / math.log(2), _ROUNDER)
    k = rounded - _ROUNDER
    small = k * -_LN2[1]
    r = k.llvm("fmuladd", -_LN2[0], x) + (small + tail if tail else small)
    return rounded, (r * r).llvm("fmuladd", r.polynomial([1 / math.factorial(n) for n in range(2, 14)]), r)


def _exp(x: _Value, tail: _Value | None = None) -> _Value:
    rounded, p = _exp_parts(x.unless(x.test("<", -750), -750).unless(x.test(">", 720), 720), tail)
    # In two factors, since 2^k itself may be out of range where the result is not.
    half = (rounded - _ROUNDER) * 0.5 + _ROUNDER
    return (p + 1) * _two_to(half) * _two_to(rounded - half + _ROUNDER)


def _less_one(x: _Value) -> _Value:
    """exp(x) - 1, for an x of moderate size."""
    rounded, p = _exp_parts(x)
    return _two_to(rounded).llvm("fmuladd", p, _two_to(rounded) - 1)


def _expm1(x: _Value) -> _Value:
    return _less_one(x).unless(x.llvm("fabs").test(">", 40), _exp(x) - 1).llvm("copysign", x)


def _tanh(x: _Value) -> _Value:
    size = x.llvm("fabs")
    less_one = _less_one(size.unless(size.test(">", 20), 20) * 2)
    return (less_one / (less_one + 2)).llvm("copysign", x)


def _log_parts(x: _Value) -> tuple[_Value, _Value]:
    """k and f, where x = 2^k (1 + f) and 1 + f lies between the roots of 1/2 and 2."""
    subnormal = x.test("<", 2.0**-1022)
    root_half = 0x3FE6A09E667F3BCD
    bits = x.unless(subnormal, x * 2.0**54).recast() + (0x3FF0000000000000 - root_half)
    k = (bits.emit("lshr", 52) | 0x4330000000000000).recast() - (2.0**52 + 1023)
    return k.unless(subnormal, k - 54), ((bits & (2**52 - 1)) + root_half).recast() - 1


def _log_ends(result: _Value, x: _Value) -> _Value:
    result = result.unless(x.test("==", 0), -math.inf).unless(x.test("<", 0), math.nan)
    return result.unless(x.test("==", math.inf) | x.test("!=", x), x)


def _log(x: _Value) -> _Value:
    # log(1 + f) = 2 atanh(s), written as f less a small correction so that the rounding of s matters little.
    k, f = _log_parts(x)
    s = f / (f + 2)
    rest = s * s * (s * s).polynomial([2 / n for n in range(3, 23, 2)])
    return _log_ends(k * _LN2[0] + (f + (k * _LN2[1] - s * (f - rest))), x)


def _log1p(x: _Value) -> _Value:
    lost = (x - (x + 1 - 1)) / (x + 1)
    return (_log(x + 1) + lost.unless(lost.test("!=", lost), 0)).llvm("copysign", x)


def _softplus(x: _Value) -> _Value:
    return x.unless(x.test("<", 0), 0) + _log1p(_exp(x.llvm("fabs") * -1))


def _asinh(x: _Value) -> _Value:
    size = x.llvm("fabs")
    # log(1 + u), with what the rounding of 1 + u loses put back.
    u, large = size + size * size / ((size * size + 1).llvm("sqrt") + 1), size.test(">", 2.0**28)
    lost = (u - (u + 1 - 1)) / (u + 1)
    return (_log((u + 1).unless(large, size)) + lost.unless(large, math.log(2))).llvm("copysign", x)


def _atan(x: _Value) -> _Value:
    # The angle is measured from the nearest of 0, pi / 4 and pi / 2.
    size = x.llvm("fabs")
    middle, steep = size.test(">", math.tan(math.pi / 8)), size.test(">", math.tan(3 * math.pi / 8))
    one = _Value(x.builder, x.of(1.0))
    r = size.unless(middle, size - 1).unless(steep, -1) / one.unless(middle, size + 1).unless(steep, size)
    turns = (one * 0).unless(middle, 0.5).unless(steep, 1)
    rest = r * r * r * (r * r).polynomial([(-1) ** n / (2 * n + 1) for n in range(1, 21)])
    return (turns * _HALF_PI[0] + (r + (rest + turns * sum(_HALF_PI[1:])))).llvm("copysign", x)


def _exact_sum(a: _Value, b: _Value) -> tuple[_Value, _Value]:
    """The rounded sum and its error, where a is zero or the larger."""
    total = a + b
    return total, a - total + b


def _exact_product(a: _Value, b: _Value) -> tuple[_Value, _Value]:
    a1, b1 = ((each.recast() & -(2**27)).recast() for each in (a, b))
    a2, b2, product = a - a1, b - b1, a * b
    return product, a1 * b1 - product + a1 * b2 + a2 * b1 + a2 * b2


def _long_log(x: _Value) -> tuple[_Value, _Value]:
    """log(x) as a sum of two doubles: a power can magnify its error 700 times."""
    k, f = _log_parts(x)
    below, below_error = _exact_sum(_Value(f.builder, f.of(2.0)), f)
    s = f / below
    back, back_error = _exact_product(s, below)
    s_error = (f - back - back_error - s * below_error) / below
    square, square_error = _exact_product(s, s)
    cube, cube_error = _exact_product(square, s)
    third, third_error = _exact_product(cube, _Value(f.builder, f.of(2 / 3)))
    tail = cube * square * square.polynomial([2 / n for n in range(5, 29, 2)]) + cube * float(
        Fraction(2, 3) - Fraction(2 / 3)
    )
    tail = tail + (third_error + (cube_error + square_error * s) * (2 / 3) + s_error * ((square + 1) * square + 1) * 2)
    head, first_error = _exact_sum(s * 2, third)
    head, second_error = _exact_sum(k * _LN2[0], head)
    return _exact_sum(head, tail + first_error + second_error + k * _LN2[1])


def _pow(x: _Value, y: _Value) -> _Value:
    size = x.llvm("fabs")
    head, tail = _long_log(size)
    exponent, error = _exact_product(_log_ends(head, size), y)
    error = error + tail * y
    result = _exp(exponent, error.unless(exponent.llvm("fabs").test(">", 800), 0)).unless(
        size.test("==", 1) & y.test("==", y), 1
    )
    return _pow_ends(result, x, y)


def _quick_pow(x: _Value, y: _Value) -> _Value:
    """In half the time. Its error is about an ulp for each unit of the result's logarithm."""
    size = x.llvm("fabs")
    return _pow_ends(_exp(_log(size) * y).unless(size.test("==", 1) & y.test("==", y), 1), x, y)


def _pow_ends(result: _Value, x: _Value, y: _Value) -> _Value:
    size = x.llvm("fabs")
    fractional, odd = y.llvm("floor").test("!=", y), ((y * 0.5).llvm("floor") * 2 + 1).test("==", y)
    result = result.unless(odd & y.llvm("fabs").test("<", 2.0**53), result.llvm("copysign", x))
    result = result.unless(fractional & x.test("<", 0) & size.test("<", math.inf), math.nan)
    return result.unless(y.test("==", 0) | x.test("==", 1), 1)


def _wave(x: _Value, name: str) -> _Value:
    rounded = x.llvm("fmuladd", 2 / math.pi, _ROUNDER)
    k, r = rounded - _ROUNDER, x
    for piece in _HALF_PI:
        r = k.llvm("fmuladd", -piece, r)
    square = r * r
    sine = (r * square).llvm(
        "fmuladd", square.polynomial([(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)]), r
    )
    cosine = square.llvm("fmuladd", square.polynomial([(-1) ** n / math.factorial(2 * n) for n in range(1, 9)]), 1)
    quadrant, builder = rounded.recast() + int(name == "cos"), x.builder
    odd = _Value(builder, builder.icmp_signed("<", quadrant.emit("shl", 63).value, quadrant.of(0)))
    result = sine.unless(odd, cosine).recast().emit("xor", quadrant.emit("shl", 62) & _SIGN).recast()
    result = result.unless(x.test("==", 0), x) if name == "sin" else result
    large, width = x.llvm("fabs").test(">", _LARGEST_ANGLE), x.value.type.count
    with builder.if_then(
        builder.icmp_unsigned("!=", builder.bitcast(large.value, ir.IntType(width)), ir.IntType(width)(0)), False
    ):
        exact = x.value
        for lane in map(INT32, range(width)):
            exact = builder.insert_element(exact, call(builder, name, builder.extract_element(x.value, lane)), lane)
        builder.ret(result.unless(large, _Value(builder, exact)).value)
    return result


FUNCTIONS: dict[str, Callable[..., _Value]] = {
    "exp": _exp,
    "log": _log,
    "expm1": _expm1,
    "log1p": _log1p,
    "softplus": _softplus,
    "tanh": _tanh,
    "atan": _atan,
    "asinh": _asinh,
    "pow": _pow,
    "quick_pow": _quick_pow,
    "sin": lambda x: _wave(x, "sin"),
    "cos": lambda x: _wave(x, "cos"),
}


def call_elementary(builder: ir.IRBuilder, name: str, *args: ir.Value) -> ir.Value:
    """Call the function, defining it in the module first if need be. LLVM decides whether to inline it."""
    symbol, kind = f"lanes.{name}", args[0].type
    if symbol not in builder.module.globals:
        function = ir.Function(builder.module, ir.FunctionType(kind, [kind] * len(args)), symbol)
        body = ir.IRBuilder(function.append_basic_block())
        body.ret(FUNCTIONS[name](*(_Value(body, arg) for arg in function.args)).value)
    return builder.call(builder.module.globals[symbol], args)
