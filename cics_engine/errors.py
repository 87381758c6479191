"""The error that blames the input rather than the program."""


class InputError(ValueError):
    """Input that a person must correct. Its text is one line: the source, the row where known, and the cause."""

    def __init__(self, source: str, cause: str, row: int | None = None) -> None:
        super().__init__(source, cause, row)
        self.source, self.cause, self.row = source, cause, row

    def __str__(self) -> str:
        place = self.source if self.row is None else f"{self.source}, row {self.row}"
        return " ".join(f"{place}: {self.cause}".splitlines())
