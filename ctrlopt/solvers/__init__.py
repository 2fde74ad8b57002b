"""Methods for `ctrlopt.solve` whose parameters can be set by hand."""
