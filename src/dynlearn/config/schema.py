"""Every key of a resolved configuration, with the values it may take."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PrivateAttr

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
BY_LEAST_SQUARES = ("lim", "quadratic")  # these models take data as they are, whatever the method
Diagnostic = Literal[
    "heldout",
    "rollouts",
    "derivatives",
    "forecast",
    "off_attractor",
    "cross_loss",
    "small_dt",
    "cross_spectrum",
    "curvature_length",
    "power",
    "capture",
    "random_capture",
]


class Limit(int):
    """The most that a size may be in a run that reads it. `sizes.py` checks it."""


class Section(BaseModel):
    """A part of the configuration. The files in `conf/` say what each key means."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True, strict=True)


class SystemSettings(Section):
    """Keys beyond these are the arguments of the system's class."""

    model_config = ConfigDict(extra="allow")

    kind: str
    dt: Positive
    substeps: Annotated[Count, Limit(10**7)]
    rollout_dt: Positive | None
    transient: NonNegative
    scale: list[Positive] | Positive | None
    time_scale: Positive | None
    dim: Annotated[Count | None, Limit(10**10)] = None
    stiff: bool = False
    derivatives: Literal["given", "differences"] = "given"
    learn_as: Literal["field", "map"] = "field"
    delays: Annotated[Count | None, Limit(10**5)] = None
    spacing: Annotated[float, Field(ge=1)] = 1.0
    held_out_fifth: Annotated[int, Field(ge=1, le=5)] = 5
    lattice: bool = False
    region: Annotated[list[list[float]], Field(min_length=2, max_length=2)] | None = None
    answers: str | None = None
    workers: Annotated[Count, Limit(1024)] = 1
    dask: str | None = None
    timeout: Positive | None = None
    observe: list[int] | str | None = None
    lift: str | None = None
    stochastic: bool = False
    grid: list[str] | None = None
    coarsen: Annotated[Count | None, Limit(10**6)] = None
    reduce: Annotated[Count | None, Limit(1000)] = None
    weights: str | list[Any] | None = None
    nodes: str | list[Any] | None = None
    baseline: str | None = None
    reference: str | None = None
    variables: list[str] | None = None
    shape: list[Count] | None = None  # of the model's state, where a grid or a baseline needs it

    @property
    def parameters(self) -> dict[str, Any]:
        """The arguments of the system's class."""
        return dict(self.model_extra or {})


class Weights(Section):
    """The scale η of the perturbations, and the weight of each term of the loss."""

    eta: NonNegative = 0
    alpha_mc: NonNegative = 0
    alpha_mcjac: NonNegative = 0
    alpha_jac: NonNegative = 0
    alpha_hes: NonNegative = 0
    alpha_mches: NonNegative = 0


class TermSettings(Section):
    """A registered term of the loss. Keys beyond its weight are the fields of its class."""

    model_config = ConfigDict(extra="allow")

    weight: NonNegative

    @property
    def fields(self) -> dict[str, Any]:
        """The arguments of the term's class."""
        return dict(self.model_extra or {})


class MethodSettings(Weights):
    name: str
    directions: Annotated[Count | None, Limit(10**9)]
    noise: Literal["gaussian", "antithetic", "sobol"]
    mean_over: Literal["state", "stencil"] | None = None  # None is "state"
    terms: dict[str, TermSettings] = {}


class ModelSettings(Section):
    """Keys beyond these go to the `build` of a model from outside the package."""

    model_config = ConfigDict(extra="allow")

    name: str
    width: Annotated[Count, Limit(10**7)] = 1
    depth: Annotated[int, Field(ge=0), Limit(10**5)] = 1
    input_scale: Positive | None = 2
    init: Literal["he", "uniform"] = "uniform"
    radius: Annotated[Count, Limit(10**7)] = 2
    keeps_mean: bool = False
    filters: Annotated[Count, Limit(256)] = 1
    kinks: Annotated[list[Pair], Field(max_length=64)] | None = None
    walls: list[str] | None = None
    forcing: bool = False
    noise: Literal["auto", "none", "white", "red"] = "none"
    factory: str | None = None
    args: dict[str, Any] | None = None  # further arguments of the factory
    reason: str | None = None  # why it was chosen, if the user named none


class SolverSettings(Section):
    name: str
    rtol: Positive = 1e-6
    atol: Positive = 1e-8


class DataSettings(Section):
    trajectories: Annotated[Count, Limit(10**8)]
    duration: Positive
    stride: Annotated[Count, Limit(10**9)]
    seed: Seed
    batch_size: Annotated[Count, Limit(10**9)]
    pool: Annotated[Count | None, Limit(10**10)]
    standardize: bool
    calls: Annotated[Count | None, Limit(10**9)] = None
    sampler: str = "segments"


class OptimizerSettings(Section):
    name: str
    lr: Positive
    betas: Annotated[list[Annotated[float, Field(ge=0, lt=1)]], Field(min_length=2, max_length=2)]
    warmup_steps: Annotated[int, Field(ge=0)]
    schedule: Literal["cosine", "constant"]
    clip_norm: Positive | None
    weight_penalty: NonNegative
    weight_decay: Positive = 1.0  # for shooting


class LightningSettings(Section):
    """Passed on to Lightning's `Trainer`, unless None. `trainer_arguments.py` refuses the rest."""

    profiler: Literal["simple", "advanced", "pytorch"] | dict[str, Any] | None = None
    deterministic: bool | Literal["warn"] | None = None
    benchmark: bool | None = None
    detect_anomaly: bool | None = None
    log_every_n_steps: Count | None = None
    num_sanity_val_steps: Annotated[int, Field(ge=-1)] | None = None
    enable_progress_bar: bool | None = None
    enable_model_summary: bool | None = None


class TrainerSettings(LightningSettings):
    max_steps: Annotated[Count, Limit(10**12)]
    validate_every: Count
    keep: Literal["last", "best"]
    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"]
    devices: Annotated[Count, Limit(1024)]
    checkpoint_seconds: NonNegative
    max_time: Positive | None = None  # seconds of training


class MeasuringSettings(Section):
    every: Count | None = None  # steps between measurements during training


class CallbackSettings(Section):
    """Keys beyond these are Lightning's callbacks, each with a `_target_`. None drops one."""

    model_config = ConfigDict(extra="allow")

    lyapunov: MeasuringSettings | None = None
    wasserstein: MeasuringSettings | None = None
    hessian_norm: MeasuringSettings | None = None

    @property
    def during_training(self) -> bool:
        return any(x and x.every for x in (self.lyapunov, self.wasserstein, self.hessian_norm))


class LimitSettings(Section):
    """What counts as a failed rollout. None is derived from the reference."""

    excursion: Positive | None
    min_spread: NonNegative | None
    max_spread: Positive | None
    lambda1: Positive | None


class CaptureSettings(Section):
    states: Annotated[Count, Limit(10**9)]
    duration: Positive | None
    displacements: Annotated[list[NonNegative], Field(min_length=1)]


class EvaluationSettings(Section):
    name: str
    members: Annotated[Count, Limit(10**7)]
    duration: Positive
    transient: NonNegative
    heldout: Annotated[Count, Limit(10**12)]
    exponents: Annotated[Count, Limit(10**9)]
    most_members: Annotated[Count, Limit(10**7)] = 256
    cross_exponents: Annotated[Count, Limit(10**9)]
    cross_members: Annotated[Count | None, Limit(10**9)] = None
    diagnostics: list[Diagnostic]
    workers: Annotated[Count | None, Limit(10**6)]
    limits: LimitSettings
    capture: CaptureSettings
    objectives: dict[str, Weights]
    max_time: Positive | None = None  # seconds


LoggerName = Literal["wandb", "csv", "tensorboard", "mlflow", "none"]
Tag = Annotated[str, Field(min_length=1, max_length=64, strict=False, coerce_numbers_to_str=True)]


class LoggerSettings(Section):
    name: LoggerName | list[LoggerName]
    project: Annotated[str, Field(pattern=r"^[^/\\#?%:]+$")] = "dynlearn"
    entity: str | None = None
    group: str | None = None
    id: Annotated[str, Field(pattern=r"^[\w-]+$")] | None = None
    run_name: Annotated[str, Field(min_length=1, max_length=128)] | None = None
    tags: list[Tag] = []
    tracking_uri: str | None = None

    @property
    def names(self) -> list[str]:
        """The loggers to open."""
        listed = self.name if isinstance(self.name, list) else [self.name]
        return [name for name in dict.fromkeys(listed) if name != "none"]


class RecipeSettings(Section):
    name: str


class Source(Section):
    """For an evaluation: the run that holds the model, and the system as it was trained on."""

    run: str
    system: dict[str, Any]


class Settings(Section):
    """A whole configuration, typed and frozen. `checks.validate` makes one."""

    seed: Seed
    m: Annotated[Count, Limit(10**6)]
    precision: Literal["float32", "float64"]
    threads: Annotated[Count, Limit(4096)]
    recipe: RecipeSettings
    system: SystemSettings
    method: MethodSettings
    model: ModelSettings
    solver: SolverSettings
    data: DataSettings
    optimizer: OptimizerSettings
    trainer: TrainerSettings
    callbacks: CallbackSettings
    evaluation: EvaluationSettings
    logger: LoggerSettings
    plugins: list[str] | None = None  # only a record: `compose` has imported them
    optimized_metric: str | list[str] | None = None
    source: Source | None = None
    judged: str | None = None  # the name of a model from elsewhere, which the run only judges

    _tree: dict[str, Any] = PrivateAttr()
    _automatic: tuple[str, ...] = PrivateAttr(())

    @property
    def tree(self) -> dict[str, Any]:
        """The configuration that these settings were read from."""
        return self._tree

    @property
    def automatic(self) -> tuple[str, ...]:
        """The keys that are still `auto`. Until they are worked out, they hold placeholders."""
        return self._automatic

    @property
    def trains(self) -> bool:
        """Whether the run makes its own model, and does not only evaluate one."""
        return self.source is None and self.judged is None

    @property
    def added_terms(self) -> list[str]:
        """The names of the terms, beyond the paper's, that this run trains on."""
        return [name for name, x in self.method.terms.items() if x.weight and self.trains]

    @property
    def shoots(self) -> bool:
        """Whether the true states behind the data are fitted too."""
        return self.method.name == "shooting"

    @property
    def noise_drives_data(self) -> bool:
        """Whether what a model of measurements cannot foresee is taken to move the state."""
        direct = self.model.name in BY_LEAST_SQUARES and self.data.sampler == "recorded"
        return (self.shoots or direct) and self.model.noise in ("white", "red")
