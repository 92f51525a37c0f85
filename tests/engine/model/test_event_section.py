import pickle

import pytest
from helpers import invoke

from odesweep import InputError, Model, as_function, load_model, simulate

HEAD = """[parameters]
k = 1
day = 3
[states]
x = 1
[controls]
u = { min = 0, max = 1 }
[definitions]
flow = "k * x * u"
[equations]
x = "-flow"
[events.dose]
"""


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("set = { x = 1 }", 12, "has no time"),
        ('at = 1\nwhen = "x > 1"', 14, "either at or when"),
        ('when = "x > 1"\nevery = 2', 14, "every goes with at"),
        ("at = 1\npersistent = false", 14, "persistent goes with when"),
        ("at = 1\nuntil = 5", 14, "Add every"),
        ("at = 10\nevery = 1\nuntil = 5", 15, "before the first time"),
        ("at = 1\nevery = 0", 14, "above 0"),
        ("at = 1\nevry = 2", 14, "every"),
        ("at = []", 13, "times are needed"),
        ("at = [1, 1]", 13, "twice"),
        ("at = [[1]]", 13, "a formula is needed"),
        ("at = 2024-03-01", 13, "origin = "),
        ('when = "t > 2024-03-01"', 13, "a date can only be used on its own"),
        ("at = true", 13, "a number is needed"),
        ("at = nan", 13, "not finite"),
        ('at = "dya"', 13, "day"),
        ('at = "x"', 13, "changes during a run"),
        ('at = "day"\nset = { day = 5 }', 13, "changes during a run"),
        ('when = "x"', 13, "not a condition"),
        ("when = 30", 13, "at = 30"),
        ('when = "x > 1 and k > 1"', 13, "for 'and'"),
        ('when = "x > 1"\nafter = -1', 14, "negative"),
        ('when = "x > 1"\nonce = "yes"', 14, "boolean"),
        ("at = 1\nset = { X = 1 }", 14, "no state or parameter 'X'"),
        ("at = 1\nset = { flow = 1 }", 14, r"flow is in \[definitions\]"),
        ("at = 1\nset = { u = 1 }", 14, r"u is in \[controls\]"),
        ('at = 1\nset = "x = 1"', 14, "a table is needed"),
        ('at = 1\n[events.dose.set]\nk = 1\nx = "x +"', 16, "ends too early"),
        ('at = 1\nset = { x = "at_trigger(x)" }', 14, "has no trigger"),
    ],
)
def test_mistakes(tmp_path, text, line, words):
    (path := tmp_path / "model.toml").write_text(HEAD + text)
    with pytest.raises(InputError, match=f"(?s)model.toml, line {line},.*{words}"):
        load_model(path)


def test_a_model_with_events_is_described_and_copied(tmp_path):
    (path := tmp_path / "model.toml").write_text(HEAD + 'at = [1, "day"]\nset = { k = 2 }')
    assert "events: dose" in (output := invoke("check", path).output) and "No formula uses" not in output
    model = load_model(path)
    assert pickle.loads(pickle.dumps(model)).system.events == model.system.events


def test_fired_names_an_event_and_nothing_else():
    events = {"k": {"at": [1, 2]}}
    model = Model(parameters={"k": 5}, states={"x": 1}, equations={"x": "-x"}, events=events)
    assert as_function(model, "fired(k) * k", ["k"], end=3)([4]) == 8
    with pytest.raises(InputError, match="no event 'x'"):
        as_function(model, "fired(x)", ["k"], end=3)


def test_dates_count_from_the_origin(tmp_path):
    timing = 'at = [2024-03-01, "2024-03-01T12:00"]\nevery = 1\nuntil = 2024-03-03\nset = { x = "x + 1" }'
    (path := tmp_path / "model.toml").write_text(f"origin = 2024-01-01\n{HEAD}{timing}")
    assert list(simulate(load_model(path), times=[59.9, 60, 60.5, 70])["x"][0]) == [1, 2, 3, 6]
