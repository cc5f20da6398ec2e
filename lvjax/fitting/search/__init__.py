"""The global search: starting values read off the data, and the race among them."""
