app_name: dynlearn train
template: |
  Train a neural ODE surrogate, evaluate it and write a run folder.

    dynlearn train method=mcjac system=lorenz63 seed=32
    dynlearn train system=lorenz96 evaluation=paper hydra.run.dir=outputs/l96
    dynlearn train system=scipy system.field=sim.py:rhs system.u0=[1,1,1] system.dt=0.01
    dynlearn train system=data system.path=run.csv method=naive
    dynlearn train -m seed=32,33 method=jac,mcjac hydra/launcher=joblib
    dynlearn train -m sweep=methods
    dynlearn train --config-dir conf experiment=mine plugins=[terms.py]
    dynlearn train resume=outputs/l96

  Groups, chosen as group=option:

  $APP_CONFIG_GROUPS
  The method says what is matched: trajectories alone (naive), with their Jacobians (jac) and
  Hessians (hes), or also trajectories (mc) and Jacobians (mcjac) at randomly perturbed states.

  Common keys:
    system.dt          the time between samples
    system.max_calls   a cap on the calls to your simulator
    model.width        the units in each layer, of which there are model.depth
    method.eta         the size of the perturbations
    m                  the steps of system.dt in each training trajectory
    trainer.max_time   a bound on training, in seconds
    optimized_metric   what a job returns to a sweeper, as with -m hydra/sweeper=optuna

  Add --cfg job to any command to see every key and its value.
