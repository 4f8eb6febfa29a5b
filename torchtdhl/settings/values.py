"""The kinds of value that a setting can hold, and the spellings accepted for them."""

import re
from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, ConfigDict, Field

STRICT_KEYS = ConfigDict(extra="forbid", allow_inf_nan=False)


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    if isinstance(value, str) and re.fullmatch(r"\d+(\.\d*)?[eE]\+?\d{1,2}", value):
        return float(value)
    return value.item() if hasattr(value, "item") and getattr(value, "ndim", 1) == 0 else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def squashed(name: str) -> str:
    """`Leaky-ReLU` and `leaky_relu` are the same name."""
    return re.sub(r"[\s_-]", "", name).lower()


def any_spelling(choices: Any) -> BeforeValidator:
    known = {squashed(choice): choice for choice in get_args(choices)}
    return BeforeValidator(lambda v: known.get(squashed(v), v) if isinstance(v, str) else v)


Number = Annotated[float, Field(ge=-1e30, le=1e30), BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0, le=1e30), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0, le=1e30), BeforeValidator(_number)]
Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(_number)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_number)]
Index = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_number)]
Point = tuple[Number, Number]
ONE_OR_MANY = BeforeValidator(_listed)

Association = Literal["hebbian", "lms", "table"]
ActivationName = Literal[
    "relu", "leaky_relu", "elu", "softplus", "tanh", "sigmoid", "linear", "phi_a", "phi_b"
]
Scheme = Literal["forward", "backward"]
EngineName = Literal["auto", "torch", "fused"]
Precision = Literal["float32", "bfloat16"]
Shape = Literal["square", "circle", "polygon"]
StartOrder = Literal["random", "balanced"]
Draw = Literal["session", "agent"]
Pathway = Literal["actor", "critic", "hidden", "coordinates", "goal_memory"]
