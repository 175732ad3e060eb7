"""From GSP logs to a market."""
