name: wandb
chosen: {wandb: true}   # merges over logger=[wandb,csv], where the last `name` would win
project: dynlearn
entity: null
group: null     # a sweep's jobs get the name of its folder
run_name: null  # null is the system, the method and the seed
id: null        # chosen at the start, and kept on resume
