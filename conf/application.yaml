# Hydra settings that all the commands share. dynlearn makes and checks its own folders.
hydra:
  output_subdir: null
  job:
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_${dynlearn.token:}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S}_${dynlearn.token:}
    subdir: ""        # empty names each job's folder by its overrides
