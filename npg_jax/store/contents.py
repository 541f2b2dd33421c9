"""What is recorded of each cell. A cell's key stands only for how it was played."""

import json
from dataclasses import asdict, dataclass, field

from npg_jax.store.names import INTERVAL, METRICS

_ALL = METRICS + INTERVAL


@dataclass(frozen=True)
class Contents:
    """The defaults are those of results stored without this record."""

    has_trials: bool
    metrics: list[str] | None = None
    """The built-in ones, or None for all."""
    quantile_trials: int | None = None
    """None for as many as there are by default."""
    extra_metrics: dict[str, str] = field(default_factory=dict)
    """The digest of each one's code."""
    traces: dict[str, str] = field(default_factory=dict)
    """What each kernel with a user's code traced to, by a digest of all else that decides that.

    It shows a change that no source does, such as one to a file that a step reads.
    """

    def covers(self, other: "Contents") -> bool:
        """Whether cells with these contents hold all that they would with the other's."""
        return (
            self.has_trials >= other.has_trials
            and (
                self.metrics is None
                or set(self.metrics) >= set(_ALL if other.metrics is None else other.metrics)
            )
            and other.quantile_trials in (0, self.quantile_trials)
            and self.extra_metrics.items() >= other.extra_metrics.items()
            and all(self.traces.get(name, x) == x for name, x in other.traces.items())
        )

    def to_text(self) -> str:
        return json.dumps(asdict(self), ensure_ascii=False)

    @classmethod
    def from_text(cls, text: str | None, has_trials: bool) -> "Contents":
        return cls(**json.loads(text)) if text else cls(has_trials)
