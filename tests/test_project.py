"""The stages, the public API, the wheel, and the examples in the docs."""

import ast
import re
import shlex
import zipfile
from collections import Counter
from graphlib import TopologicalSorter
from importlib import import_module

import pytest
from helpers import ROOT, odesweep, python

import odesweep as package

# Each imports only from those before it.
STAGES = [
    "errors",
    *(f"kernels.{name}" for name in ("status", "arrays", "uncollected", "symbolic", "hybrid", "jit", "codegen")),
    *(f"kernels.{name}" for name in ("loops", "solve", "sensitivities", "steady", "periodic", "control", "columns")),
    *(f"engine.{name}" for name in ("machine", "reading", "model", "design", "compute", "setting", "inference")),
    *(f"engine.{name}" for name in ("study", "storage", "columns", "running", "api")),
    *("studies.reporting", "studies.analyses", "studies.commands"),
    "cli",
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "odesweep").glob("*/**/*.py")
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), path
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def stage(name):
    (found,) = [i for i, each in enumerate(STAGES) if f"{name}.".startswith(f"odesweep.{each}.")]
    return found


def test_imports_point_to_earlier_stages_and_make_no_cycle():
    needs = {}
    for module, path in MODULES.items():
        ours = [name for name in imported(path) if name.startswith("odesweep.")]
        assert [name for name in ours if stage(name) > stage(module)] == [], module
        needs[module] = {name if name in MODULES else name.rpartition(".")[0] for name in ours}
    TopologicalSorter(needs).prepare()


def test_only_jit_uses_the_internals_of_numba_and_llvmlite():
    for module, path in MODULES.items():
        used = {name for name in imported(path) if name.startswith(("numba", "llvmlite"))}
        assert ".jit." in module or used <= ({"llvmlite.ir"} if ".codegen." in module else set()), module


def test_no_folder_is_a_heap():
    assert max(Counter(path.parent for path in MODULES.values() if path.stem != "__init__").values()) <= 15


def test_every_public_name_is_documented():
    manual = (ROOT / "docs/python.md").read_text("utf-8")
    for name in package.__all__:
        assert getattr(package, name).__doc__
        assert name in manual


@pytest.mark.slow
def test_the_wheel_holds_all_that_a_run_needs(tmp_path):
    built = python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    assert built.returncode == 0, built.stderr
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    assert (tmp_path / "odesweep/py.typed").exists()
    assert str(tmp_path) in odesweep("list", cwd=tmp_path).stdout
    assert odesweep("new", "flu", cwd=tmp_path).returncode == 0
    # It holds all that Numba has to make.
    unaided = {"NUMBA_DISABLE_JIT": "1", "ODESWEEP_CACHE_DIR": str(tmp_path / "empty")}
    done = odesweep("run", "sir-prcc", "--out", "out", "--draws", 50, cwd=tmp_path, env=unaided)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]), ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_in_the_docs_run(page, tmp_path, monkeypatch):
    """A block that opens with a file's name is saved, and the commands and Python that follow are run."""
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists()
    script = ""
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "toml":
            (tmp_path / re.match(r"# (\S+\.toml)\n", block)[1]).write_text(block, "utf-8")
        elif language == "csv":
            (tmp_path / re.match(r"# (\S+)\n", block)[1]).write_text(block, "utf-8")
        elif language == "xml":
            (tmp_path / re.match(r"<!-- (\S+) -->\n", block)[1]).write_text(block, "utf-8")
        elif language == "python":
            script += block
        for line in block.splitlines() if language == "sh" else ():
            if line.startswith("odesweep "):
                done = odesweep(*shlex.split(line, comments=True)[1:])
                assert done.returncode == 0, done.stderr
    done = python("-c", script)
    assert done.returncode == 0, done.stderr
    for quoted in re.findall(r"^print\(.*\)  # (\{.*\})$", script, re.MULTILINE):
        assert quoted in done.stdout


@pytest.mark.slow
def test_the_tutorial_runs_in_a_notebook(tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", 4)
    for link in re.findall(r"\]\(([^)#:]+)[)#]", "".join(cell.source for cell in notebook.cells)):
        assert (ROOT / "docs" / link).exists()
    # The prose quotes these, and a progress bar must have been shown and cleared.
    check = """
import time
from odesweep.engine.machine.notebook import progress
low, high = tables["posterior"].set_index("parameter").loc["m", ["q025", "q975"]]
assert low < 3 < high  # the value that the surveys were simulated with
assert list(ranking.index[:1]) == ["coverage"]
with progress("Waiting") as show:
    show("<Waiting>", 1, 2)
    time.sleep(1.5)
"""
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    client, seen = NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}), []
    output = client.output
    client.output = lambda outs, message, *rest: seen.append(str(message["content"])) or output(outs, message, *rest)
    client.execute()
    shown = [each for cell in notebook.cells for each in cell.get("outputs", ())]
    assert not [each.text for each in shown if each.get("name") == "stderr"]
    assert {"text/latex", "text/html", "image/png"} <= {kind for each in shown for kind in each.get("data", ())}
    assert any('<progress value="1" max="2"></progress> &lt;Waiting&gt;' in each for each in seen)
    assert "<progress" not in str(shown) and (tmp_path / "figure.pdf").exists()


def test_no_page_or_message_installs_this_name_from_an_index():
    for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.*[db]"), *MODULES.values()]:
        assert not re.search(r"pip install ['\"]?odesweep|`odesweep\[", path.read_text("utf-8")), path


def test_the_benchmarks_import_what_exists():
    for path in (ROOT / "benchmarks").glob("*.py"):
        for name in (name for name in imported(path) if name.startswith("odesweep.") and name not in MODULES):
            module, _, attribute = name.rpartition(".")
            assert hasattr(import_module(module), attribute), (path.name, name)
