MODULES: dict[str, str] = {
    "experiment.optimizers": "pipeline.optimizers optimizers.least_squares",
    "losses.gauss_newton": "optimizers.gauss_newton optimizers.levenberg_marquardt",
}
MOVED: dict[str, str] = {
    "experiment.optimizers:obstacle": "_compat.training:obstacle",
    "training.callbacks:Checkpoints": "_compat.training:Checkpoints",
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
SIGNATURES: dict[str, str | dict[str, str]] = {
    "training.loop:resumed_module": {"experiment": "run"},
    "training.module:NeuralODE.__init__": {"experiment": "run"},
}
