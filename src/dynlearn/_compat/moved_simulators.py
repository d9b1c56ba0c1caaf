MODULES: dict[str, str] = {
    "experiment.connection": "pipeline.connection",
    "simulators.ledger": "simulators.call_count",
    "systems.custom": "_compat.custom",
    "systems.simulator": "_compat.simulator",
    "systems.user_code": "_compat.user_code",
}
MOVED: dict[str, str] = {
    "simulators.counted:CountedField.calls_per_push": "calls_per_jvp",
    "simulators.counted:CountedField.ledger": "call_count",
    "simulators.ledger:Ledger": "simulators.call_count:CallCount",
    "simulators.simulator:Simulator.ledger": "call_count",
}
SIGNATURES: dict[str, str | dict[str, str]] = {
    "simulators.counted:CountedField.__init__": {"ledger": "call_count"},
    "simulators.simulator:Simulator.__init__": {"ledger": "call_count"},
    "simulators.torch_code:TorchSimulator.__init__": {"ledger": "call_count"},
    "simulators.torch_code:torch_simulator": {"ledger": "call_count"},
}
