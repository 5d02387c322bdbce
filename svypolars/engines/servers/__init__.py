"""Tables on a database server: one engine, and a dialect and a session for each kind of server."""
