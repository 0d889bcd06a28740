# shellcheck shell=bash
# How jobs are run: run.pl on this machine, or queue.pl or slurm.pl with their options. --cmd overrides it.
export cmd=run.pl
