"""The method's settings: how a model is built, and how routes are chosen with it."""

from typing import Annotated, Any, Literal, Self, TypeVar
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

Rule = Literal["balanced", "strict"]
Preset = Literal["default", "paper"]

# Validators are slow to build, so defer them. Most commands need only the one for all settings.
_CONFIG = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


def existing_zone(zone: str | None) -> str | None:
    try:
        return zone and ZoneInfo(zone).key
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{zone!r} is not a time zone; use a name such as Asia/Taipei or UTC") from None


class MethodSettings(BaseModel):
    """Read at rebuild and stored with the model."""

    model_config = _CONFIG

    reference_days: float = Field(28, gt=0, description="Days of history that a rebuild learns from.")
    # In a simulated fab, 500,000 rows lowered the error by only 0.4%, for over twice the time and memory.
    max_training_rows: int = Field(
        200_000, ge=200, description="At most this many of the newest traversals train the boosters."
    )
    seed: int = Field(42, ge=0, lt=2**31, description="Seed of the boosters' row and column sampling.")
    projection_seed: int = Field(42, ge=0, description="Seed of the graph block's fixed projection.")
    structural_block: bool = Field(True, description="Use the structural features.")
    context_block: bool = Field(True, description="Use the congestion-context features.")
    graph_block: bool = Field(True, description="Use the graph-aware features.")
    load_block: bool = Field(True, description="Use the load-in-flight features.")
    stock_key_correction: bool = Field(True, description="Correct each stock key's queue-time bias.")
    stock_key_kappa: float = Field(
        50,
        gt=0,
        description="With n rows, a stock key's correction is its mean residual times n / (n + this).",
    )
    risk_percentiles: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = Field(
        (0.85, 0.90, 0.95),
        min_length=1,
        max_length=8,
        description="The risk levels, as percentiles of queue time divided by usual transfer time.",
    )
    max_neighbours: int = Field(48, ge=1, description="Neighbours pooled around an edge.")
    embedding_size: int = Field(16, ge=1, le=256, description="Columns of the graph block's projection.")
    frequent_edges: int = Field(
        60, ge=0, description="How many of the most used edges get their own feature."
    )
    congested_edges: int = Field(
        80, ge=0, description="How many of the edges with the most queueing get their own feature."
    )
    min_edge_traversals: int = Field(
        1,
        ge=1,
        description="An edge that is not in the route master is used only if it has this many traversals.",
    )
    min_expiry_hours: float = Field(
        6, gt=0, le=72, description="A command, a move or an alarm counts as evidence for at least this long."
    )
    min_stale_minutes: float = Field(
        10, gt=0, le=4320, description="A feed must be silent for at least this long to count as stale."
    )
    max_trees: int = Field(
        300, ge=1, description="Maximum trees in one booster. Early stopping may use fewer."
    )
    learning_rate: float = Field(0.08, gt=0, le=1, description="The boosters' learning rate.")
    leaves: int = Field(31, ge=2, le=1024, description="Leaves in a tree. Above 32, answers are slower.")
    folds: int = Field(4, ge=2, le=20, description="Time folds for out-of-fold statistics and residuals.")
    held_out_share: float = Field(
        0.15,
        ge=0.05,
        le=0.5,
        description="Share of the commands, the newest, held out for early stopping and calibration.",
    )

    timezone: str | None = Field(
        None,
        description="The site's time zone, such as Asia/Taipei. It applies to times that name no zone, to "
        "the time of day in features, to the nightly job and to displayed times. If unset, "
        "`import` refuses times with no zone unless you give `--timezone`, the nightly job uses "
        "the host's zone, and the rest use UTC.",
    )

    @field_validator("timezone")
    @classmethod
    def _timezone_exists(cls, zone: str | None) -> str | None:
        return existing_zone(zone)

    @model_validator(mode="after")
    def _levels_rise(self) -> Self:
        if list(self.risk_percentiles) != sorted(self.risk_percentiles):
            raise ValueError("risk_percentiles must be listed mildest first, such as [0.85, 0.9, 0.95]")
        return self


class PolicySettings(BaseModel):
    """Read when answering. A change needs no rebuild."""

    model_config = _CONFIG

    rule: Rule = Field("balanced", description="The selection rule, if the request names none.")
    risk_tolerance: float = Field(
        0.25,
        ge=0,
        le=1,
        description="Highest acceptable risk of severe congestion on an edge, if the request gives none.",
    )
    candidate_count: int = Field(6, ge=1, le=64, description="Maximum number of generated candidates.")
    max_detour: float = Field(
        2.0, ge=1, description="Maximum cost of a generated candidate, as a multiple of the lowest cost."
    )
    candidate_search: Literal["diverse", "shortest"] = Field(
        "diverse",
        description="`diverse` searches on live costs for paths that differ from each other. `shortest` "
        "takes the k shortest paths on static weights.",
    )
    seen_turns_only: bool = Field(
        False, description="Generate only paths whose consecutive edges were seen together in the log."
    )
    max_path_edges: int = Field(256, ge=1, le=1024, description="A candidate with more edges is infeasible.")
    min_dynamic_support: float = Field(
        0,
        ge=0,
        le=1,
        description="A candidate is unsupported if a smaller share of the nodes around it has recent "
        "telemetry.",
    )
    cost_margin: float = Field(
        0.01,
        ge=0,
        description="Under the balanced rule, a safer route may cost this share more than the cheapest.",
    )
    delay_to_others_weight: float = Field(
        0.3, ge=0, description="Weight of the delay that a route causes other carriers."
    )
    reroute_margin: float = Field(
        0.05,
        ge=0,
        lt=1,
        description="A new route replaces current_route only if it saves at least this share of the time of "
        "the part that changes. At 0, current_route gets no preference.",
    )
    deadline_margin: float = Field(
        1,
        ge=0,
        le=1,
        description="A costlier route may be chosen if it lowers the probability of missing the deadline by "
        "more than this, such as 0.05. At 1, deadlines do not affect the choice.",
    )
    declared_edges_only: bool = Field(False, description="Use only the edges that the `edge` table declares.")
    undriven_edges: bool = Field(True, description="Use declared edges that the log does not show.")
    avoid_full_nodes: bool = Field(
        True, description="Under the balanced rule, add a cost for entering a node that is full."
    )
    correct_drift: bool = Field(
        True, description="Correct times and promises by the errors of recent deliveries."
    )
    full_node_seconds: float = Field(
        1800,
        ge=0,
        le=1e6,
        description="The cost of entering a full node, and so the longest detour taken to avoid one.",
    )
    bar_untyped_carriers: bool = Field(
        False, description="Keep a carrier that gives no type off every edge that takes only some types."
    )
    longest_closure_wait_minutes: float = Field(
        15,
        ge=0,
        le=10_080,
        description="Longest wait for a closure to end. A route that needs more is infeasible.",
    )


_PRESETS: dict[Preset, dict[str, Any]] = {
    "default": {},
    "paper": {
        "load_block": False,
        "rule": "strict",
        "risk_tolerance": 0.05,
        "candidate_count": 5,
        "max_detour": 1.15,
        "candidate_search": "shortest",
        "delay_to_others_weight": 0.0,
        "reroute_margin": 0.0,
        "undriven_edges": False,
        "avoid_full_nodes": False,
        "correct_drift": False,
    },
}

_Group = TypeVar("_Group", MethodSettings, PolicySettings)


def with_preset(group: type[_Group], preset: Preset, given: BaseModel | None = None) -> _Group:
    """Return a preset's settings, overridden by those that were set explicitly on `given`."""
    explicit = given.model_dump(include=given.model_fields_set) if given else {}
    values = _PRESETS[preset] | explicit
    return group(**{name: value for name, value in values.items() if name in group.model_fields})
