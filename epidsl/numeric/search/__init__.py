"""What the searches of both clocks share: their thresholds, their diagnoses, and how answers are ranked."""
