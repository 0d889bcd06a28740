"""One module for each command of the main job, and nothing else."""
