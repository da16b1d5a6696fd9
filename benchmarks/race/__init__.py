"""One call of `solve` against tuned rivals, to the same true error."""
