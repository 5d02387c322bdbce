"""One writer for each format. Each takes sheets, and keeps the text of users as text."""
