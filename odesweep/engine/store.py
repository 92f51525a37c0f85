"""Writes ensemble.h5, one chunk of draws at a time. docs/ensemble.md gives the layout."""

import json
import platform
import shutil
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from enum import IntEnum
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tomli_w

import odesweep
from odesweep.engine.chunks import chunk_size, compile_kernel, run_chunks
from odesweep.engine.draft import drafted
from odesweep.engine.plan import Plan
from odesweep.engine.resources import size_text
from odesweep.kernels import cpu
from odesweep.kernels.kernel import Solved
from odesweep.kernels.launch import Floats
from odesweep.kernels.methods import Method
from odesweep.kernels.status import Status

FORMAT_VERSION = 1
FILE_NAME = "ensemble.h5"
DIAGNOSTICS = {
    "method": "the method that solved the draw, or the last to fail",
    "steps": "steps taken",
    "retries": "steps that failed the error test and were taken again, shorter",
    "negative": "index of the first compartment that went clearly negative, or -1",
}

# Tiles of trajectories are tall, since analyses read all draws at a few times.
_TILE_TIMES, _SMALLEST_TILE = 16, 2**13

Progress = Callable[[str, int, int], None]  # a stage, how much of it is done, and its total or 0


def dataset_name(name: str) -> str:
    """netCDF readers take a dataset that is named like a dimension for its coordinate."""
    return f"{name}-values" if name in ("draw", "time") else name


def values_a_draw(plan: Plan) -> int:
    return 3 + len(plan.varied) + len(plan.file.outputs) + len(plan.kept) * len(plan.grid)


def file_size(plan: Plan) -> int:
    return 8 * plan.draws * values_a_draw(plan)


def check_space(plan: Plan, directory: Path) -> None:
    existing = next(folder for folder in (directory.absolute(), *directory.absolute().parents) if folder.exists())
    free = shutil.disk_usage(existing).free
    if file_size(plan) > free:
        raise (plan.place / "design" / "draws").error(
            f"{plan.draws:,} draws need {size_text(file_size(plan))}, and {existing} has {size_text(free)} free",
            "Use fewer draws, keep fewer trajectories or raise [time] every, or write to a larger disk.",
        )


def write_ensemble(plan: Plan, path: Path, threads: int, progress: Progress) -> None:
    progress("Compiling", 0, 0)
    kernel = compile_kernel(plan.problem, plan.stepping)
    size = chunk_size(plan.draws, values_a_draw(plan), threads)
    grid = plan.grid if plan.kept else plan.grid[:0]

    def solve(chunk: range) -> tuple[dict[str, Floats], Solved]:
        sample = plan.sample(chunk)
        return sample, kernel.solve({**plan.fixed, **sample}, len(chunk), grid)

    with drafted(path) as (file, check_writes):
        datasets = _lay_out(file, plan, size)

        def write(chunk: range, result: tuple[dict[str, Floats], Solved]) -> None:
            sample, solved = result
            columns = (
                np.arange(chunk.start, chunk.stop),
                solved.status,
                *(getattr(solved, name) for name in DIAGNOSTICS),
                *sample.values(),
                *solved.outputs,
                *solved.kept,
            )
            for dataset, column in zip(datasets, columns, strict=True):
                dataset[chunk.start : chunk.stop] = column
            check_writes()
            progress("Solving draws", chunk.stop, plan.draws)

        progress("Solving draws", 0, plan.draws)
        run_chunks(kernel, solve, plan.draws, size, threads, write)


def _lay_out(file: h5py.File, plan: Plan, rows: int) -> list[h5py.Dataset]:
    """Create everything, and give the datasets that have a row for each draw."""
    system = plan.model.system
    file.attrs.update(_provenance(plan))
    draw = file.create_dataset("draw", (plan.draws,), np.int64)
    time = file.create_dataset("time", data=plan.grid)
    draw.make_scale("draw")
    time.make_scale("time")
    if system.file.time_unit:
        time.attrs["units"] = system.file.time_unit
    groups = {name: file.create_group(name, track_order=True) for name in ("parameters", "outputs", "trajectories")}
    diagnostics = file.create_group("diagnostics", track_order=True)
    datasets = [draw]

    def add(group: h5py.Group, name: str, dtype: Any, attributes: Mapping[str, Any], **options: Any) -> None:
        scales = (draw, time) if options else (draw,)
        dataset = group.create_dataset(dataset_name(name), tuple(map(len, scales)), dtype, **options)
        for dimension, scale in zip(dataset.dims, scales, strict=True):
            dimension.attach_scale(scale)
        dataset.attrs.update({key: value for key, value in attributes.items() if not isinstance(value, str) or value})
        datasets.append(dataset)

    def described(name: str) -> dict[str, str]:
        return {"units": system.entries[name].unit, "long_name": system.entries[name].about}

    add(file, "status", np.uint8, _flags(Status))
    for name, about in DIAGNOSTICS.items():
        dtype, codes = (np.uint8, _flags(Method)) if name == "method" else (np.int32, {})
        add(diagnostics, name, dtype, {"long_name": about, **codes})
    for name, distribution in plan.varied.items():
        add(groups["parameters"], name, np.float64, described(name) | {"distribution": str(distribution)})
    for name, entry in plan.file.outputs.items():
        attributes = {"units": plan.output_units[name], "long_name": entry.about, "formula": str(entry.value)}
        add(groups["outputs"], name, np.float64, attributes | {"solved": np.uint8(name in plan.solved_outputs)})
    tile = rows, min(len(plan.grid), max(_TILE_TIMES, _SMALLEST_TILE // rows))
    for name in plan.kept:
        add(groups["trajectories"], name, np.float64, described(name), chunks=tile)
    return datasets


def _flags(codes: type[IntEnum]) -> dict[str, Any]:
    """Names for codes, by the CF convention."""
    return {"flag_values": np.array(list(codes), np.uint8), "flag_meanings": " ".join(c.name.lower() for c in codes)}


def _provenance(plan: Plan) -> dict[str, Any]:
    study = plan.file.model_dump(exclude={"model"}, exclude_none=True)
    study["outputs"] = {name: entry.model_dump(exclude_defaults=True) for name, entry in plan.file.outputs.items()}
    study["solver"]["rtol"] = plan.stepping.rtol
    versions = {name: version(name) for name in ("numba", "llvmlite", "numpy", "scipy", "h5py")}
    versions |= {"hdf5": h5py.version.hdf5_version, "python": platform.python_version()}
    return {
        "format_version": FORMAT_VERSION,
        "model": tomli_w.dumps(plan.model.system.sections()),
        "study": tomli_w.dumps(study),
        "design": plan.file.design.method,
        "draws": plan.draws,
        "seed": plan.seed,
        "warnings": "\n".join(plan.warnings),
        "versions": json.dumps({"odesweep": odesweep.__version__} | versions),
        "cpu": cpu.target()[0],
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
    }
