"""Tests run on small arrays in several processes, where BLAS threads only get in each other's way."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
