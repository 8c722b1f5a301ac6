"""What `drlayers experiment=NAME` runs. Each experiment is a module with a function `run(config, folder)`."""
