"""The arguments of Lightning's `Trainer` that cannot work here, each with what to do instead.

The others are keys of the schema's `TrainerSettings`.
"""

_REMEDIES = {
    ("max_epochs", "min_epochs", "limit_train_batches"): (
        "every step draws new samples, so there are no epochs. Use trainer.max_steps"
    ),
    ("min_steps",): (
        "training runs to trainer.max_steps. To hold off an EarlyStopping, raise its patience"
    ),
    ("fast_dev_run",): "a run always ends in a model. Use trainer.max_steps=1 evaluation=none",
    ("overfit_batches", "reload_dataloaders_every_n_epochs"): (
        "the sampler draws the batches. To train on a fixed set of them, use data.pool"
    ),
    ("val_check_interval", "check_val_every_n_epoch", "limit_val_batches"): (
        "validation is one held-out batch, every so many steps. Use trainer.validate_every"
    ),
    ("limit_test_batches", "limit_predict_batches"): (
        "the evaluation takes the place of those loops. Use evaluation.heldout"
    ),
    ("gradient_clip_val", "gradient_clip_algorithm"): (
        "the optimiser clips its own gradient, by its norm. Use optimizer.clip_norm"
    ),
    ("accumulate_grad_batches",): "each batch makes one step. Raise data.batch_size",
    ("precision",): "the samples need it too. Use precision=float32 or precision=float64",
    ("callbacks",): "callbacks are a group. Use +callbacks.NAME._target_=CLASS",
    ("logger", "enable_autolog_hparams"): (
        "loggers are a group, and get the whole configuration. Use logger=csv, or another"
    ),
    ("enable_checkpointing",): (
        "the checkpoint is always written. Use trainer.checkpoint_seconds, or add a ModelCheckpoint"
        " to callbacks"
    ),
    ("default_root_dir", "model_registry"): "all is kept in the run folder. Use hydra.run.dir",
    ("strategy", "num_nodes", "plugins", "sync_batchnorm", "use_distributed_sampler"): (
        "dynlearn starts the ranks itself, on one node. Use trainer=ddp and trainer.devices"
    ),
    ("inference_mode",): "validation needs derivatives of the model. Leave it out",
    ("barebones",): (
        "it would turn the checkpoint off. Use logger=none +trainer.enable_progress_bar=false"
    ),
}
REFUSED = {f"trainer.{name}": remedy for names, remedy in _REMEDIES.items() for name in names}
