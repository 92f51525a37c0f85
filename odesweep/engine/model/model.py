"""A model, as users hold it."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

from odesweep.engine.model.latex import model_latex
from odesweep.engine.model.saving import save
from odesweep.engine.model.system import System
from odesweep.engine.model.tracing.function import traced
from odesweep.engine.reading.document import Place
from odesweep.errors import counted


class Model:
    """A system of ordinary differential equations. The keywords are the sections of a model file.

    >>> Model(parameters={"r": 0.3}, states={"x": 1}, equations={"x": "r * x"})
    <Model 'model': 1 state, 1 parameter>

    `name`, `parameters` (name to value), `states` (name to initial value or formula) and `dimensions` (name to labels)
    can be read. Each element of an array is listed by its own name, such as `N[child]`.
    """

    def __init__(self, **sections: Any) -> None:
        self.system = System(_given(sections), Place("Model(...)"), Path())

    @classmethod
    def from_function(
        cls,
        f: Callable[..., Any],
        states: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        **sections: Any,
    ) -> Model:
        """The model whose rates are `f(t, y, *parameters)`, as SciPy's `solve_ivp` calls it with `args`.

        `states` has the initial values in the order of `y`, and `parameters` the values of the other arguments. Either
        may be an array. The other keywords are sections of a model file, such as `events` or `infection`.
        `f` is called with symbols, to record its arithmetic, and a few times with numbers, to check the record.
        """
        model = cls.__new__(cls)
        model.system = traced(f, _given({"states": states, "parameters": parameters, **sections}))
        return model

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a model file, with any data in it. Only a file that `save` wrote is replaced without `overwrite`."""
        save(self.system, Path(path).expanduser(), overwrite)

    @property
    def name(self) -> str:
        return self.system.file.name

    @property
    def parameters(self) -> Mapping[str, float]:
        return MappingProxyType(self.system.parameters)

    @property
    def states(self) -> Mapping[str, float | str]:
        return MappingProxyType(self.system.states)

    @property
    def dimensions(self) -> Mapping[str, list[Any]]:
        return MappingProxyType({name: each.coordinates for name, each in self.system.names.dimensions.items()})

    def __repr__(self) -> str:
        sizes = counted(len(self.states), "state"), counted(len(self.parameters), "parameter")
        return f"<Model {self.name!r}: {', '.join(sizes)}>"

    def _repr_latex_(self) -> str:
        return model_latex(self.system)

    def __reduce__(self) -> tuple[Any, ...]:
        # Nodes are unique within a process, so a copy is parsed afresh.
        return model_from, (self.system.sections(), self.system.place)


def _given(sections: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in sections.items() if value is not None}


def model_from(sections: Mapping[str, Any], place: Place, folder: Path | None = None) -> Model:
    """A model whose errors point into a file. Its tables are in the folder, and a stored model has none."""
    model = Model.__new__(Model)
    model.system = System(sections, place, folder)
    return model
