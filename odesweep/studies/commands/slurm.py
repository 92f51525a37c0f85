"""Writes the scripts that run a study as a Slurm job array, and then merge and analyse it."""

import hashlib
import os
import re
import shlex
import sys
from pathlib import Path

import tomli_w
from pydantic import Field

from odesweep.engine.machine.resources import MOST_THREADS
from odesweep.engine.machine.safe_writes import write_whole
from odesweep.engine.reading.document import Place, parse_document
from odesweep.engine.reading.schema import Section, Whole, validate
from odesweep.engine.running.resumable_run import ResumableRun
from odesweep.engine.storage.checkpoints import MOST_SHARDS, WHOLE
from odesweep.engine.study.plan import Plan
from odesweep.errors import InputError
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.symbolic import graph
from odesweep.studies.commands.chapters.settings import chapters_of
from odesweep.studies.commands.extension import as_extended
from odesweep.studies.commands.loading import analysis_memory
from odesweep.studies.commands.run import admit
from odesweep.studies.reporting.directory import REPLACE, Directory, prepared

FOLDER, SUBMIT = "slurm", "submit.sh"
# Python, its libraries and the chunks in flight; and for each core, its own chunk or block of an analysis.
BASE_MEGABYTES, CORE_MEGABYTES = 900, 150
# Bytes for each operation of a model: to compile an explicit method, and the stiff one with its Jacobian too.
EXPLICIT_BYTES, STIFF_BYTES = 3000, 12_000
# Bytes for each state on each core: a few blocks of lanes, each with its stages and factors.
STATE_BYTES = 10_000

_MARK = "# Written by odesweep slurm."
_WORD = r"\w[\w.,@:+/-]{0,199}"
# No shell reads an #SBATCH line and its quoting is its own, so only plain words may go there.
_FORMS = {
    "partition": (_WORD, "Give its name, or several with commas."),
    "account": (_WORD, "Give its name."),
    "time": (r"(\d{1,4}-)?\d{1,6}(:\d{1,2}){0,2}", "Give minutes, or a time as in 02:00:00 or 1-12:00:00."),
    "mem": (r"\d{1,9}[KMGTkmgt]?", "Give a size as in 4G or 500M."),
}


class Request(Section):
    shards: Whole = Field(ge=1, le=MOST_SHARDS)
    cores: Whole = Field(ge=1, le=MOST_THREADS)
    at_once: Whole | None = Field(ge=1, le=MOST_SHARDS)


def solving_megabytes(plan: Plan, cores: int) -> int:
    """An estimate from above. Any draw may need the stiff method unless another is named."""
    each = STIFF_BYTES if plan.stepping.method in (None, Method.ROSENBROCK) else EXPLICIT_BYTES
    system, time = plan.model.system, plan.file.time
    programs = (
        1 + len(plan.scenarios) // 2 + sum(map(bool, (plan.tuned, plan.posterior, plan.control, time and time.burn_in)))
    )
    size = each * len(graph.walk(system.formulas())) * programs + STATE_BYTES * len(system.rates) * cores
    own = BASE_MEGABYTES + CORE_MEGABYTES * cores + (size + plan.sampler.memory) // 2**20
    return max([own, *(solving_megabytes(chapter, cores) for chapter in chapters_of(plan).values())])


def write_scripts(
    plan: Plan, out: Path, shards: int, cores: int, at_once: int | None, options: dict[str, str | None], overwrite: bool
) -> Path:
    """`options` has Slurm's partition, account, time and mem. Gives the script that submits both jobs."""
    validate(Request, {"shards": shards, "cores": cores, "at_once": at_once}, Place("the options"))
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if not re.fullmatch(_FORMS[name][0], value, re.ASCII):
            raise InputError(f"--{name}: {value[:60]!r} is not allowed.\n{_FORMS[name][1]}")
    resumable, folder = (
        ResumableRun(plan := plan if overwrite else as_extended(plan, out), out, lambda *_: None),
        out.absolute() / FOLDER,
    )
    if "\\" in str(folder) or not str(folder).isprintable():
        raise InputError(f"{out}: Slurm cannot log to a path with a backslash or a control character.\nChoose another.")
    resumable.check_space(WHOLE)
    stored = admit(resumable, Directory(out), overwrite)
    megabytes, limit = solving_megabytes(plan, cores), f"%{at_once}" * bool(at_once)

    def job(name: str, megabytes: int, command: str, **more: str) -> str:
        settings = {"job-name": f"odesweep-{name}", "nodes": 1, "ntasks": 1, "cpus-per-task": cores}
        settings["open-mode"] = "append"  # a requeued task has the same log, which Slurm would otherwise empty
        lines = (
            f"#SBATCH --{key}={value}\n" for key, value in (settings | {"mem": f"{megabytes}M"} | given | more).items()
        )
        return f"#!/bin/bash\n{_MARK}\n{''.join(lines)}\nexec {shlex.quote(sys.executable)} -m odesweep {command}\n"

    study, results = shlex.quote(str(folder / "study.toml")), shlex.quote(str(folder.parent))
    replace = " --overwrite" * (overwrite and not stored)
    shard = f'--shard "$SLURM_ARRAY_TASK_ID/{shards}"'
    sections = parse_document(resumable.study_text.study, "")[0] | {"model": plan.model.system.sections()}
    files = {
        "study.toml": f"{_MARK} The jobs read this copy of the study and its model.\n{tomli_w.dumps(sections)}",
        "solve.sbatch": job(
            "solve",
            megabytes,
            f"run {study} --out {results} {shard}{replace}",
            array=f"0-{shards - 1}{limit}",
        ),
        "merge.sbatch": job("merge", megabytes + analysis_memory(plan.file) // 2**20, f"merge {results}{replace}"),
        SUBMIT: f"""#!/bin/bash
{_MARK} To run only some shards again, name them: {SUBMIT} 3,7-9
set -euo pipefail
cd {shlex.quote(str(folder))}
most=$(scontrol show config 2>/dev/null | sed -n 's/^MaxArraySize *= *\\([0-9]*\\).*/\\1/p') || true
if [ "${{most:-{shards}}}" -lt {shards} ]; then
  echo "Nothing is submitted: there are {shards} shards, and this cluster's MaxArraySize is $most." >&2
  echo "Run odesweep slurm again with --shards $most or fewer, and more --cores." >&2
  exit 2
fi
logs=${{PWD//%/%%}}  # Slurm reads % as a pattern
array=$(sbatch --parsable "--output=$logs/solve-%A-%a.log" ${{1:+"--array=$1{limit}"}} solve.sbatch)
# After any end, since a merge that fails names the shards to run again.
merge=$(sbatch --parsable "--output=$logs/merge-%j.log" "--dependency=afterany:${{array%%;*}}" merge.sbatch)
echo "Submitted the array ${{array%%;*}} and the merge ${{merge%%;*}}. Their logs are in $PWD"
""",
    }
    for name in files:
        if not overwrite and (folder / name).exists() and not _untouched((folder / name).read_bytes()):
            fault = "a file that you wrote or edited is in the way"
            raise InputError(f"{folder / name}: {fault}.\nEdit it by hand. {REPLACE}")
    prepared(folder)
    for name, text in files.items():
        data = os.fsencode(text) if name != "study.toml" else text.encode()
        write_whole(folder / name, data + _seal(data))
    (folder / SUBMIT).chmod((folder / SUBMIT).stat().st_mode | 0o100)
    return out / FOLDER / SUBMIT


def _seal(data: bytes) -> bytes:
    return f"# Shows whether this file was edited: {hashlib.sha256(data).hexdigest()[:16]}\n".encode()


def _untouched(data: bytes) -> bool:
    return data == (body := data[: -len(_seal(b""))]) + _seal(body)


def shard_count(out: Path) -> int | None:
    """That of the scripts in this directory, if there are any."""
    script = out / FOLDER / "solve.sbatch"
    match = script.exists() and re.search(rb"SLURM_ARRAY_TASK_ID/([1-9]\d{0,5})", script.read_bytes())
    return int(match[1]) if match else None
