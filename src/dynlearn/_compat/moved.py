"""The table of released names that have moved. Paths are below `dynlearn`."""

from pathlib import Path

# A released module, and the modules in which its names are looked for now.
MODULES: dict[str, str] = {
    "experiment": "",
    "experiment.build": "pipeline.build",
    "experiment.calibration": "calibration.rules calibration.scales",
    "experiment.candidates": "pipeline.candidates",
    "experiment.limits": "calibration.budget",
    "experiment.measured": "pipeline.measured",
    "experiment.onnx": "serving.onnx",
    "experiment.pilot": "calibration.pilot",
    "experiment.setup": "pipeline.prepare",
    "experiment.trajectories": "pipeline.trajectories numerics.sampling",
}

# `module:name` leads to `module:name`. `module:Class.attribute`, under the class's present home,
# leads to the attribute's present name, or to `module:name` of a function or a property.
MOVED: dict[str, str] = {
    "calibration.budget:calls_per_push": "calibration.budget:calls_per_jvp",
    "evaluation.context:Context.experiment": "run",
    "experiment.calibration:calibrate": "_compat.calibration:calibrate",
    "experiment.pilot:Pilot": "_compat.pilot:Pilot",
    "experiment.pilot:explore": "_compat.pilot:explore",
    "experiment.setup:Experiment": "pipeline.prepare:Run",
    "numerics.composite:Surrogate": "numerics.surrogate:Surrogate",
}

# A function or a method that is still in its place, but took other arguments. It leads to its
# renamed keywords, or to `module:name` of an `adapter(function, *arguments, **keywords)`.
SIGNATURES: dict[str, str | dict[str, str]] = {
    "evaluation.context:Context.__init__": {"experiment": "run"},
    "evaluation.family:at_values": {"experiment": "run"},
    "evaluation:evaluate": {"experiment": "run"},
}

for _file in sorted(Path(__file__).parent.glob("moved_*.py")):
    _rows: dict[str, dict] = {}
    exec(_file.read_text(), _rows)
    MODULES |= _rows.get("MODULES", {})
    MOVED |= _rows.get("MOVED", {})
    SIGNATURES |= _rows.get("SIGNATURES", {})
