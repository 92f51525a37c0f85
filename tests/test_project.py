"""The layers, the public API, the wheel, and the examples in the docs."""

import ast
import re
import shlex
import zipfile

import pytest
from helpers import ROOT, odesweep, python

import odesweep as package

LAYERS = ["cli", "studies", "engine", "kernels", "errors"]


def test_imports_point_down():
    for path in (ROOT / "odesweep").glob("*/**/*.py"):
        own = LAYERS.index(path.relative_to(ROOT).parts[1])
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), path
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for parts in ((prefix + alias.name).split(".") for alias in node.names):
                    if parts[0] == "odesweep" and len(parts) > 1:
                        assert LAYERS.index(parts[1]) >= own, (path, parts)


def test_every_public_name_is_documented():
    manual = (ROOT / "docs/python.md").read_text("utf-8")
    for name in package.__all__:
        assert getattr(package, name).__doc__
        assert name in manual


def test_the_wheel_holds_all_that_a_run_needs(tmp_path):
    built = python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    assert built.returncode == 0, built.stderr
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    assert str(tmp_path) in odesweep("list", cwd=tmp_path).stdout
    assert odesweep("new", "flu", cwd=tmp_path).returncode == 0
    assert odesweep("run", "sir-prcc", "--out", "out", "--draws", 50, cwd=tmp_path).returncode == 0


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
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
