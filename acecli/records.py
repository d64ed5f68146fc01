"""`dataclass`, as in the standard library, but quick to import.

The standard one writes and compiles up to six methods for each class, which would be an eighth of a small job's time.
Here it only collects the fields, so `replace`, `fields` and `asdict` work as usual, and all classes share the methods.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

__all__ = ["dataclass"]


def _initialiser(fields: tuple["dataclasses.Field[Any]", ...]) -> Callable[..., None]:
    names = [field.name for field in fields]
    defaults = {field.name: field.default for field in fields if field.default is not dataclasses.MISSING}
    factories = {
        field.name: field.default_factory for field in fields if field.default_factory is not dataclasses.MISSING
    }
    every = set(names)

    def initialise(self: Any, /, *values: Any, **named: Any) -> None:
        given = dict(zip(names, values, strict=False), **named)
        found = defaults | {name: make() for name, make in factories.items() if name not in given} | given
        if len(given) < len(values) + len(named) or found.keys() != every:
            raise TypeError(f"{type(self).__name__} takes {names}, not {len(values)} values and {list(named)}")
        vars(self).update(found)
        if hasattr(self, "__post_init__"):
            self.__post_init__()

    return initialise


def _shown(self: Any) -> str:
    parts = (f"{field.name}={getattr(self, field.name)!r}" for field in dataclasses.fields(self))
    return f"{type(self).__qualname__}({', '.join(parts)})"


def _compared_by(names: list[str]) -> tuple[Callable[[Any, Any], Any], Callable[[Any], int]]:
    """`__eq__` and `__hash__`."""

    def values(self: Any) -> tuple[Any, ...]:
        return tuple([getattr(self, name) for name in names])

    def equal(self: Any, other: Any) -> Any:
        return values(self) == values(other) if type(self) is type(other) else NotImplemented

    return equal, lambda self: hash(values(self))


def _refuse(self: Any, name: str, *_: Any) -> None:
    raise dataclasses.FrozenInstanceError(f"cannot change the field {name!r}")


if TYPE_CHECKING:
    from dataclasses import dataclass
else:

    def dataclass(cls: Any = None, *, frozen: bool = False, eq: bool = True) -> Any:
        if cls is None:
            return lambda cls: dataclass(cls, frozen=frozen, eq=eq)
        cls.__doc__ = cls.__doc__ or cls.__name__  # or else the standard one would spell out its signature
        dataclasses.dataclass(cls, init=False, repr=False, eq=False)
        cls.__init__, cls.__repr__ = _initialiser(dataclasses.fields(cls)), _shown
        if eq:
            cls.__eq__, hashed = _compared_by([field.name for field in dataclasses.fields(cls)])
            cls.__hash__ = hashed if frozen else None
        if frozen:
            cls.__setattr__ = cls.__delattr__ = _refuse
        return cls
