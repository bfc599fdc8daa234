"""The times of the rows: dates as people spell them, their parts, and which column they are in."""
