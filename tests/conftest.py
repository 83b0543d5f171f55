import os

# Tests run in parallel processes, where a thread pool in each only gets in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
