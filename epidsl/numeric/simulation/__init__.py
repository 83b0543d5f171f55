"""Running a model forwards under given controls, on either clock."""
