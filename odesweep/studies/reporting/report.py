"""Writes findings out: CSV files, figures, and one self-contained HTML page."""

import base64
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np

from odesweep.studies.reporting import figures
from odesweep.studies.reporting.directory import REPORT, Directory
from odesweep.studies.reporting.findings import Findings, Outcome, Plot
from odesweep.studies.reporting.forked_rendering import rendered
from odesweep.studies.reporting.subject import Subject


def write_results(
    subject: Subject, sections: Sequence[Findings], warnings: Sequence[str], directory: Directory
) -> Outcome:
    for section in sections:
        for name, table in section.csv.items():
            directory.write(name, ".csv", table.to_csv(index=False, lineterminator="\n").encode())
        for name, data in section.files.items():
            directory.write(Path(name).stem, Path(name).suffix, data)
    plots = [item for section in sections for item in section.items if isinstance(item, Plot)]
    images = {}
    subject.progress("Drawing figures", 0, len(plots))
    for plot, (data, pdf) in zip(plots, rendered(plots, subject.threads), strict=True):
        png = directory.write(plot.name, ".png", data)
        directory.write(plot.name, ".pdf", pdf)
        inches = int.from_bytes(data[16:20]) / figures.DPI  # a PNG's header starts with its width
        images[plot.name] = {"data": base64.b64encode(data).decode(), "inches": inches, "file": png.name}
        subject.progress("Drawing figures", len(images), len(plots))
    ensemble, failed = subject.ensemble, int(np.count_nonzero(subject.ensemble.status))
    outcome = Outcome(
        directory.path, subject.study, ensemble.model.name, ensemble.draws, failed, sections, warnings, images
    )
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(files(__package__).joinpath("report.html.jinja").read_text("utf-8"))
    directory.write(*REPORT, template.render(page=outcome).encode())
    return outcome
