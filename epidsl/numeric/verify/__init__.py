"""The checks on an answer, which see only the model as loaded and the answer in its variables."""
