"""Building blocks of job specs."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import InitErrorDetails, PydanticCustomError

from workers.spelling import nearest


class Spec(BaseModel):
    """Part of a request. Types are strict, so that `true` or `"3"` never passes for a number."""

    model_config = ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_fields(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        # Each suggestion costs a comparison with every field, so a flood of unknown names is cut short.
        unknown = [name for name in data if name not in cls.model_fields][:10]
        if unknown:
            raise ValidationError.from_exception_data(cls.__name__, [cls._unknown(name) for name in unknown])
        return data

    @classmethod
    def _unknown(cls, name: str) -> InitErrorDetails:
        close = nearest(str(name), cls.model_fields, cutoff=0.5)
        hint = f"did you mean '{close[0]}'?" if close else f"known here: {', '.join(cls.model_fields)}"
        error = PydanticCustomError("extra_forbidden", "Unknown field; {hint}", {"hint": hint})
        return InitErrorDetails(type=error, loc=(name,), input=None)


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def fold_case(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


# Placed after a field's bounds, as in Annotated[int, Field(ge=1), WHOLE], which keeps them in the schema.
WHOLE = BeforeValidator(_whole)
"""Lets 1e6 stand for an integer."""
ANY_CASE = BeforeValidator(fold_case)
"""Lets a name from a fixed list be written in any letter case."""


def tag_in_any_case(tag: str) -> BeforeValidator:
    """The same for the tag of a discriminated union."""

    def normalise(value: Any) -> Any:
        return {**value, tag: fold_case(value[tag])} if isinstance(value, dict) and tag in value else value

    return BeforeValidator(normalise)


Count = Annotated[int, Field(ge=1, le=2**53), WHOLE]
