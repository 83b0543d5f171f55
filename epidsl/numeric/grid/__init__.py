"""Dynamic programming on a grid: values and policies as functions of the state and the regime."""
