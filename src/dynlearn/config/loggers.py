"""The `logger` section of a composition, in which several options may have been merged."""

from dynlearn.config.tree import Config


def name_loggers(config: Config) -> None:
    """Replace the section's `chosen` by a list in its `name`, if there are several."""
    section = config.get("logger")
    chosen = list(section.pop("chosen", ())) if isinstance(section, dict) else []
    if len(chosen) > 1 and config["logger"]["name"] == chosen[-1]:  # or it was overridden
        config["logger"]["name"] = chosen
