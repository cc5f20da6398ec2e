"""One module per command. Each defines `command` and leaves heavy imports to its body."""
