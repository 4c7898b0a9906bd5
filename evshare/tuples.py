"""Named tuples that gain fields and still unpack as they did."""

import inspect
from typing import Any, Self

ABSENT: Any = None  # the default of a field that only some scenarios have


class Extended:
    """Listed before a named tuple as a base, it makes the subclass's annotated attributes keyword fields.

    They default to the class's values, and are no part of the tuple, as with `os.stat_result`.
    """

    _extra_fields: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        cls._extra_fields = tuple(inspect.get_annotations(cls))
        extras = [
            inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=None) for key in cls._extra_fields
        ]
        cls.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
            [*inspect.signature(cls.__bases__[-1]).parameters.values(), *extras]
        )

    def __new__(cls, *values: Any, **named: Any) -> Self:
        if not named:
            return super().__new__(cls, *values)
        extras = {key: named.pop(key) for key in cls._extra_fields if key in named}
        self = super().__new__(cls, *values, **named)
        vars(self).update(extras)
        return self

    def _asdict(self) -> dict[str, Any]:
        """With the extra fields that are set."""
        return super()._asdict() | {key: value for key, value in vars(self).items() if value is not None}  # type: ignore[misc]

    def _replace(self, /, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)
