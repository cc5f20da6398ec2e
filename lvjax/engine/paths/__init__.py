"""The log path and its derivatives: stepped, or expanded."""
