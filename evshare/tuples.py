"""Named tuples that gain fields and still unpack as they did."""

import inspect
from collections.abc import Collection, Iterable
from typing import Any, Self

import numpy as np

ABSENT: Any = None  # the default of a field that only some scenarios have


class Extended:
    """Listed before a named tuple as a base, it gives the subclass further fields, which are no part of the tuple.

    Annotated attributes are such fields, and so are those of `by_position`, which default to None. Both can be given
    by position. Those that `_declared` names can only be given by name.
    """

    _extra_fields: tuple[str, ...] = ()

    def __init_subclass__(cls, by_position: str = "") -> None:
        if not issubclass(cls, tuple):  # a further base
            return
        cls._extra_fields += (*inspect.get_annotations(cls), *by_position.split())
        for key in by_position.split():
            setattr(cls, key, None)
        keys = [*cls._fields, *cls._extra_fields]  # type: ignore[attr-defined]
        defaults = cls._field_defaults | dict.fromkeys(cls._extra_fields)  # type: ignore[attr-defined]
        kind, required = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
        cls.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
            [inspect.Parameter(key, kind, default=defaults.get(key, required)) for key in keys]
        )

    @classmethod
    def _declared(cls) -> Collection[str]:
        return ()

    def __new__(cls, *values: Any, **named: Any) -> Self:
        if len(values) > len(cls._fields):  # type: ignore[attr-defined]
            given = cls.__signature__.bind_partial(*values).arguments  # type: ignore[attr-defined]
            return cls(**given, **named)
        if not named:
            return super().__new__(cls, *values)
        extras = {key: named.pop(key) for key in cls._extra_fields if key in named}
        if named and (others := named.keys() - cls._fields):  # type: ignore[attr-defined]
            extras |= {key: named.pop(key) for key in list(named) if key in others and key in cls._declared()}
        self = super().__new__(cls, *values, **named)
        vars(self).update(extras)
        return self

    def __getattr__(self, key: str) -> Any:
        if key[0] == "_" or key not in self._declared():
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {key!r}")
        return None

    def _extras(self) -> dict[str, Any]:
        """The further fields that are set."""
        return {key: value for key, value in vars(self).items() if value is not None and key[0] != "_"}

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | self._extras()  # type: ignore[misc]

    def _replace(self, /, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)

    def __eq__(self, other: object) -> bool:
        """Against a plain tuple, only the tuple counts."""
        if not isinstance(other, Extended):
            return super().__eq__(other)
        pairs: Iterable[Any] = (
            (getattr(self, key, None), getattr(other, key, None)) for key in self._asdict() | other._asdict()
        )
        return all(ours is theirs or np.array_equal(ours, theirs) for ours, theirs in pairs)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in self._asdict().items())})"
        )
