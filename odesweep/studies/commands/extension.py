"""The study of an ensemble that has been given more draws."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from odesweep.engine.design.design import Design
from odesweep.engine.reading.document import Place, parse_document
from odesweep.engine.reading.schema import validate
from odesweep.engine.storage.reader import open_ensemble, stored_text
from odesweep.engine.study.fingerprint import StudyText
from odesweep.engine.study.plan import Plan
from odesweep.errors import InputError
from odesweep.studies.commands.loading import plan_study, refuse_only_chapters

_SIZES = "draws", "samples", "grown_from"


def extended(plan: Plan, draws: int) -> Plan:
    design, place = plan.file.design, Place("--draws")
    refuse_only_chapters(plan.file, plan.place, "extend")
    validate(Design, {"draws": draws}, Place("the options"))
    if design.method not in ("lhs", "sobol") or plan.posterior or not plan.varied:
        fault = f"only a Latin hypercube or a Sobol design can be extended, and this is {plan.file.design_text}"
        raise place.error(fault, "Run the study again with more draws.")
    if draws < plan.draws:
        raise place.error(f"the ensemble already has {plan.draws:,} draws", "Give the new total number of draws.")
    if draws == plan.draws:  # as after a kill while analysing
        return plan
    sizes: dict[str, Any] = {"draws": draws, "grown_from": [*(design.grown_from or ()), plan.draws]}
    if design.samples:
        times = 2 ** ((draws // plan.draws).bit_length() - 1)
        if times < 2:
            raise place.error("a Sobol sequence grows by doubling", f"Give {2 * plan.draws} or {4 * plan.draws}.")
        sizes |= {"draws": times * plan.draws, "samples": times * design.samples}
    grown = _with_sizes(plan, sizes)
    if grown.draws < draws:
        grown.warnings.append(f"A Sobol sequence grows by doubling, so it has {grown.draws:,} draws and not {draws:,}.")
    return grown


def as_extended(plan: Plan, out: Path) -> Plan:
    """A study file need not say that its ensemble was extended. It may give any of the sizes that that has had."""
    if plan.file.design.grown_from or not out.is_dir():
        return plan
    with suppress(InputError), open_ensemble(out) as ensemble:
        stored = parse_document(stored_text(ensemble).study, str(ensemble.path))[0]["design"]
        if "grown_from" in stored and plan.draws in (*stored["grown_from"], ensemble.draws):
            return _with_sizes(plan, {key: stored[key] for key in _SIZES if key in stored})
    return plan


def _with_sizes(plan: Plan, sizes: dict[str, Any]) -> Plan:
    sections, _ = StudyText.of(plan).sections(plan.place.origin)
    return plan_study(sections | {"design": sections["design"] | sizes, "model": plan.model}, plan.place, Path())
