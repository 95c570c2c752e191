"""The units that a user gives to a model's quantities. They are labels, and convert nothing."""

from collections.abc import Iterator, Mapping, MutableMapping

from dolfinx_hdgpgd.core.errors import HDGPGDError, unknown_name
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.parametric.parameters import declared_name

_QUANTITIES = ("length", "velocity", "pressure")


class Units(MutableMapping[str, str]):
    """A view of `ModelData.units` that refuses a name which nothing would show."""

    def __init__(self, data: ModelData) -> None:
        self._data = data

    def assign(self, units: Mapping[str, str]) -> None:
        """Replace all the units, or none if one is refused."""
        if not isinstance(units, Mapping):
            raise HDGPGDError(f"Give the units by name, as in {{'length': 'mm'}}, not {units!r}.")
        self._data.units = {self._checked(name, unit): unit for name, unit in units.items()}

    def __setitem__(self, name: str, unit: str) -> None:
        self._data.units[self._checked(name, unit)] = unit

    def __getitem__(self, name: str) -> str:
        return self._data.units[self._declared(name)]

    def __delitem__(self, name: str) -> None:
        del self._data.units[self._declared(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._data.units)

    def __len__(self) -> int:
        return len(self._data.units)

    def __repr__(self) -> str:
        return repr(self._data.units)

    def _declared(self, name: str) -> str:
        return name if name in self._data.outputs else declared_name(name, self._data.box.names)

    def _checked(self, name: str, unit: str) -> str:
        known = list(dict.fromkeys([*_QUANTITIES, *self._data.box.names, *self._data.outputs]))
        if self._declared(name) not in known:
            raise unknown_name("quantity", name, known)
        if not isinstance(unit, str):
            raise HDGPGDError(
                f"The unit of {name!r} must be text, such as 'mm', not {unit!r}. "
                "It only labels the numbers, and does not convert them."
            )
        return self._declared(name)
