"""The exit statuses of the command line. argparse takes 2 for a wrong usage."""

DONE = 0
MISTAKE = 1
NOT_CONVERGED = 3
# As a shell reports the signals.
INTERRUPTED = 130
BROKEN_PIPE = 141
