"""The `ibpa` command. Command modules import heavy libraries inside their functions."""
