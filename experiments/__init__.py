"""The experiments that the command runs, one to a file. Each has `run(config, folder)`."""
