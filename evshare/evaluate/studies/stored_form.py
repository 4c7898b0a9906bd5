"""What studies.json must hold for its page to be written again."""

from typing import Annotated, Literal

from pydantic import Field

from evshare.evaluate.saving.validation import Record


class _Text(Record):
    kind: Literal["text"]
    words: str
    look: str


class _Table(Record):
    kind: Literal["table"]
    header: list[str | int | float]
    rows: list[list[str | int | float]]
    caption: str
    left: int
    folded: bool
    colours: dict[str, str]
    prose: bool


class _Figure(Record):
    name: str = Field(pattern=r"^[\w.-]{1,100}$")
    caption: str


class _Figures(Record):
    kind: Literal["figures"]
    figures: list[_Figure]


class _Claim(Record):
    claim: str
    paper: str
    ours: str
    held: bool | None


class _Study(Record):
    title: str
    failure: str | None
    claims: list[_Claim]
    blocks: list[Annotated[_Text | _Table | _Figures, Field(discriminator="kind")]]


class Studies(Record):
    studies: dict[str, _Study]

    def check(self) -> None:
        for name, study in self.studies.items():
            for block in study.blocks:
                if isinstance(block, _Table) and any(len(row) != len(block.header) for row in block.rows):
                    raise ValueError(f"a table of {name} has a row that does not fit its header")
