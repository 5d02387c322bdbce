"""Row expressions and the formula grammar."""
