"""All that knows the hubverse: tasks, files, targets, ensembles and scores."""
