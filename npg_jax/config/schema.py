"""The keys of a config, their defaults and their limits."""

from functools import partial
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from npg_jax.config import values
from npg_jax.config.document import Document
from npg_jax.errors import suggest
from npg_jax.market.options import Option
from npg_jax.market.scenario import KEYS
from npg_jax.store.names import QUANTILE_TRIALS

MAX_CELLS = 100_000
HORIZON = Option(low=1, high=10**8, whole=True)


def _checked(option: Option) -> BeforeValidator:
    return BeforeValidator(partial(values.check, option))


def _whole(low: int, high: int) -> BeforeValidator:
    return _checked(Option(low=low, high=high, whole=True))


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Name = Annotated[str, BeforeValidator(values.name)]


class ScenarioEntry(BaseModel):
    """Any other key is one of `KEYS`, or an option of its `demand`."""

    model_config = ConfigDict(extra="allow")

    name: Name


class PolicyEntry(BaseModel):
    """Any other key is one of the policy's parts or options."""

    model_config = ConfigDict(extra="allow")

    name: Name
    label: Name | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_bare_name(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value


class Config(BaseModel):
    model_config = ConfigDict(extra="forbid")

    seed: Annotated[int, _whole(0, 2**64 - 1)] = 0
    trials: Annotated[int, _whole(1, 4 * 10**9)]
    horizon: Annotated[int, _checked(HORIZON)]
    price_max: Annotated[Any, _checked(KEYS["price_max"])] = KEYS["price_max"].default
    grid_points: Annotated[Any, _checked(KEYS["grid_points"])] = KEYS["grid_points"].default
    precision: Annotated[str, _checked(Option(choices=("float32", "float64")))] = "float32"
    save_trials: Annotated[bool, BeforeValidator(values.flag)] = False
    metrics: Annotated[list[Name] | None, BeforeValidator(_listed)] = None
    quantile_trials: Annotated[int | None, _whole(0, 10**6)] = None
    block_size: Annotated[int | None, _whole(1, 2**24)] = None
    policies: Annotated[list[PolicyEntry], Field(min_length=1), BeforeValidator(_listed)]
    scenarios: Annotated[list[ScenarioEntry], Field(min_length=1)]
    grid: dict[str, Any] = {}
    extra_metrics: dict[Name, Any] = {}
    figures: dict[Name, Annotated[list[Name], Field(min_length=1), BeforeValidator(_listed)]] = {}

    @property
    def ranked_trials(self) -> int:
        """The number of first trials that quartiles come from."""
        wanted = QUANTILE_TRIALS if self.quantile_trials is None else self.quantile_trials
        return min(self.trials, wanted)


def validate(document: Document) -> Config:
    """The config, or an error about its first fault. A misspelt key comes before a missing one."""
    try:
        return Config.model_validate(document.data)
    except ValidationError as failure:
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    path = tuple(part for part in error["loc"] if part != "[key]")
    match error["type"]:
        case "extra_forbidden":
            problem = f"unknown key. {suggest(str(path[-1]), Config.model_fields)}"
        case "value_error":
            problem = str(error["ctx"]["error"])
        case "missing":
            problem = "is missing. Add it."
        case "too_short":
            problem = "is empty. Give at least one entry."
        case "list_type":
            problem = "must be a list: [a, b], or lines that start with `- `."
        case "dict_type" | "model_type":
            problem = "must be a mapping: {key: value}, or lines of `key: value`."
        case _:
            problem = f"{error['msg']}."
    raise document.error(path, problem)
