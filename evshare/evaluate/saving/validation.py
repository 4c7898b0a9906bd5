"""Checks every key of a stored JSON record before anything is built on it."""

from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from evshare.errors import EvshareError


class Record(BaseModel):
    model_config = ConfigDict(strict=True)

    def check(self) -> None:
        """Raise ValueError if the keys are at odds with each other."""

    @classmethod
    def of(cls, document: dict[str, Any], path: Path, fix: str) -> Self:
        try:
            record = cls.model_validate(document)
            record.check()
        except ValidationError as error:
            first = error.errors()[0]
            raise damaged(path, f"{'.'.join(map(str, first['loc']))}: {first['msg']}", fix) from None
        except ValueError as error:
            raise damaged(path, error, fix) from None
        return record


def adds_up(parts: Any, total: float, size: float) -> bool:
    return bool(abs(parts.sum() - total) <= 1e-6 * (np.abs(parts).sum() + size))


def damaged(path: Path, why: object, fix: str) -> EvshareError:
    return EvshareError(f"{path} is damaged ({why}). {fix}")
