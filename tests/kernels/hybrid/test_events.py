"""Events against closed forms and SciPy."""

import numpy as np
import pytest
from helpers import solve
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.integrate import solve_ivp

from odesweep import Model, ResultWarning, simulate
from odesweep.kernels.status import Status

SOLVERS = {name: {"method": name} for name in ("auto", "dopri5", "rosenbrock")} | {"rk4": {"method": "rk4", "dt": 0.02}}


@pytest.fixture(params=SOLVERS)
def solver(request):
    return SOLVERS[request.param] | {"rtol": 1e-8}


def with_events(events, rate="0", x=0, **parameters):
    return Model(parameters=parameters, states={"x": x}, equations={"x": rate}, events=events)


def course(model, times, name="x", **options):
    return list(simulate(model, times=times, **options)[name][0])


DOSES = with_events({"dose": {"at": "first", "every": "gap", "set": {"x": "x + 2"}}}, "-0.3 * x", first=1, gap=2)


def test_each_draw_has_its_own_times(solver):
    first, gap, times = np.linspace(-1, 7, 23), np.linspace(0.7, 3, 23), np.linspace(0, 10, 41)
    doses = first[:, None, None] + gap[:, None, None] * np.arange(20)
    since = times[:, None] - doses
    true = (2 * np.exp(-0.3 * since) * (since >= -1e-12) * (doses >= 0)).sum(2)
    assert simulate(DOSES, {"first": first, "gap": gap}, times, **solver)["x"] == approx(true, rel=1e-6)


def test_a_peak_is_just_before_or_just_after_a_jump(solver):
    outputs = ["peak(x)", "peak_time(x)", "at(x, 3)", "final(x)", "fired(dose)"]
    kept = np.exp(-0.6)
    top = 2 + 2 * kept + 2 * kept**2
    assert solve(DOSES, outputs, 5, **solver).outputs[:, 0] == approx([top, 5, 2 + 2 * kept, top, 3])
    cull = with_events({"cull": {"at": 2, "set": {"x": "0.1 * x"}}}, "x", 1)
    found = solve(cull, ["peak(x)", "peak_time(x)", "first_time(x < 0.9)"], 3, **solver).outputs[:, 0]
    assert found == approx([np.exp(2), 2, 2], rel=1e-6)


def test_a_reported_value_is_the_one_after_the_event_despite_rounding():
    model = with_events({"tick": {"at": 0, "every": 0.1, "until": 0.7, "set": {"x": "x + 1"}}})
    for times in np.arange(10) / 10, np.arange(10) * 0.1:
        assert course(model, times) == [1, 2, 3, 4, 5, 6, 7, 8, 8, 8]
    assert course(model, [0]) == [1] and course(model, [0.3]) == [4] and course(model, [0.3], start=0.2) == [2]


def test_a_list_of_times():
    model = with_events({"round": {"at": [5, -1, "a", 2, 0], "after": 0.5, "set": {"x": "x + t"}}}, a=2)
    assert course(model, [0, 1, 3, 6]) == [0, 0.5, 5.5, 11]
    many = with_events({"daily": {"at": np.arange(3000), "set": {"x": "x + 1"}}})
    assert course(many, [1000.5, 4000], start=1000) == [1, 2000]


def test_the_order_of_events_and_of_their_changes():
    events = {
        "double": {"at": 1, "set": {"x": "2 * x"}},
        "swap": {"when": "t >= 1", "set": {"x": "a", "a": "x"}},
        "add": {"at": 1, "set": {"x": "x + 1"}},
    }
    model = with_events(events, x=3, a=10)
    assert (course(model, [0, 1]), course(model, [0, 1], "a")) == ([3, 11], [10, 6])
    events["add"]["priority"] = 1
    assert course(with_events(events, x=3, a=10), [1], "a") == [8]


def test_a_parameter_keeps_its_new_value_for_that_draw_alone(solver):
    events = {"stop": {"when": "x > limit", "after": "lag", "once": True, "set": {"k": "-k"}}}
    limit, lag = np.linspace(1.5, 30, 37), np.linspace(0, 1, 37)
    found = solve(
        with_events(events, "k * x", 1, k=1, limit=2, lag=0),
        ["final(x)", "final(k)", "k"],
        3,
        {"limit": limit, "lag": lag},
        **solver,
    )
    turn = np.minimum(np.log(limit) + lag, 3)
    assert found.outputs == approx(np.array([np.exp(2 * turn - 3), np.where(turn < 3, -1, 1), 0 * lag + 1]), rel=1e-6)


def test_two_crossings_in_one_step(solver):
    """The solution is a parabola, which every method follows in long steps."""
    model = Model(
        parameters={"top": 1, "seen": 0},
        states={"h": 0, "v": 10},
        equations={"h": "v", "v": "-1"},
        events={"high": {"when": "h > top", "set": {"seen": "t"}}},
    )
    short = np.geomspace(1e-7, 10, 30)
    found = solve(
        model, ["final(seen)", "fired(high)"], 19, {"top": np.append(50 - short, 50.000001)}, **solver
    ).outputs
    assert found[0, :-1] == approx(10 - np.sqrt(2 * short), rel=1e-7) and list(found[1]) == [1] * 30 + [0]


@pytest.mark.parametrize(
    ("condition", "count", "last"),
    [
        ("mod(t, 7) < 1", 5, 28),
        ("mod(t, 0.07) == 0", 429, 29.96),
        ("mod(t - 2, week) == 0", 5, 30),
        ("ceil(t / week) == 3", 1, 14),
        ("sin(t) > 0.99999", 5, 8.5 * np.pi - np.arccos(0.99999)),
        ("t == 12.5", 1, 12.5),
        ("x == 12.5", 1, 12.5),
        ("floor(x) == 17", 1, 17),
        ("mod(x, 10) > 9.99", 3, 29.99),
        ("exp(-100 * (x - 20)^2) > 0.5", 1, 20 - np.sqrt(np.log(2)) / 10),
        ("(x - 3) * (x - 3.5) * (x - 20) * (x - 20.5) < 0", 2, 20),
        ("(t >= 5) * (t < 5)", 0, -1),
        ("max(2 <= t < 5, 5 <= t < 8)", 1, 2),
        ("t >= seen + 4", 7, 27),
        ("rain > 1.5", 1, 15),
    ],
)
def test_conditions(condition, count, last):
    model = Model(
        parameters={"seen": -1, "week": 7},
        states={"x": 0},
        inputs={"rain": {"times": [0, 10, 20, 21, 30], "values": [0, 1, 2, 0, 0]}},
        equations={"x": "1"},
        events={"note": {"when": condition, "set": {"seen": "t"}}},
    )
    assert solve(model, ["fired(note)", "final(seen)"], 30).outputs[:, 0] == approx([count, last], rel=1e-8)


def test_a_condition_that_holds_at_the_start():
    event = {"when": "t < 1", "set": {"x": 1}}
    assert course(with_events({"e": event}), [0, 2]) == [1, 1]
    assert course(with_events({"e": event | {"at_start": False}}), [0, 2]) == [0, 0]


def test_firings_wait_in_line():
    event = {"when": "mod(t, 1) > 0.5", "after": 5, "set": {"x": "10 * x + at_trigger(floor(t))"}}
    assert course(with_events({"e": event}), [9]) == [123]
    assert course(with_events({"e": event | {"persistent": False}}), [9]) == [0]
    with pytest.warns(ResultWarning, match="status 18.*max_pending.*timed: e"):
        simulate(with_events({"e": event | {"max_pending": 4}}), times=[9])


BALL = {"states": {"h": 1, "v": 0}, "equations": {"h": "v", "v": "-2"}, "parameters": {"e": 0.5}}


@pytest.mark.parametrize("more", [{}, {"h": 0}])
def test_a_ball_that_bounces_without_end_is_marked(more, solver):
    model = Model(**BALL, events={"bounce": {"when": "h < 0", "set": {"v": "-e * v"} | more}})
    with pytest.warns(ResultWarning, match="3 of 4 draws.*status 17.*without end: bounce"):
        run = simulate(model, {"e": [0.01, 0.5, 0.7, 1]}, [6], **solver)
    assert list(run.status) == [17, 17, 17, 0] and run["h"][3, 0] == approx(1)


@pytest.mark.parametrize(
    "events",
    [
        {"flip": {"when": "x > 1", "set": {"k": -1}}, "flop": {"when": "x < 1", "set": {"k": 1}}},
        {"flip": {"when": "k > 0", "set": {"k": -1}}, "flop": {"when": "k < 0", "set": {"k": 1}}},
        {"flip": {"at": 0, "every": 1e-7}},
    ],
)
def test_other_events_without_end(events):
    with pytest.warns(ResultWarning, match="status 17.*without end: fl"):
        simulate(with_events(events, "k", k=1), times=[5], max_steps=10_000)


def test_a_time_that_makes_no_sense_is_marked():
    found = solve(DOSES, ["final(x)"], 5, {"first": [1, 1, np.nan, np.inf], "gap": [1, -1, 1, 1]})
    assert list(found.status) == [0, Status.BAD_EVENT, Status.BAD_EVENT, 0]


def test_a_jump_below_zero_is_pointed_out():
    model = Model(
        states={"I": 1},
        equations={"I": "-I"},
        events={"treat": {"at": 1, "set": {"I": "I - 5"}}},
        infection={"compartments": ["I"], "new": {"I": "0"}},
    )
    with pytest.warns(ResultWarning, match="clearly negative: I"):
        simulate(model, times=[2])


LOCKDOWNS = Model(
    parameters={"beta": 0.4, "high": 0.05, "cover": 0.2, "first": 20, "open": 1},
    states={"S": 0.999, "I": 0.001},
    equations={"S": "0.01 * (1 - S - I) - open * beta * S * I", "I": "open * beta * S * I - 0.1 * I"},
    events={
        "close": {"when": "I > high", "set": {"open": 0.2}},
        "reopen": {"when": "I < 0.01", "set": {"open": 1}},
        "vaccinate": {"at": "first", "every": 60, "set": {"S": "(1 - cover) * S"}},
    },
)


def lockdowns_by_scipy(beta, high, cover, first, end):
    t, y, closed = 0, np.array([0.999, 0.001]), False

    def rates(_, y):
        new = (0.2 if closed else 1) * beta * y[0] * y[1]
        return [0.01 * (1 - y[0] - y[1]) - new, new - 0.1 * y[1]]

    def turn(_, y):
        return 0.01 - y[1] if closed else y[1] - high

    turn.terminal, turn.direction = True, 1
    for stop in *np.arange(first, end, 60), end:
        while t < stop:
            found = solve_ivp(rates, (t, stop), y, "DOP853", rtol=1e-11, atol=1e-15, events=turn, max_step=1)
            t, y, closed = found.t[-1], found.y[:, -1], closed != (found.status == 1)
        y = y * [1 - cover * (stop < end), 1]
    return y


@settings(max_examples=15)
@given(st.floats(0.2, 0.8), st.floats(0.02, 0.1), st.floats(0, 0.5), st.floats(1, 50), st.sampled_from(list(SOLVERS)))
def test_against_scipy(beta, high, cover, first, name):
    values = {"beta": beta, "high": high, "cover": cover, "first": first}
    found = solve(LOCKDOWNS, ["final(S)", "final(I)"], 300.123, values, **SOLVERS[name], rtol=1e-9).outputs[:, 0]
    assert found == approx(lockdowns_by_scipy(beta, high, cover, first, 300.123), rel=1e-5)


def test_bits_do_not_depend_on_neighbours(solver):
    random = np.random.default_rng(0)
    values = {"beta": random.uniform(0.2, 0.8, 150), "first": random.uniform(0, 60, 150)}
    whole = simulate(LOCKDOWNS, values, np.arange(300), threads=2, **solver)["I"]
    for rows in [7], np.arange(149, 0, -3):
        part = simulate(LOCKDOWNS, {name: x[rows] for name, x in values.items()}, np.arange(300), threads=1, **solver)
        assert np.array_equal(part["I"], whole[rows])


@pytest.mark.parametrize(("first", "every"), [(2020, 1 / 365), (-10, 0.1), (-0.3, 0.1)])
def test_rounding_loses_no_repetition(first, every):
    model = with_events({"tick": {"at": "first", "every": "gap", "set": {"x": "x + 1"}}}, first=0, gap=1)
    for skipped in range(30):
        times = np.round(first + every * np.arange(skipped, 110), 13)
        assert course(model, times, parameters={"first": first, "gap": every}, start=times[0]) == [
            *range(1, 111 - skipped)
        ]


@pytest.mark.parametrize(("condition", "count"), [("rain >= 5", 2), ("rain > 5", 0), ("rain <= 0", 1)])
def test_a_series_that_only_touches_the_level(condition, count):
    series = {"rain": {"times": [0, 3, 10, 21, 30], "values": [1, 5, 0, 5, 1]}}
    model = Model(states={"x": 0}, inputs=series, equations={"x": "1"}, events={"wet": {"when": condition}})
    assert solve(model, ["fired(wet)"], 30).outputs[0, 0] == count


def test_an_undefined_new_value_fails_the_draw():
    model = with_events({"e": {"at": 1, "set": {"k": "sqrt(a - x)"}}}, "k", k=1, a=0)
    assert list(solve(model, ["final(x)"], 2, {"a": [0, 2]}).status) == [Status.NOT_FINITE, 0]
