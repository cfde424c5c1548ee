"""How an option is declared, and how a wrong value becomes a message that names its flag."""

import re
from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from distgini.core.errors import InputError, did_you_mean


def option(default: Any, metavar: str, description: str) -> Any:
    """Declare an option. A default of `...` makes it required."""
    return Field(default, title=metavar, description=description)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


class Options(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        protected_namespaces=(),
        defer_build=True,
    )

    @classmethod
    def from_values(cls, values: Mapping[str, Any]) -> Self:
        """Check the values, or raise an error that names the option. None stands for an option not given."""
        try:
            return cls(**{name: value for name, value in values.items() if value is not None})
        except ValidationError as invalid:
            errors = sorted(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
            raise InputError(cls._explain(errors[0])) from None

    @classmethod
    def _explain(cls, error: Mapping[str, Any]) -> str:
        reason = re.sub("^Input should", "must", error["msg"].removeprefix("Value error, "))
        if not error["loc"]:
            return reason
        name = str(error["loc"][0])
        if error["type"] == "extra_forbidden":
            return f"There is no option {name!r}.{did_you_mean(name, cls.model_fields)}"
        if error["type"] == "missing":
            return f"{flag(name)} is missing: {cls.model_fields[name].description}"
        return f"{flag(name)} is {error['input']!r}: {reason[0].lower()}{reason[1:]}."

    def shared_with(self, other: type["Options"]) -> dict[str, Any]:
        """Return the values of those options that another command takes too."""
        return {name: value for name, value in self if name in other.model_fields}

    def given_to(self, other: type["Options"]) -> dict[str, Any]:
        """Like `shared_with`, but without those options that mean something else if they were not given.

        Without --scale the model decides, without --random-share the method, and without --method the task.
        """
        not_given = {"scale", "random_share", "method"} - self.model_fields_set
        return {name: value for name, value in self.shared_with(other).items() if name not in not_given}
