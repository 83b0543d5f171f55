"""A model as numbers: lowering to CasADi, probing, coordinates, dates and smoothing."""
