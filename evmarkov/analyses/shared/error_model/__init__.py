"""What the error of an estimate is made of, with one file for each method."""
