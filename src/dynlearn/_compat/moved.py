"""The table of released names that have moved. Paths are below `dynlearn`."""

from pathlib import Path

# A released module, and the modules in which its names are looked for now.
MODULES: dict[str, str] = {
    "calibration.advance": "_compat.calibration calibration.stepping calibration.sizes",
    "calibration.forewarning": "_compat.calibration calibration.cost_estimate",
    "calibration.rounds": "_compat.calibration samplers.rounds",
    "calibration.rules": "_compat.calibration calibration.scales calibration.first_run",
    "calibration.scout": "samplers.proxy",
    "calibration.survey": "_compat.calibration samplers.active",
    "calibration.walk": "calibration.trajectory",
    "experiment": "",
    "experiment.build": "_compat.experiment pipeline.build",
    "experiment.calibration": "_compat.calibration calibration.scales",
    "experiment.candidates": "_compat.experiment pipeline.candidates",
    "experiment.limits": "calibration.budget",
    "experiment.measured": "_compat.experiment samplers.recorded",
    "experiment.onnx": "serving.onnx",
    "experiment.pilot": "_compat.calibration calibration.pilot",
    "experiment.setup": "_compat.experiment pipeline.prepare pipeline.run",
    "experiment.trajectories": "_compat.experiment samplers.trajectories",
    "losses.answers": "losses.samples",
    "models.scaling": "calibration.scaling",
}

# `module:name` leads to `module:name`. `module:Class.attribute`, under the class's present home,
# leads to the attribute's present name, or to `module:name` of a function or a property.
MOVED: dict[str, str] = {
    "calibration.budget:affordable_terms": "_compat.calibration:affordable_terms",
    "calibration.budget:calls_per_answer": "calibration.budget:calls_per_sample",
    "calibration.budget:calls_per_push": "calibration.budget:calls_per_jvp",
    "calibration.budget:fit_to_budget": "_compat.calibration:fit_to_budget",
    "calibration.budget:fresh_calls": "calibration.budget:heldout_calls",
    "calibration.budget:most_answers": "calibration.budget:most_samples",
    "calibration.budget:require_memory": "pipeline.prepare:require_memory",
    "calibration.budget:validation_size": "calibration.segment_budget:validation_size",
    "calibration.pilot:Pilot.walk": "trajectory",
    "calibration.rounds:bearings_of": "samplers.rounds:scales_of",
    "calibration.scout:Bearings": "calibration.scales:Scales",
    "calibration.scout:Scout": "samplers.proxy:Proxy",
    "calibration.scout:long_walk": "samplers.proxy:long_run",
    "calibration.structure:choose_model": "_compat.calibration:choose_model",
    "calibration.structure:network_size": "calibration.sizes:network_size",
    "calibration.survey:Survey": "samplers.exploration:Exploration",
    "calibration.survey:read_survey": "samplers.exploration:read_exploration",
    "calibration.survey:write_survey": "samplers.exploration:write_exploration",
    "calibration.walk:Walk": "calibration.trajectory:Trajectory",
    "evaluation.context:Context.experiment": "run",
    "experiment.build:load": "serving.load:load",
    "experiment.calibration:calibrate": "_compat.calibration:calibrate_keys",
    "losses:answers": "losses.samples",
    "models.scaling:rates_at": "_compat.calibration:rates_at",
    "numerics.composite:Surrogate": "numerics.surrogate:Surrogate",
    "numerics.dynamics:Dynamics.stepped": "_compat.systems:stepped",
    "samplers.exploration:Exploration.answers": "samples",
    "samplers.proxy:Proxy.doubt": "uncertainty",
    "samplers.proxy:Proxy.roam": "roll_out",
    "systems.data:Recorded.embed": "_compat.systems:embed",
    **{
        f"pipeline.run:Run.{name}": f"_compat.experiment:{name}"
        for name in ("answer_batches", "answers", "batch", "seen", "segment_rows", "survey")
    },
    **{
        f"systems.base:System.{name}": f"_compat.systems:{name}"
        for name in (
            *("called_elsewhere", "calls_asked", "calls_left", "in_double_precision"),
            *("max_calls", "reference", "solves_steps", "steps_by"),
        )
    },
}

_PROBLEM = {"system": "problem", "walk": "trajectory"}
_SAMPLES = {"answers": "samples", "most_answers": "most_samples"}

# A function or a method that is still in its place, but took other arguments. It leads to its
# renamed keywords, or to `module:name` of an `adapter(function, *arguments, **keywords)`.
SIGNATURES: dict[str, str | dict[str, str]] = {
    "evaluation.context:Context.__init__": {"experiment": "run"},
    "evaluation.family:at_values": {"experiment": "run"},
    "evaluation:evaluate": {"experiment": "run"},
    **{
        f"calibration.{module}:{name}": _PROBLEM
        for module, names in {
            "budget": "affords_long_run calls_per_jvp calls_per_sample calls_per_step "
            "evaluation_calls heldout_calls long_run_calls most_samples spare_calls too_few "
            "too_few_to_learn training_calls",
            "cost_estimate": "announce_long_run announce_stiff",
            "diagnoses": "AngleWatch.__init__ AngleWatch.__call__ affordable_jacobians "
            "conserves_volume require_no_jumps",
            "first_run": "run_pilot",
            "pilot": "Pilot.__init__ explore summarise",
            "sizes": "usual_exponents",
            "structure": "examine growth_rates",
        }.items()
        for name in names.split()
    },
    **dict.fromkeys(
        (
            *(
                f"losses.samples:{x}"
                for x in ("as_segments", "rates_of", "residual_count", "split")
            ),
            "samplers.exploration:Exploration.__init__",
            "samplers.proxy:Proxy.fit",
            "samplers.rounds:Rounds.ask_round",
        ),
        _SAMPLES,
    ),
}

for _file in sorted(Path(__file__).parent.glob("moved_*.py")):
    _rows: dict[str, dict] = {}
    exec(_file.read_text(), _rows)
    MODULES |= _rows.get("MODULES", {})
    MOVED |= _rows.get("MOVED", {})
    SIGNATURES |= _rows.get("SIGNATURES", {})
