"""The report's first words: whether the model can be trusted, for what, and what to do next."""

from pathlib import Path

from dynlearn.config.tree import Config, flatten
from dynlearn.evaluation.report.page import Opening

TRUST = {
    "kept": "This model can be trusted: its long-run behaviour agrees with {truth}.",
    "consistent": "This model can be trusted with care: it agrees with {truth} in every check that "
    "could be made, but there was no long enough true run to compare with.",
    "differs": "This model should not be trusted: it keeps running, but measurably differs from "
    "{truth}.",
    "lost": "This model should not be trusted: some of its long runs blew up, or went where "
    "{truth} did not.",
    "unknown": "It is not known whether this model can be trusted: there is too little evidence.",
}
USE = {
    "kept": "Use it for {forecasts} and long-run statistics, from states like those it was "
    "checked on.",
    "consistent": "Use it for {forecasts} from states like those it was checked on, and treat its "
    "long-run statistics as unconfirmed.",
    "differs": "Do not use it for long-run statistics, and see the failed checks before you use it "
    "for {forecasts}.",
    "lost": "Do not use it for long runs, and test any short forecast against {truth}.",
    "unknown": "It may well be good, but do not rely on it yet.",
}
NO_FORECASTS = {
    "kept": "Use it for long-run statistics alone: its forecasts were not shown to beat standing "
    "still.",
    "consistent": "Treat its long-run statistics as unconfirmed. Its forecasts were not shown to "
    "beat standing still.",
}
# The keys that name the user's own code, with the argument by which `load` asks for it again.
OWN_CODE = {"system.known": "known", "model.factory": "factory", "system.baseline": "baseline"}


def _next_step(keys: Config, verdict: Config) -> str:
    if advice := verdict.get("advice"):
        return advice
    if verdict["outcome"] == "kept":
        return "Next, put it to use." if keys.get("judged") else "Next, load it in Python."
    if verdict["outcome"] != "consistent":
        return "Next, evaluate it with evaluation=quick, which makes the long runs that decide."
    if keys.get("system.path") or keys.get("system.reference"):
        return "To confirm them, give a longer run to compare with."
    if keys.get("system.max_calls"):
        return "To confirm them, evaluate it again with system.max_calls=null, which lifts the cap."
    return "To confirm them, evaluate it again with a longer evaluation.duration."


def _loading(config: Config, folder: Path) -> str:
    keys, varied = flatten(config), config["system"].get("vary") or {}
    own = [name for key, name in OWN_CODE.items() if keys.get(key)]
    arguments = [repr(str(folder)), *(f"{name}={name}" for name in own)]
    values = {name: (low + high) / 2 for name, (low, high) in varied.items()}
    parameters = f", parameters={values!r}" * bool(values)
    if keys.get("system.inputs"):
        parameters = ", parameters=inputs"
        own.append("inputs")
    return (
        f"import dynlearn\n\n# Yours to give: {', '.join([*own, 'starts'])} (one state a row).\n"
        f"model = dynlearn.load({', '.join(arguments)})\n"
        f"states = dynlearn.rollout(model, starts, steps=1000{parameters}).states"
    )


def opening(config: Config, verdict: Config, folder: Path) -> Opening:
    """Return what a reader should know first.

    Args:
        config: The run's.
        verdict: As `reach_verdict` returns it.
        folder: The run folder, from which the model is loaded.
    """
    keys, outcome = flatten(config), verdict["outcome"]
    noisy = keys.get("model.noise") not in (None, "none", "auto")
    words = {
        "truth": "the data" if keys["system.kind"] == "data" else "the simulator",
        "forecasts": "ensemble forecasts" if noisy else "forecasts",
    }
    uses = USE if verdict.get("forecasts") else USE | NO_FORECASTS
    trust, use = (texts[outcome].format(**words) for texts in (TRUST, uses))
    code = "" if keys.get("judged") else _loading(config, folder.resolve())
    return Opening(trust, use, _next_step(keys, verdict), code)
