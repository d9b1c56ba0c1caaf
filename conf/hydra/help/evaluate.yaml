app_name: dynlearn evaluate
template: |
  Evaluate a stored model into a new run folder. The source folder is left as it was.

    dynlearn evaluate run=outputs/l63 evaluation=paper
    dynlearn evaluate run=outputs/l96 system.F=20 hydra.run.dir=outputs/l96-F20
    dynlearn evaluate -m run=outputs/l96 system.F=10,12,14,16,18,20

  Groups that may change: evaluation (quick, paper, none), logger, callbacks, solver,
  trainer. So may their keys, system.dt, system.substeps, and parameters of the known physics.
  Add --cfg job to any command to see every key and its value.
