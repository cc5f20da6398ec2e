"""The global search: starting values read off the data, and the choice among the maxima that they lead to."""
