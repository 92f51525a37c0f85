"""Writes findings out: CSV files, figures, and one self-contained HTML page."""

import base64
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np

from odesweep.studies.reporting.directory import REPORT, Directory
from odesweep.studies.reporting.drawing.forked_rendering import rendered
from odesweep.studies.reporting.findings import Findings, Outcome, Plot
from odesweep.studies.reporting.look import look_of
from odesweep.studies.reporting.subject import Subject


def _inches(png: bytes) -> float:
    """Its header has its width in pixels, and its pHYs chunk the pixels in a metre."""
    start = png.find(b"pHYs") + 4
    return int.from_bytes(png[16:20]) / (0.0254 * int.from_bytes(png[start : start + 4]) or 1)


def write_results(
    subject: Subject, sections: Sequence[Findings], warnings: Sequence[str], directory: Directory
) -> Outcome:
    for section in sections:
        for name, table in section.csv.items():
            directory.write(name, ".csv", table.to_csv(index=False, lineterminator="\n").encode())
        for name, content in section.files.items():
            directory.write(Path(name).stem, Path(name).suffix, content)
    plots = [item for section in sections for item in section.items if isinstance(item, Plot)]
    images = {}
    subject.progress("Drawing figures", 0, len(plots))
    look = look_of(subject.plan)
    for plot, data in zip(plots, rendered(plots, look, subject.threads), strict=True):
        paths = [directory.write(plot.name, f".{kind}", data[kind]) for kind in dict.fromkeys(look.formats)]
        images[plot.name] = {
            "data": base64.b64encode(data["png"]).decode(),
            "inches": _inches(data["png"]),
            "file": paths[0].name,
        }
        subject.progress("Drawing figures", len(images), len(plots))
    ensemble, failed = subject.ensemble, int(np.count_nonzero(subject.ensemble.status))
    outcome = Outcome(
        directory.path, subject.study, ensemble.model.name, ensemble.draws, failed, sections, warnings, images
    )
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(files(__package__).joinpath("report.html.jinja").read_text("utf-8"))
    directory.write(*REPORT, template.render(page=outcome).encode())
    return outcome
