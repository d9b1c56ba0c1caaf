# Is mcjac robust because it covers a neighbourhood? Each method is run with and without Hessian
# matching at perturbed states, trained so briefly that captures occur.
train:
  method: hes,mcjac
  method.alpha_mches: 0,10
  seed: 32,33,34,35,36
  trainer.max_steps: 100,150
  evaluation.diagnostics: "[heldout,rollouts,capture,random_capture]"
  evaluation.capture.states: 400
  evaluation.capture.duration: 30
