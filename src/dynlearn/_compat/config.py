"""Configurations of earlier releases."""

from dynlearn.config.tree import Config

PROJECT: Config = {"plugins": [], "optimized_metric": None}  # since release 0.5
CALLING = {"answers": None, "workers": 1, "dask": None, "timeout": None}  # since format 2
WHOLE = {"observe": None, "lift": None, "stochastic": False}  # since format 3
MEASURING = ("lyapunov", "wasserstein", "hessian_norm")  # callbacks since release 0.5


def upgraded(config: Config) -> Config:
    """The configuration with the keys that earlier releases lacked, set as those behaved.

    A section that is damaged is left for the schema to refuse.
    """
    config = config | {key: config.get(key, x) for key, x in PROJECT.items()}
    system, recipe, data, trainer = map(config.get, ("system", "recipe", "data", "trainer"))
    if isinstance(data, dict) and isinstance(system, dict) and isinstance(recipe, dict):
        sampler = "active" if recipe.get("name") == "precise" else "segments"
        sampler = "recorded" if system.get("kind") == "data" else sampler
        config = config | {"data": data | {"sampler": data.get("sampler", sampler)}}
    if isinstance(system, dict) and system.get("kind") in ("scipy", "stepper", "dysts"):
        config = config | {"system": system | {k: system.get(k, x) for k, x in CALLING.items()}}
    if isinstance(system := config.get("system"), dict):
        config = config | {"system": system | {k: system.get(k, x) for k, x in WHOLE.items()}}
    if isinstance(model := config.get("model"), dict):
        config = config | {"model": model | {"noise": model.get("noise", "none")}}
    if isinstance(trainer, dict):
        config = config | {"trainer": trainer | {"max_time": trainer.get("max_time")}}
    if isinstance(logger := config.get("logger"), dict):
        config = config | {"logger": logger | {"tags": logger.get("tags", [])}}
    return config | {"callbacks": config.get("callbacks", {x: {"every": None} for x in MEASURING})}
