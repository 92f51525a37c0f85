"""The [sensitivity] section of a study file."""

from odesweep.engine.reading.dimensions import stem
from odesweep.engine.reading.keys import members
from odesweep.engine.reading.schema import Text
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.errors import suggest
from odesweep.studies.reporting.subject import OverDraws

# For a study that does not list its parameters.
USUAL_COUNT = 30


class Settings(OverDraws):
    outputs: list[Text] | None = None
    trajectories: list[Text] | None = None
    parameters: list[Text] | None = None


def subjects(plan: Plan, settings: Settings) -> tuple[list[str], list[str], list[str]]:
    """The outputs, the trajectories and the inputs, as the study and the model spell them."""
    system, place = plan.model.system, plan.place / "sensitivity"
    chosen = []
    for key, scope, known, default, remedy in (
        ("outputs", plan.draw_solver.outputs.names, plan.outputs, plan.outputs, "Name it in [outputs] first."),
        ("trajectories", system.names, system.names, plan.kept, "Name a state or a definition."),
        (
            "parameters",
            system.names,
            system.inputs,
            [name for name in (*system.parameters, *plan.varied) if name not in plan.tuned],
            "Name a parameter, control or state.",
        ),
    ):
        names = list[str]()
        for text in default if getattr(settings, key) is None else getattr(settings, key):
            if not (found := [name for name in members(text, scope, place / key) if name in known]):
                hint = suggest(text, dict.fromkeys(map(stem, known))) if known else ""
                raise (place / key).error(f"unknown name {text!r}", f"{hint} {remedy}".strip())
            names += found
        chosen.append(list(dict.fromkeys(names)))
    plan.refuse_tuned(chosen[2], place / "parameters")
    return chosen[0], chosen[1], chosen[2]


def check(plan: Plan, settings: Settings) -> None:
    (outputs, trajectories, inputs), place = subjects(plan, settings), plan.place / "sensitivity"
    if not (outputs or trajectories):
        raise place.error("there is nothing to differentiate", 'Add [outputs], such as R0 = "R0", or trajectories.')
    if not inputs:
        raise place.error(
            "there is no parameter to differentiate with respect to", 'List some: parameters = ["beta", "I"].'
        )
    if trajectories and plan.file.time is None:
        raise (place / "trajectories").error("trajectories need a time span", "Add a [time] section with an end.")


def memory(file: StudyFile, settings: Settings) -> int:
    return settings.count(file) * 8 * (len(file.varied) + 6 * (len(settings.parameters or ()) or USUAL_COUNT))
