name: wandb
project: dynlearn
entity: null
group: null     # a sweep's jobs get the name of its folder
id: null        # chosen at the start, and kept on resume
