"""The chainable design: signatures and docstrings, forwarding to the parts that do the work."""
