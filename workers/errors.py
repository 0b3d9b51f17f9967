"""The two ways in which a user's job can be wrong."""


class SpecError(ValueError):
    """A mistake that shows before sampling. `pointer` is the JSON pointer of the field at fault."""

    def __init__(self, pointer: str, detail: str) -> None:
        super().__init__(pointer, detail)
        self.pointer = pointer
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.pointer}: {self.detail}"


class SamplingError(Exception):
    """A mistake that only sampling shows, such as a NaN. Its message is for the user."""
