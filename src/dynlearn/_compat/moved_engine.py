MODULES: dict[str, str] = {}
MOVED: dict[str, str] = {
    "models.embedded:Features.push": "jvp",
    "models.spectral:spectral_for": "_compat.engine:spectral_for",
    "models.stencil:stencil_for": "_compat.engine:stencil_for",
    "numerics.fields:Field.push": "jvp",
}
SIGNATURES: dict[str, str | dict[str, str]] = {}
