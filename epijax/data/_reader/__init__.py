"""From users' files to `Observations`."""
