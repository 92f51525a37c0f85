import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from odesweep import InputError
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.formulas import parse
from odesweep.kernels.symbolic.graph import Node, number

NAMES = {"a": number(2), "b": number(3), "lambda": number(5), "μ": number(7), "β₁": number(11), "exp": number(13)}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a + b * a", 8), ("a - b - a", -3), ("12 / a / b", 2), ("-a^2", -4), ("a^b^a", 512), ("a**b**a", 512),
        ("a^-1 * b", 1.5), ("a * -b", -6), ("--a", 2), ("-a * b + 1", -5), ("a + 1 < b + 1", 1), ("b > a > 2", 0),
        ("lambda", 5), ("exp * exp(0)", 13), ("2 * pi", math.tau), ("1_000 + .5 + 1. + 1e-1", 1001.6),
        ("mod(-1, b)", 2), ("where(a - 2, 1, 4)", 4), ("a +\n b", 5),
        ("a − b", -1), ("a – b", -1), ("a × b · a ∗ 1", 12), ("6 ÷ a", 3), ("b²", 9), ("10⁻²", 0.01), ("1e−2", 0.01),
        ("a ≤ b", 1), ("a\xa0+\u2009b", 5), ("µ + 𝜇 + β₁", 25), ("(" * 100 + "a" + ")" * 100, 2),
        ("+".join("a" * 20_000), 40_000),
    ],
    ids=lambda value: str(value)[:20],
)  # fmt: skip
def test_meaning(text, value):
    assert parse(text, NAMES, Place("test")).value == pytest.approx(value)


def test_a_declared_pi_wins():
    assert parse("pi", {"pi": number(0.5)}, Place("test")).value == 0.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a + lamda", "unknown name 'lamda'.\n    a + lamda\n        ^\nDid you mean 'lambda'?"),
        ("2a", "operator is missing"), ("a (1 - b)", "a * (...)"), ("ln(a)", "'log'"), ("(a + b", "never closed"),
        ("a + b)", "brackets match"), ("a +", "ends too early"), ("", "ends too early"), ("a % b", "mod(a, b)"),
        ("min(a)", "min(a, b, ...)"), ("sin", "is a function"), ("a and b", "for 'and'"), ("0,5", "with a point"),
        ("log10(a)", "log(x) / log(10)"), ("np.exp(a)", "function alone"), ("a if b else 1", "where(condition"),
        ("1e999", "gives inf"), ("log(0 - 1)", "gives nan"), ("a / 0", "division by zero"), ("9^9^9", "gives inf"),
        ("__import__('os').system('true')", "unknown function"), ("a.real", "unexpected '.'"),
        ("(" * 5000 + "a" + ")" * 5000, "nested too deeply"), ("-" * 5000 + "a", "nested too deeply"),
        ("sin(" * 5000, "nested too deeply"), ("1^" * 5000 + "1", "nested too deeply"), ("a+" * 200_000, "limit"),
    ],
    ids=lambda value: value[:20],
)  # fmt: skip
def test_errors(text, message):
    with pytest.raises(InputError) as caught:
        parse(text, NAMES, Place("test"))
    assert message in str(caught.value)
    assert len(str(caught.value)) < 500


@given(st.text("ab12.e+-*/^(),<=² ", max_size=12) | st.text(max_size=8))
def test_any_text_parses_or_is_refused(text):
    try:
        assert isinstance(parse(text, NAMES, Place("test")), Node)
    except InputError as error:
        assert str(error).startswith("test: ")
