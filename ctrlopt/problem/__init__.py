"""What is minimised, and the vocabulary that the rest of the package shares."""
