MODULES: dict[str, str] = {}
MOVED: dict[str, str] = {
    "models.embedded:Features.push": "jvp",
    "numerics.fields:Field.push": "jvp",
}
SIGNATURES: dict[str, str | dict[str, str]] = {}
