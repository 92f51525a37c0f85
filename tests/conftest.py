import os
import shutil
import tempfile

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_configure(config):
    # Workers and child processes inherit the variable, so they share one cache that starts empty.
    if "ODESWEEP_CACHE_DIR" not in os.environ:
        folder = os.environ["ODESWEEP_CACHE_DIR"] = tempfile.mkdtemp(prefix="odesweep-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(autouse=True)
def shared_loop(request, monkeypatch):
    """These folders have hundreds of small models. They use the loop of the large ones, which compiles far sooner."""
    if request.path.parent.name in ("hybrid", "sensitivities", "steady", "model", "setting", "analyses"):
        from odesweep.kernels.solve import launch

        monkeypatch.setattr(launch, "MOST_INLINED_STATES", 0)


@pytest.fixture
def no_figures(monkeypatch):
    """For tests of numbers: drawing would take most of their time."""
    from odesweep.studies.reporting.drawing import rendering

    monkeypatch.setattr(rendering, "render", lambda *_: dict.fromkeys(("png", "pdf"), b""))


@pytest.fixture
def no_compiling(monkeypatch):
    from odesweep.kernels.jit import cache

    monkeypatch.setattr(cache, "function", lambda *_: pytest.fail("something was computed"))
