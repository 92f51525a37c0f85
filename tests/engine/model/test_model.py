import copy

import pytest

from odesweep import InputError, Model, ResultWarning, load_model
from odesweep.engine.model.system import value_of

TEXT = """\
about = "Müller's model"
[parameters]
β = 0.3
gamma = { value = "1 / 10", unit = "1/day" }
shift = -2.5e-3
[states]
S = "N - I"
I = 1
[definitions]
new = "β * S * I / N"
N = "1000 + shift"
[equations]
S = "-new"
I = "new - gamma * I"
[infection]
compartments = ["I"]
new = { I = "new" }
"""


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "m.toml").write_bytes(text.encode(encoding))
    return load_model(tmp_path / "m.toml")


def test_a_file_and_keywords_give_one_graph(tmp_path):
    model = Model(
        parameters={"β": 1, "gamma": 2, "shift": 3},
        states={"S": 1, "I": 1},
        equations={"I": "β * S * I / (1000 + shift) - gamma * I", "S": "-(β * S * I / (1000 + shift))"},
    )
    assert load(tmp_path, TEXT).system.rates == model.system.rates == copy.deepcopy(model).system.rates


@pytest.mark.parametrize(
    ("encoding", "changes"),
    [
        ("utf-8-sig", {}), ("utf-16", {}), ("utf-16-le", {}), ("utf-16-be", {}), ("utf-32", {}),
        ("utf-16", {"\n": "\r\n"}), ("utf-8", {"\n": "\r"}), ("utf-8", {"-": "−", "*": "×"}),
        ("utf-8", {" = ": "\xa0=\xa0"}), ("utf-8", {'"-new"': "“–new”"}), ("utf-8", {"-2.5e-3": "−2.5 × 10⁻³"}),
        ("utf-8", {"β =": '"β" ='}),
    ],
)  # fmt: skip
def test_ordinary_variants(tmp_path, encoding, changes):
    text = TEXT
    for old, new in changes.items():
        text = text.replace(old, new)
    model, clean = load(tmp_path, text, encoding), load(tmp_path, TEXT)
    assert model.parameters == {"β": 0.3, "gamma": 0.1, "shift": -0.0025}
    assert model.system.rates == clean.system.rates
    assert model.system.file.about == "Müller's model"


def test_a_code_page_is_read_and_named(tmp_path):
    with pytest.warns(ResultWarning, match="line 1: not UTF-8, so it was read as cp1252"):
        assert load(tmp_path, TEXT.replace("β", "b"), "cp1252").system.file.about == "Müller's model"


def test_a_stray_byte_leaves_greek_names_alone(tmp_path):
    (tmp_path / "m.toml").write_bytes(TEXT.encode() + b"# caf\xe9")
    with pytest.warns(ResultWarning, match="line 18: not UTF-8"):
        assert "β" in load_model(tmp_path / "m.toml").parameters


@pytest.mark.parametrize(
    ("old", "new", "parts"),
    [
        ("gamma * I", "gama * I", ["line 14", "equations.I", "Did you mean 'gamma'?"]),
        ("[parameters]", "[paramters]", ["line 2", "Did you mean 'parameters'?"]),
        ("unit =", "units =", ["line 4", "Did you mean 'unit'?"]),
        ("1000 + shift", "new", ["circular", "needs N", "needs new"]),
        ("I = 1\n", 'I = "S"\n', ["states.", "circular"]),
        ('S = "-new"\n', "", ["line 7", "S has no equation"]),
        ('S = "-new"', 's = "-new"', ["line 13", "s is not a state", "Did you mean 'S'?"]),
        ("0.3", "nan", ["line 3", "nan is not finite"]),
        ("0.3", "1" + "0" * 400, ["line 3", "not finite"]),
        ("0.3", "true", ["line 3", "a number is needed"]),
        ("0.3", '"gamma"', ["line 3", "not a finite number"]),
        ("0.3", "0,3", ["line 3", "decimal point"]),
        ("0.3", "[" * 5000, ["nested too deeply"]),
        ('"-new"', "-new", ["line 13", "not valid TOML", "quote"]),
        ("shift =", "t =", ["line 5", "t is the time"]),
        ("shift =", '"a/b" =', ["line 5", "cannot be a name"]),
        ("shift =", "I =", ["line 8", "also in [parameters]"]),
        ("shift =", "gamma =", ["line 5", "given twice"]),
        ('["I"]', '["J"]', ["line 16", "J is not a state"]),
        ('{ I = "new" }', '{ S = "new" }', ["line 17", "not an infected compartment"]),
        ("[states]", "[controls]\nu = { min = 1, max = 0 }\n[states]", ["line 7", "above max"]),
        ("[states]", "[controls]\nu = { min = 0 }\n[states]", ["line 7", "'max' is missing"]),
        (TEXT, "", ["is empty"]),
        (TEXT, "# nothing", ["'states' is missing"]),
        (TEXT, "PK\3\4\0\0", ["not a text file"]),
        (TEXT, "#" * 9_000_000, ["limit of 8 MB"]),
    ],
    ids=lambda value: str(value)[:20],
)
def test_errors_name_the_file_the_place_and_the_remedy(tmp_path, old, new, parts):
    with pytest.raises(InputError) as caught:
        load(tmp_path, TEXT.replace(old, new))
    for part in ["m.toml", *parts]:
        assert part in str(caught.value)


def test_initial_values_follow_each_other_unless_given():
    system = load_model("sir").system
    assert value_of(system.initial(())["S"], {"N": 50, "I": 3, "R": 2}) == 45
    assert value_of(system.initial({"S"})["S"], {"S": 7}) == 7


def test_too_many_states():
    names = [f"x{i}" for i in range(100_001)]
    with pytest.raises(InputError, match="limit of 100,000"):
        Model(states=dict.fromkeys(names, 1), equations=dict.fromkeys(names, 0))
