"""Named tuples that gain fields and still unpack as they did."""

import inspect
from typing import Any, Self

ABSENT: Any = None  # the default of a field that only some scenarios have


class Extended:
    """Listed before a named tuple as a base, it makes the subclass's annotated attributes further fields.

    They are given by name or by position, and default to the class's values. They are no part of the tuple, as with
    `os.stat_result`.
    """

    _extra_fields: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        cls._extra_fields = tuple(inspect.get_annotations(cls))
        extras = [
            inspect.Parameter(key, inspect.Parameter.POSITIONAL_OR_KEYWORD, default=None)
            for key in cls._extra_fields
        ]
        cls.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
            [*inspect.signature(cls.__bases__[-1]).parameters.values(), *extras]
        )

    def __new__(cls, *values: Any, **named: Any) -> Self:
        if len(values) > (count := len(cls._fields)):  # type: ignore[attr-defined]
            cls.__signature__.bind(*values, **named)  # type: ignore[attr-defined]  # too many, or one twice
            values, named = values[:count], named | dict(zip(cls._extra_fields, values[count:], strict=False))
        if not named:
            return super().__new__(cls, *values)
        extras = {key: named.pop(key) for key in cls._extra_fields if key in named}
        self = super().__new__(cls, *values, **named)
        vars(self).update(extras)
        return self

    def _asdict(self) -> dict[str, Any]:
        """With the extra fields that are set."""
        extras = {key: value for key, value in vars(self).items() if value is not None and key[0] != "_"}
        return super()._asdict() | extras  # type: ignore[misc]

    def _replace(self, /, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in self._asdict().items())})"
        )
