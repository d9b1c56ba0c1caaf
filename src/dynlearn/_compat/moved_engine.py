MODULES: dict[str, str] = {
    "models.kernels": "_compat.kernels numerics.jets",
    "models.layers": "_compat.kernels",
    "models.product": "numerics.product",
    "models.stencil_kernels": "_compat.kernels",
    "serving.journey": "serving.runner",
}
MOVED: dict[str, str] = {
    "models.embedded:Features.push": "jvp",
    "models.embedded:embed": "_compat.kernels:embed",
    "models.network:Network.kernel": "_compat.kernels:network_kernel",
    "models.quadratic:push_quadratic": "_compat.kernels:push_quadratic",
    "models.spectral:spectral_for": "_compat.engine:spectral_for",
    "models.stencil:stencil_for": "_compat.engine:stencil_for",
    "numerics.fields:Field.push": "jvp",
    "numerics.runge_kutta:InPlaceStep": "_compat.engine:InPlaceStep",
    "numerics.tangents:TangentFlow": "_compat.engine:TangentFlow",
    "serving.journey:Drive": "serving.runner:Schedule",
    "serving.journey:Journey": "serving.runner:Runner",
    "serving.runner:Runner.drive": "schedule",
}
SIGNATURES: dict[str, str | dict[str, str]] = {
    "serving.adjoint:Differentiable.forward": {"journey": "runner"},
    "serving.runner:Runner.__init__": {"drive": "schedule"},
}
