"""A sweep runs one model at many settings, in this process, in workers or on a cluster."""
