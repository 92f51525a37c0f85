"""Runs the semantic cases of the SBML Test Suite: python tests/conformance.py CASES.tar.gz [NUMBER ...]

A value passes if |expected - got| <= absolute + relative |expected|, with the case's own settings.
Each level and version of a case is run, and so is the TOML that it converts to, which must give the same bits.
"""

import io
import sys
import tarfile
import tempfile
import warnings
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import libsbml
import numpy as np

from odesweep import InputError, load_model, simulate
from odesweep.studies.commands.convert import convert


def read_cases(archive):
    """By number, each case's files by the end of their names."""
    cases = defaultdict(dict)
    with tarfile.open(archive) as tar:
        for member in tar:
            number, _, kind = Path(member.name).name.partition("-")
            if member.isfile() and number.isdigit():
                cases[number][kind] = tar.extractfile(member).read()
    return dict(sorted(cases.items()))


def outcome(files):
    """ "passed", "refused", "failed" (which says so) or "wrong" (which does not), and why."""
    settings = dict(line.partition(":")[::2] for line in files["settings.txt"].decode().splitlines())
    expected = np.loadtxt(io.BytesIO(files["results.csv"]), delimiter=",", skiprows=1, ndmin=2)[:, 1:]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for kind in (kind for kind in files if kind.startswith("sbml-")):
            (path := Path(folder, Path(kind).name)).write_bytes(files[kind])
            try:
                got, ok = solved(path, path, settings)
                again, _ = solved(convert(path, None, False), path, settings)
            except InputError as error:
                return "refused", str(error)
            with np.errstate(invalid="ignore"):
                near = abs(expected - got) <= float(settings["absolute"]) + float(settings["relative"]) * abs(expected)
            good = np.where(np.isfinite(expected), near, (got == expected) | (np.isnan(got) & np.isnan(expected)))
            if not good.all():
                row, column = np.argwhere(~good)[0]
                where = f"{kind}, {ids(settings, 'variables')[column]} in row {row}"
                return "wrong" if ok else "failed", f"{where}: {got[row, column]} for {expected[row, column]}"
            if not np.array_equal(got, again, equal_nan=True):
                return "wrong", f"{kind} differs once converted"
    return "passed", ""


def ids(settings, key):
    return settings[key].replace(",", " ").split()


def solved(path, source, settings):
    start, duration = float(settings["start"]), float(settings["duration"])
    times = start + np.arange(int(settings["steps"]) + 1) * duration / int(settings["steps"])
    run = simulate(load_model(path), times=times, rtol=1e-10, atol=min(1e-12, 1e-6 * float(settings["absolute"]) or 1))
    document, columns = libsbml.readSBMLFromString(source.read_text("utf-8")), []
    for name in ids(settings, "variables"):
        value = run[name][0]
        # The suite asks for amounts or concentrations, whichever the id means in the model's math.
        if species := document.getModel().getSpecies(name):
            home = document.getModel().getCompartment(species.getCompartment())
            is_amount = species.getHasOnlySubstanceUnits() or (
                home.getSpatialDimensionsAsDouble() == 0 and not home.isSetSize()
            )
            if name in ids(settings, "concentration" if is_amount else "amount"):
                value = value * run[home.getId()][0] ** (-1 if is_amount else 1)
        columns.append(value)
    return np.column_stack(columns), run.ok.all()


def main(archive, *numbers):
    cases = {number: files for number, files in read_cases(archive).items() if not numbers or number in numbers}
    counts = Counter()
    with ProcessPoolExecutor() as pool:
        for number, (kind, why) in zip(cases, pool.map(outcome, cases.values()), strict=True):
            counts[kind] += 1
            if why:
                print(f"{number} {kind}: {why}", flush=True)
    print(f"{len(cases)} cases:", ", ".join(f"{counts[x]} {x}" for x in ("passed", "refused", "failed", "wrong")))
    return not cases or counts["passed"] < len(cases)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
