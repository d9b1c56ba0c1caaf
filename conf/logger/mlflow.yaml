name: mlflow
chosen: {mlflow: true}
project: dynlearn   # MLflow's experiment
tracking_uri: null  # null is $MLFLOW_TRACKING_URI, or else a local store
group: null         # a sweep's jobs get the name of its folder
run_name: null      # null is the system, the method and the seed
id: null            # chosen at the start, and kept on resume
