"""What several analyses rest on: their inputs, their results, the error model, and the methods they share."""
