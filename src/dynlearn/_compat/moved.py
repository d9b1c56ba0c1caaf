"""The table of released names that have moved. Paths are below `dynlearn`."""

# Modules that have gone from one package to another under their own names.
REGROUPED = {
    ("calibration", "sampling.auto"): (
        "budget diagnoses direct first_run from_fields from_path from_pulses kinks pilot "
        "residual scales scaling segment_budget sizes state stepping steps structure symmetries "
        "trajectory"
    ),
    ("cli", "experiments"): "application hydra_private launchers plans single sweep sweep_jobs",
    ("comparison", "experiments.comparison"): "figures formats groups records tables",
    ("diagnostics", "dynamics.time_series"): "agreement climate coverage twins",
    ("diagnostics", "evaluation.statistics"): (
        "capture correlation curvature derivatives differenced disturbed ensemble "
        "ensemble_scores failures forecast lyapunov lyapunov_checks moments orbit_checks shifts "
        "small_dt spectrum wasserstein workers"
    ),
    ("measurements", "optimizers.shooting"): (
        "choice determinism drift growth long_run misfit noise paths plan predictor rehearsal "
        "screening series shooting skill trials uncertainty windows"
    ),
    ("numerics", "dynamics"): (
        "adaptive composite corrected driven exponential fields flow formula given grid "
        "implicit integrator loop memory noise probe runge_kutta sampling schedule shaped "
        "snapshot space stencil stepping surrogate tangents waves"
    ),
    ("numerics", "dynamics._kernels"): "jets jit kernel_cache lanes layers loop_kernels product",
    ("pipeline", "sampling.pipeline"): (
        "build candidates connection grids optimizers prepare reference run"
    ),
    ("questions", "analysis.questions"): (
        "averages ensemble figure inversion orbits reference responses returns shooting"
    ),
    ("readers", "systems.records"): (
        "arrays binary calendar cells clock decoding dialect files interval layout long_run "
        "names options redundancy roles sampling splitting table text timestamps trajectories "
        "uneven"
    ),
    ("report", "evaluation.report"): (
        "attractor capture closure derivatives family fields findings lattice measured opening "
        "page run_report spectra summary tables terminal"
    ),
    ("runs", "config.run_folder"): "arrays atomic cache folder locks weights",
    ("samplers", "sampling"): (
        "active base exploration extent path pool proxy recorded rounds trajectories walker"
    ),
    ("serving", "analysis"): "adjoint load rollout runner speed",
    ("serving", "analysis.export"): "c onnx typical",
    ("serving.c", "analysis.export.c"): "export grid_source library method names source tables",
    ("simulators", "systems.simulators"): (
        "base black_box call_count caller code counted external fingerprint numpy_code pool "
        "printing program program_formats program_guard program_pipe program_process "
        "program_words signature spot_check states store time_dependence torch_code "
        "umbridge_model"
    ),
}
# What `systems` itself held, and `systems.registry` holds now.
_REGISTRY = (
    "System Recorded Dysts Family ranges_of Kolmogorov KuramotoSivashinsky Lorenz63 Lorenz96 "
    "Lorenz96Single Rossler UserSystem require_step Custom Map Scipy Stepper SYSTEMS "
    "system_class keys_of build make_system"
)

# A released module whose file is gone, and the modules in which its names are looked for now.
MODULES: dict[str, str] = {
    **{
        f"{old}.{x}": f"{new}.{x}" for (old, new), names in REGROUPED.items() for x in names.split()
    },
    "calibration": "sampling.auto",
    "cli": "experiments",
    "comparison": "experiments.comparison",
    "diagnostics": "evaluation.statistics",
    "diagnostics.statistics": "dynamics.time_series.means",
    "measurements": "optimizers.shooting",
    "numerics": "dynamics",
    "numerics.dynamics": "dynamics.base",
    "pipeline": "sampling.pipeline",
    "questions": "analysis.questions",
    "readers": "systems.records",
    "report": "evaluation.report",
    "report.style": "analysis.figure_style",
    "runs": "config.run_folder",
    "samplers": "sampling.registry",
    "serving": "analysis",
    "simulators": "systems.simulators",
    "calibration.advance": "_compat.calibration sampling.auto.stepping sampling.auto.sizes",
    "calibration.forewarning": "_compat.calibration sampling.auto.planned_calls",
    "calibration.rounds": "_compat.calibration sampling.rounds",
    "calibration.rules": "_compat.calibration sampling.auto.scales sampling.auto.first_run",
    "calibration.scout": "sampling.proxy",
    "calibration.survey": "_compat.calibration sampling.active",
    "calibration.walk": "sampling.auto.trajectory",
    "evaluation.fresh": "evaluation.heldout",
    "experiment": "",
    "experiment.build": "_compat.experiment sampling.pipeline.build",
    "experiment.calibration": "_compat.calibration sampling.auto.scales",
    "experiment.candidates": "_compat.experiment sampling.pipeline.candidates",
    "experiment.connection": "sampling.pipeline.connection",
    "experiment.limits": "sampling.auto.budget",
    "experiment.measured": "_compat.experiment sampling.recorded",
    "experiment.onnx": "analysis.export.onnx",
    "experiment.optimizers": "sampling.pipeline.optimizers optimizers.least_squares",
    "experiment.pilot": "_compat.calibration sampling.auto.pilot",
    "experiment.setup": "_compat.experiment sampling.pipeline.prepare sampling.pipeline.run",
    "experiment.trajectories": "_compat.experiment sampling.trajectories",
    "losses.answers": "losses.samples",
    "losses.gauss_newton": "optimizers.gauss_newton optimizers.levenberg_marquardt",
    "models.kernels": "_compat.kernels dynamics._kernels.jets",
    "models.layers": "_compat.kernels",
    "models.product": "dynamics._kernels.product",
    "models.scaling": "sampling.auto.scaling",
    "models.stencil_kernels": "_compat.kernels",
    "serving.journey": "analysis.runner",
    "simulators.calling": "systems.simulators.states",
    "simulators.ledger": "systems.simulators.call_count",
    "simulators.simulator": "systems.simulators.caller",
    "systems.brought": "systems.user_defined systems.user",
    "systems.custom": "_compat.custom",
    "systems.simulator": "_compat.simulator",
    "systems.user_code": "_compat.user_code",
}

# `module:name` leads to `module:name`. `module:Class.attribute`, under the class's present home,
# leads to the attribute's present name, or to `module:name` of a function or a property.
MOVED: dict[str, str] = {
    **{f"systems:{name}": f"systems.registry:{name}" for name in _REGISTRY.split()},
    "sampling.auto.budget:affordable_terms": "_compat.calibration:affordable_terms",
    "sampling.auto.budget:calls_per_answer": "sampling.auto.budget:calls_per_sample",
    "sampling.auto.budget:calls_per_push": "sampling.auto.budget:calls_per_jvp",
    "sampling.auto.budget:fit_to_budget": "_compat.calibration:fit_to_budget",
    "sampling.auto.budget:fresh_calls": "sampling.auto.budget:heldout_calls",
    "sampling.auto.budget:most_answers": "sampling.auto.budget:most_samples",
    "sampling.auto.budget:require_memory": "sampling.pipeline.prepare:require_memory",
    "sampling.auto.budget:validation_size": "sampling.auto.segment_budget:validation_size",
    "sampling.auto.pilot:Pilot.walk": "trajectory",
    "calibration.rounds:bearings_of": "sampling.rounds:scales_of",
    "calibration.scout:Bearings": "sampling.auto.scales:Scales",
    "calibration.scout:Scout": "sampling.proxy:Proxy",
    "calibration.scout:long_walk": "sampling.proxy:long_run",
    "sampling.auto.structure:choose_model": "_compat.calibration:choose_model",
    "sampling.auto.structure:network_size": "sampling.auto.sizes:network_size",
    "calibration.survey:Survey": "sampling.exploration:Exploration",
    "calibration.survey:read_survey": "sampling.exploration:read_exploration",
    "calibration.survey:write_survey": "sampling.exploration:write_exploration",
    "calibration.walk:Walk": "sampling.auto.trajectory:Trajectory",
    "experiments.hydra_private:BasicSweeper": "_compat.sweeper:BasicSweeper",
    "config.compose:hydra_session": "config.request:hydra_session",
    "config.compose:options": "config.registered:options",
    "config.compose:parse": "config.overrides:parse",
    "config.compose:GROUPS": "config.overrides:GROUPS",
    "config.compose:CONF": "config.tree:CONF",
    "experiments.plans:Plan": "experiments.plans:JobPlan",
    "dynamics.time_series.agreement:Gap": "dynamics.time_series.agreement:ProjectionGap",
    "evaluation.statistics.capture:capture_scan": "_compat.diagnostics:capture_scan",
    "evaluation.statistics.ensemble:Plan": "_compat.diagnostics:Plan",
    "evaluation.statistics.ensemble:Schedule": "evaluation.statistics.ensemble:RolloutPlan",
    "evaluation.statistics.ensemble:record": "_compat.diagnostics:record",
    "evaluation.statistics.ensemble:run_ensemble": "_compat.diagnostics:run_ensemble",
    "evaluation.statistics.lyapunov_checks:mean_divergence": "_compat.diagnostics:mean_divergence",
    "evaluation.checks:matches_fresh_answers": "evaluation.checks:matches_heldout_samples",
    "evaluation.context:Context.experiment": "run",
    "evaluation.fresh:ask_along": "evaluation.heldout:sample_along",
    "evaluation.rollouts:forecast": "evaluation.forecasts:forecast",
    "evaluation.rollouts:power": "evaluation.forecasts:power",
    "evaluation:DIAGNOSTICS": "evaluation.evaluator:DIAGNOSTICS",
    "evaluation:evaluate": "evaluation.evaluator:evaluate",
    "experiment.build:load": "analysis.load:load",
    "experiment.calibration:calibrate": "_compat.calibration:calibrate_keys",
    "experiment.optimizers:obstacle": "_compat.training:obstacle",
    "losses:answers": "losses.samples",
    "models.base:Sample": "models.base:ScalingData",
    "models.embedded:Features.push": "jvp",
    "models.embedded:embed": "_compat.kernels:embed",
    "models.network:Network.kernel": "_compat.kernels:network_kernel",
    "models.quadratic:push_quadratic": "_compat.kernels:push_quadratic",
    "models.scaling:rates_at": "_compat.calibration:rates_at",
    "models.spectral:spectral_for": "_compat.engine:spectral_for",
    "models.stencil:stencil_for": "_compat.engine:stencil_for",
    "dynamics.composite:Surrogate": "dynamics.surrogate:Surrogate",
    "dynamics.base:Dynamics.stepped": "_compat.systems:stepped",
    "dynamics.fields:Field.push": "jvp",
    "dynamics.runge_kutta:InPlaceStep": "_compat.engine:InPlaceStep",
    "dynamics.tangents:TangentFlow": "_compat.engine:TangentFlow",
    "sampling.pipeline.run:Run.answer_batches": "_compat.experiment:answer_batches",
    "sampling.pipeline.run:Run.answers": "_compat.experiment:answers",
    "sampling.pipeline.run:Run.batch": "_compat.experiment:batch",
    "sampling.pipeline.run:Run.seen": "_compat.experiment:seen",
    "sampling.pipeline.run:Run.segment_rows": "_compat.experiment:segment_rows",
    "sampling.pipeline.run:Run.survey": "_compat.experiment:survey",
    "systems.records.options:check_options": "systems.records.options:Options",
    "systems.records.table:Table": "systems.records.table:Sheet",
    "evaluation.report.findings:Drawing.note": "_compat.report:note",
    "evaluation.report.findings:Findings.glimpsed": "short_reference",
    "sampling.exploration:Exploration.answers": "samples",
    "sampling.proxy:Proxy.doubt": "uncertainty",
    "sampling.proxy:Proxy.roam": "roll_out",
    "serving.journey:Drive": "analysis.runner:Schedule",
    "serving.journey:Journey": "analysis.runner:Runner",
    "analysis.runner:Runner.drive": "schedule",
    "systems.simulators.base:Simulator.answer": "evaluate",
    "systems.simulators.black_box:BlackBox.function": "_compat.user_systems:numpy_function",
    "systems.simulators.black_box:BlackBox.given": "_compat.user_systems:given",
    "systems.simulators.black_box:BlackBox.simulator": "caller",
    "systems.simulators.caller:Caller.code": "simulator",
    "systems.simulators.caller:Caller.ledger": "call_count",
    "simulators.calling:Code": "_compat.user_systems:Code",
    "systems.simulators.counted:CountedField.calls_per_push": "calls_per_jvp",
    "systems.simulators.counted:CountedField.ledger": "call_count",
    "systems.simulators.counted:CountedField.log": "call_count",
    "systems.simulators.counted:CountedField.max_calls": "_compat.user_systems:max_calls",
    "systems.simulators.counted:CountedField.spend": "_compat.user_systems:spend",
    "simulators.ledger:Ledger": "systems.simulators.call_count:CallCount",
    "systems.simulators.pool:Task.code": "simulator",
    "systems.simulators.pool:isolated": "_compat.user_systems:isolated",
    "simulators.simulator:Simulator": "systems.simulators.caller:Caller",
    "systems.simulators.store:read_answers": "_compat.user_systems:read_answers",
    "systems.simulators.torch_code:TorchField.function": "_compat.user_systems:torch_function",
    "systems.simulators.torch_code:TorchSimulator": "systems.simulators.torch_code:TorchField",
    "systems.simulators.torch_code:UserFunction": "_compat.user_systems:UserFunction",
    "systems.simulators.torch_code:for_numpy": "systems.simulators.numpy_code:for_numpy",
    "systems.simulators.torch_code:torch_simulator": "_compat.user_systems:torch_simulator",
    "systems.base:System.basis": "_compat.systems:basis",
    "systems.base:System.called_elsewhere": "_compat.systems:called_elsewhere",
    "systems.base:System.calls_asked": "_compat.systems:calls_asked",
    "systems.base:System.calls_left": "_compat.systems:calls_left",
    "systems.base:System.in_double_precision": "_compat.systems:in_double_precision",
    "systems.base:System.lattice": "_compat.systems:lattice",
    "systems.base:System.max_calls": "_compat.systems:max_calls",
    "systems.base:System.names": "_compat.systems:names",
    "systems.base:System.partial": "along_path",
    "systems.base:System.reference": "_compat.systems:reference",
    "systems.base:System.size": "_compat.systems:size",
    "systems.base:System.solves_steps": "_compat.systems:solves_steps",
    "systems.base:System.steps_by": "_compat.systems:steps_by",
    "systems.brought:NumPySystem": "systems.user_defined:Scipy",
    "systems.data:Recorded.embed": "_compat.systems:embed",
    "systems.user:CallLog": "systems.simulators.call_count:CallCount",
    "systems.user:start_state": "_compat.user_systems:start_state",
    "training.callbacks:Checkpoints": "_compat.training:Checkpoints",
    "training.callbacks:Evaluation": "training.evaluating:Evaluation",
    "training.callbacks:Monitor": "_compat.training:Monitor",
    "training.data:Segments": "_compat.training:Segments",
    "training.loggers:choose_mode": "training.wandb_session:choose_mode",
    "training.loop:assess": "_compat.training:assess",
    "training.module:NeuralODE.experiment": "run",
    "training.module:NeuralODE.review": "_compat.training:review",
    "training.module:NeuralODE.validation_losses": "_compat.training:validation_losses",
    "training.module:learning_rate": "optimizers.first_order:learning_rate",
    "training.module:make_optimizer": "_compat.training:make_optimizer",
}

_PROBLEM = {"system": "problem", "walk": "trajectory"}
_SAMPLES = {"answers": "samples", "most_answers": "most_samples"}

# A function or a method, under its present home, that took other arguments. It leads to its
# renamed keywords, or to `module:name` of an `adapter(function, *arguments, **keywords)`.
SIGNATURES: dict[str, str | dict[str, str]] = {
    "sampling.auto.budget:affords_long_run": _PROBLEM,
    "sampling.auto.budget:calls_per_jvp": _PROBLEM,
    "sampling.auto.budget:calls_per_sample": _PROBLEM,
    "sampling.auto.budget:calls_per_step": _PROBLEM,
    "sampling.auto.budget:evaluation_calls": _PROBLEM,
    "sampling.auto.budget:heldout_calls": _PROBLEM,
    "sampling.auto.budget:long_run_calls": _PROBLEM,
    "sampling.auto.budget:most_samples": _PROBLEM,
    "sampling.auto.budget:spare_calls": _PROBLEM,
    "sampling.auto.budget:too_few": _PROBLEM,
    "sampling.auto.budget:too_few_to_learn": _PROBLEM,
    "sampling.auto.budget:training_calls": _PROBLEM,
    "sampling.auto.diagnoses:AngleWatch.__call__": _PROBLEM,
    "sampling.auto.diagnoses:AngleWatch.__init__": _PROBLEM,
    "sampling.auto.diagnoses:affordable_jacobians": _PROBLEM,
    "sampling.auto.diagnoses:conserves_volume": _PROBLEM,
    "sampling.auto.diagnoses:require_no_jumps": _PROBLEM,
    "sampling.auto.first_run:run_pilot": _PROBLEM,
    "sampling.auto.pilot:Pilot.__init__": _PROBLEM,
    "sampling.auto.pilot:explore": _PROBLEM,
    "sampling.auto.pilot:summarise": _PROBLEM,
    "sampling.auto.planned_calls:announce_long_run": _PROBLEM,
    "sampling.auto.planned_calls:announce_stiff": _PROBLEM,
    "sampling.auto.sizes:usual_exponents": _PROBLEM,
    "sampling.auto.structure:examine": _PROBLEM,
    "sampling.auto.structure:growth_rates": _PROBLEM,
    "config.compose:choices": "_compat.tables:choices",
    "config.compose:compose_raw": "_compat.tables:compose_raw",
    "config.implied:implied_groups": "_compat.tables:implied_groups",
    "evaluation.statistics.ensemble:Ensemble.__init__": "_compat.diagnostics:init_ensemble",
    "evaluation.statistics.failures:Failures.__init__": "_compat.diagnostics:init_failures",
    "evaluation.statistics.lyapunov_checks:Evidence.__init__": "_compat.diagnostics:init_evidence",
    "evaluation.context:Context.__init__": {"experiment": "run"},
    "evaluation.family:at_values": {"experiment": "run"},
    "evaluation.evaluator:evaluate": {"experiment": "run"},
    "losses.samples:as_segments": _SAMPLES,
    "losses.samples:rates_of": _SAMPLES,
    "losses.samples:residual_count": _SAMPLES,
    "losses.samples:split": _SAMPLES,
    "evaluation.report.findings:Drawing.__init__": "_compat.report:init_drawing",
    "sampling.exploration:Exploration.__init__": _SAMPLES,
    "sampling.proxy:Proxy.fit": _SAMPLES,
    "sampling.rounds:Rounds.ask_round": _SAMPLES,
    "analysis.adjoint:Differentiable.forward": {"journey": "runner"},
    "analysis.runner:Runner.__init__": {"drive": "schedule"},
    "systems.simulators.call_count:CallCount.reuse": {"answers": "samples"},
    "systems.simulators.caller:Caller.__init__": {"code": "simulator", "ledger": "call_count"},
    "systems.simulators.counted:CountedField.__init__": "_compat.user_systems:counted_field",
    "systems.simulators.pool:Task.__init__": {"code": "simulator"},
    "systems.simulators.pool:open_pool": {"code": "simulator"},
    "systems.simulators.store:Store.add": {"answers": "values"},
    "systems.base:System.__init__": "_compat.systems:construct",
    "systems.user:UserSystem.__init__": "_compat.user_systems:user_system",
    "training.loop:resumed_module": {"experiment": "run"},
    "training.module:NeuralODE.__init__": {"experiment": "run"},
}
