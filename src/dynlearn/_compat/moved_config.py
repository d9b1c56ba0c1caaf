MOVED: dict[str, str] = {"cli.plans:Plan": "cli.plans:JobPlan"}
SIGNATURES: dict[str, str | dict[str, str]] = {
    "config.compose:choices": "_compat.tables:choices",
    "config.compose:compose_raw": "_compat.tables:compose_raw",
    "config.implied:implied_groups": "_compat.tables:implied_groups",
}
