"""An answer in the user's variables: its paths, the report functions on them, and the outcome."""
