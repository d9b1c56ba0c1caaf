MODULES: dict[str, str] = {"experiment.optimizers": "pipeline.optimizers"}
MOVED: dict[str, str] = {"training.module:NeuralODE.experiment": "run"}
SIGNATURES: dict[str, str | dict[str, str]] = {
    "training.data:Segments.__init__": {"experiment": "run"},
    "training.loop:assess": {"experiment": "run"},
    "training.loop:resumed_module": {"experiment": "run"},
    "training.module:NeuralODE.__init__": {"experiment": "run"},
}
