"""What a paper reports about any fit of a formula."""
