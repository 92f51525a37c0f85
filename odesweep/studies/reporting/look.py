"""The look of one study's figures."""

from collections import Counter

from odesweep.engine.reading.dimensions import stem
from odesweep.engine.reading.notation import symbol
from odesweep.engine.study.plan import Plan
from odesweep.studies.reporting.drawing.settings import Settings
from odesweep.studies.reporting.drawing.style import Look


def look_of(plan: Plan) -> Look:
    settings, system = getattr(plan.file, "figures", None) or Settings(), plan.model.system
    symbols = {name: symbol(name) for name in (*system.homes, *map(stem, plan.outputs))}
    counts = Counter(symbols.values())
    # u1 and u_1 would look the same, so both stay as they were written.
    labels = {name: name for name, tex in symbols.items() if tex and counts[tex] > 1} | settings.labels
    sections = (getattr(plan.file, key, None) for key in ("posterior", "fit"))
    origin = system.file.origin or next((each.origin for each in sections if each and each.origin), None)
    return Look(
        settings.style,
        settings.formats or Look.formats,
        bool(settings.formats),
        labels,
        system.states,
        system.file.time_unit,
        origin,
    )
