"""A long study of the tests: break a formula on purpose, and see whether any of them fails."""
